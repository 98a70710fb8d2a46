"""Reading the times that devices send, without guessing a unit or a zone."""

from datetime import datetime

YEAR_SECONDS = 366 * 86_400

# Unix seconds from 1973 to 2286. The same instants in any other usual unit fall outside.
_EARLIEST, _LATEST = 1e8, 1e10
_UNITS = (("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9))
_FORMS = 'send Unix seconds, or RFC 3339 such as "2026-01-31T12:00:00Z"'


def parse_time(given: object) -> float:
    """Unix seconds from a number or from RFC 3339 text; ValueError names the fix."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError(f"this is not a time; {_FORMS}")
    try:
        seconds = float(given)
    except (ValueError, OverflowError):
        return _from_text(str(given))
    if _EARLIEST <= seconds < _LATEST:
        return seconds
    for unit, factor in _UNITS:
        if _EARLIEST * factor <= seconds < _LATEST * factor:
            raise ValueError(f"{seconds:.0f} looks like {unit}; send Unix seconds (divide by {factor:,.0f})")
    raise ValueError(
        f"{seconds:g} is not a recent time in Unix seconds; check the device's clock, and that seconds "
        "were not divided as if they were milliseconds"
    )


def _from_text(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a time; {_FORMS}") from None
    if len(text.strip()) <= len("2026-01-31"):
        raise ValueError(f"{text[:40]!r} has no time of day; {_FORMS}")
    if moment.tzinfo is None:
        raise ValueError(f"{text[:40]!r} has no time zone; end it with Z, or with an offset such as +02:00")
    if not 0 <= moment.timestamp() < _LATEST:
        raise ValueError(f"{text[:40]!r} is not between 1970 and 2286; check the device's clock")
    return moment.timestamp()
