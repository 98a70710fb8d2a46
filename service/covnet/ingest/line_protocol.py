"""Observations in InfluxDB's line protocol: `measurement[,tag=value…] field=value[,…] [timestamp]`.

A sensor is one field of one series. Senders batch the lines of many devices, and drop a whole batch that
is refused. So a line or a field that cannot be used is left out and counted, and the rest is stored.
"""

import hashlib
import re
from collections.abc import Iterator
from functools import lru_cache
from math import nan

from covnet import limits
from covnet.ingest.errors import BadInput, too_large
from covnet.ingest.readings import EntryBuilder, check_count
from covnet.network import packed
from covnet.network.times import parse_time

NANOSECONDS = {
    **{"ns": 1, "n": 1, "us": 10**3, "u": 10**3, "µ": 10**3, "ms": 10**6},
    **{"s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9},
}
"""The length of a timestamp's unit, by its name in either version of the write API."""

_MOST_LINES = 1_000_000
_MOST_NAME_BYTES = 4096  # of a series and a field's key together
_MOST_STRING_BYTES = 65_536  # as in InfluxDB
_MOST_RESCANS = 1000

# Every repetition is possessive, so no pattern backtracks.
_KEY = rb"(?:[^\\ ,=\n]++|\\.)++"
_VALUE = rb'"(?:[^"\\]++|\\[\s\S])*+"|[^ ,"\r\n]++'
_NUMBER = rb"([-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)[iu]?(?![^ ,\r\n])"
_FIELD = rb"(%b)=(?>%b|(%b))" % (_KEY, _NUMBER, _VALUE)  # its key, and its number or any other value
_FIELDS = re.compile(b"," + _FIELD)
# Most lines have one field, so the first is captured here, and only any others need a second pass.
_LINE = re.compile(
    rb"[ \t]*+(?!#)((?:[^\\ \n]++|\\.)++) ++%b((?:,%b=(?:%b))*+)(?: ++(-?\d{1,19}))?[ \t\r]*+\n"
    % (_FIELD, _KEY, _VALUE)
)
_NO_MEASURE = re.compile(rb'"|(?:t|true|f|false|-?nan)\Z', re.IGNORECASE)
_MEASUREMENT = re.compile(rb"(?:[^\\,]++|\\.)++")
_TAG = re.compile(rb",(%b)=((?:[^\\,]++|\\.)++)" % _KEY)
_ESCAPED = re.compile(rb"\\([\\ ,=])")
_FORM = "write `measurement,tag=value field=1.5 timestamp`, with a backslash before a space in a name"


def read_lines(body: bytes, builder: EntryBuilder, *, precision: str = "ns") -> None:
    if body.count(b"\n") > _MOST_LINES or body.count(b"=") > limits.MAX_REQUEST_CELLS:
        raise too_large(f"{_MOST_LINES:,} lines, and {limits.MAX_REQUEST_READINGS:,} readings")
    if builder.settings.period_seconds is None and body.strip():
        raise BadInput.at("body", "lines carry times, so write them to a network that has period_seconds")
    positions: dict[tuple[bytes, bytes], int] = {}
    rounds: dict[bytes | None, int] = {}
    records: list[bytes] = []
    pack, most = packed.READING.pack, limits.MAX_VALUE
    for line in _lines(body + b"\n", builder):
        series, key, number, other, more_fields, timestamp = line.groups()
        if (round := rounds.get(timestamp)) is None:
            try:
                time = _seconds(timestamp, precision) if timestamp else builder.arrival
                round = rounds[timestamp] = builder.settings.round_at(time)
            except ValueError as error:
                _leave_out(builder, line.string, line.start(), str(error))
                continue
        fields = [(key, number, other)]
        if more_fields:
            fields += _FIELDS.findall(more_fields)
            check_count(len(records))
        for key, number, other in fields:
            if number and -most <= (value := float(number)) <= most:
                if (position := positions.get((series, key))) is None:
                    if (position := _position(line, key, builder)) is None:
                        continue
                    positions[series, key] = position
                records.append(pack(round, value, nan, position))
            elif other and _NO_MEASURE.match(other):
                builder.leave_out("not_a_number")
            else:
                fault = f"{_text(other or number)[:40]} is no number within ±{most:g}"
                _leave_out(builder, line.string, line.start(), f"{fault}; put text in double quotes")
    check_count(len(records))
    builder.add_records(b"".join(records), max(rounds.values(), default=0))


@lru_cache(maxsize=2 * limits.MAX_SENSORS)
def sensor_id(series: bytes, field: bytes) -> str:
    r"""The series with its tags in order, a space, and the field, all without their backslashes.

    >>> sensor_id(rb"air,room=living\ room,floor=1", b"temperature")
    'air,floor=1,room=living room temperature'

    An id that is too long, or that another sensor could have too, ends in a digest of its exact parts.

    >>> sensor_id(rb"air,floor=1\,room\=hall", b"temperature")
    'air,floor=1,room=hall temperature#df09f80429'
    """
    if not (start := _MEASUREMENT.match(series)) or _TAG.sub(b"", series[start.end() :]):
        raise ValueError("it needs a measurement, and each tag needs a name and a value")
    measurement, key = _unescaped(start[0]), _unescaped(field)
    tags = sorted((_unescaped(name), _unescaped(value)) for name, value in _TAG.findall(series, start.end()))
    plain = ",".join([measurement, *map("=".join, tags)]) + f" {key}"
    is_ambiguous = (
        " " in key
        or any("," in name or "=" in name for name, _ in tags)
        or any("," in text and "=" in text for text in [measurement, *(value for _, value in tags)])
    )
    if len(plain) <= limits.MAX_ID_LENGTH and not is_ambiguous:
        return plain
    exact = "\n".join([measurement, *(text for tag in tags for text in tag), key])  # no name holds a newline
    digest = f"#{hashlib.sha256(exact.encode()).hexdigest()[:10]}"
    room = limits.MAX_ID_LENGTH - len(digest)
    return (plain if len(plain) <= room else f"{plain[: room - 41]}…{plain[-40:]}") + digest


def _lines(body: bytes, builder: EntryBuilder) -> Iterator[re.Match[bytes]]:
    """The well-formed lines. A newline inside a quoted string does not end one."""
    start = rescans = 0
    match, find = _LINE.match, body.find
    while end := find(b"\n", start) + 1:
        line = match(body, start, end)
        # Looking past the newline is bounded, so that a body of stray quotes is still read in linear time.
        if not line and rescans < _MOST_RESCANS and find(b'="', start, end) >= 0:
            line = match(body, start, end + _MOST_STRING_BYTES)
            rescans += not line
        if line:
            yield line
            end = line.end()
        elif body[start:end].strip()[:1] not in (b"", b"#"):
            _leave_out(builder, body, start, f"this is not line protocol; {_FORM}")
        start = end


def _position(line: re.Match[bytes], key: bytes, builder: EntryBuilder) -> int | None:
    """The position of a field's sensor, or None if its value is left out."""
    try:
        if line.end(1) - line.start(1) + len(key) > _MOST_NAME_BYTES:
            raise ValueError(f"its names take over {_MOST_NAME_BYTES:,} bytes; use fewer tags")
        sensor = sensor_id(line[1], key)
        position = builder.position(sensor)
    except ValueError as error:
        _leave_out(builder, line.string, line.start(), str(error))
        return None
    except KeyError:
        builder.leave_out("unknown", f"unknown sensor {sensor!r}; add that id, or set auto_add", sensor)
        return None
    if position in builder.settings.retired:
        builder.leave_out("retired")
        return None
    return position


def _seconds(timestamp: bytes, precision: str) -> float:
    try:
        return parse_time(int(timestamp) * NANOSECONDS[precision] / 10**9)
    except ValueError:
        raise ValueError(
            f"{timestamp.decode()} is not a recent time in the unit {precision}; "
            "set ?precision= to the sender's unit, or check its clock"
        ) from None


def _leave_out(builder: EntryBuilder, body: bytes, start: int, cause: str) -> None:
    if "malformed" in builder.faults:  # only the first is described, since finding its number is slow
        builder.leave_out("malformed")
    else:
        number, sent = body.count(b"\n", 0, start) + 1, body[start : body.index(b"\n", start)]
        builder.leave_out("malformed", f"line {number}: {cause}", _text(sent))


def _unescaped(name: bytes) -> str:
    try:
        return _ESCAPED.sub(rb"\1", name).decode()
    except UnicodeDecodeError:
        raise ValueError("a name is not valid UTF-8; send that encoding") from None


def _text(sent: bytes) -> str:
    return sent[:200].decode(errors="replace")
