"""Dates and times of day that are written as text."""

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._messages import quoted
from .steps import regularity
from .table import Column, Floats

DAY = 86400.0
_CENTURY, _START_OF_2050 = 36525 * DAY, 29220 * DAY

_MONTH_NAMES = (
    "jan|ene|gen|jän feb|f[eé]v m[aä]r|mrz|mrt a[pvb]r ma[yig]|mei jun|juin|giu jul|juil|lug "
    "aug|ao[uû]|ago se[pt] o[ckut]t nov d[eéi][czs]"
)
_MONTHS = [re.compile(names) for names in _MONTH_NAMES.split()]
_ENGLISH = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_ZONES |= {"pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "jst": 9}
_TIME = re.compile(
    r"(?:(?<![\d:.])|(?<=\d{4}:)|(?<=^\d{8})(?=\d\d:))(?P<h>\d{1,3})"
    r"(?:[:h](?P<m>\d\d|\d(?=:\d))(?::(?P<s>\d\d?)(?:[.,:](?P<f>\d+))?)?|(?= ?[ap]m\b))"
    rf"(?!\d) ?(?P<half>[ap](?:\.? ?m\b\.?|$))? ?(?P<zone>(?:{'|'.join(_ZONES)})\b)?"
    r" ?(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?(?![\d:/.-]))?"
)
# Times without colons: 20240131T103000, 2024-01-31_10-30-00 and 18.00.00.
_COLONLESS = re.compile(
    r"(?:(?<=\d{8})[t _:-]|(?<=[-./]\d\d)[t _]|(?<=[-./]\d{4})[t _])(\d\d)[-.]?(\d\d)(?:[-.]?(\d\d))?(?=z?$)"
)
_DOTTED_TIME = re.compile(r"(?:[01]?\d|2[0-4])\.([0-5]\d)\.[0-5]\d")
_ISO = re.compile(
    r"\d{4}([-/])\d\d\1\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?(?P<zone> ?(?:Z|[+-]\d\d:?(?:\d\d)?))?)?"
)
_DATE = re.compile(
    r"[12]\d{3} (?:\d\d? \d\d?|0\d|1[012])|\d\d? \d\d? (?:[12]\d)?\d\d|[12]\d{7}|\d\d [12]\d{3}"
    r"|(?:\d+ )?[A-Z][a-z]{2}(?: \d+){1,2}"
)
_FILLER = re.compile(r"[tz年月日년월일г]|[a-z]{2,4}|\w+(?:day|tag|di|dag)|dimanche|mittwoch")
_ORDERS = {"ymd": "%Y %m %d,%y %m %d", "dmy": "%d %m %Y,%d %m %y", "mdy": "%m %d %Y,%m %d %y"}
_PLAIN_FORMATS = "%Y %m %d,%d %b %Y,%b %d %Y,%Y %b %d,%d %b %y,%Y %m,%m %Y,%b %Y,%Y %b"
_SLICE = 200_000


# "local" is seconds on a wall clock, which summer time may shift; "steady" is seconds on a clock that never
# shifts; "daily" is seconds since midnight; "elapsed" is time in an unknown unit; "round" numbers the rounds;
# and "row" numbers or labels the rows without ordering them.
AxisKind = Literal["local", "steady", "daily", "elapsed", "round", "row"]
# Seconds since 1970 or since midnight, with NaN where unreadable; their kind; and a warning, if any.
Stamps = tuple[Floats, AxisKind, str | None]


def is_time(cell: str) -> bool:
    """Whether a cell has the form of a date, a time of day or both."""
    if not 4 <= len(cell) <= 80 or not any(mark in cell for mark in ":-/ ._年T"):
        return False
    if _ISO.fullmatch(cell):
        return True
    date, time, _ = _split(cell)
    if not date:
        return time is not None
    if time is None and re.fullmatch(r"[-+]?\d*[.,]?\d*(?:e[-+]?\d+)?|[\d ]+", cell, re.IGNORECASE):
        return False
    return _DATE.fullmatch(_words_of(date)) is not None


def read_stamps(column: Column, order: str | None) -> Stamps | None:
    """The times in a column, if most of its cells are times."""
    if column.codes is None or not column.is_text:
        return None
    rows = np.flatnonzero(column.is_word)
    sample = [column.cell(row) for row in rows[:: 1 + len(rows) // 40]]
    is_dotted = _are_dotted_times(sample)
    if not is_dotted and 2 * sum(map(is_time, sample)) <= len(sample):
        return None
    forms = [form for cell in sample if (form := _ISO.fullmatch(cell))]
    if not is_dotted and len(forms) == len(sample):
        pieces = (column.spellings[i : i + _SLICE].tolist() for i in range(0, len(column.spellings), _SLICE))
        seconds = np.concatenate([to_seconds(piece, "ISO8601") for piece in pieces])
        for index in np.flatnonzero(np.isnan(seconds))[:_SLICE]:  # such as 24:00, and the word "Total"
            date, time, _ = _split(column.spellings[index])
            if _ISO.match(date):
                seconds[index] = to_seconds([date[:10]], "ISO8601")[0] + (np.nan if time is None else time)
        stamps: Stamps = seconds, "steady" if any(form["zone"] for form in forms) else "local", None
    else:
        cells = np.strings.replace(column.spellings, ".", ":") if is_dotted else column.spellings
        stamps = _read_any_form(cells, order)
    seconds = np.append(stamps[0], np.nan)[column.codes]
    return (seconds, *stamps[1:]) if 2 * np.count_nonzero(~np.isnan(seconds)) > len(rows) else None


def _are_dotted_times(cells: Sequence[str]) -> bool:
    """Whether cells are times of day such as 18.00.00, as Italy and Finland write them, and not dates."""
    minutes = [int(found[1]) for cell in cells if (found := _DOTTED_TIME.fullmatch(cell))]
    return len(minutes) > 0.9 * len(cells) and any(not 1 <= minute <= 31 for minute in minutes)


def read_months(column: Column) -> Column | None:
    """A column of months' names as their numbers."""
    if column.codes is None or column.number_count or not all(map(_month, column.spellings[:50].tolist())):
        return None
    months = np.array([*(_month(name) or np.nan for name in column.spellings.tolist()), np.nan])
    return Column(column.position, column.name, months[column.codes])


def _month(word: str) -> int | None:
    word = word.lower().removesuffix(".")
    return next((k for k, names in enumerate(_MONTHS, 1) if names.match(word) and word.isalpha()), None)


def to_seconds(texts: Sequence[str], format: str) -> Floats:
    moments = pd.to_datetime(np.array(texts, object), format=format, errors="coerce", utc=True, cache=False)
    elapsed = moments.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")
    return np.asarray(elapsed / np.timedelta64(1, "s"), np.float64)


def _split(cell: str) -> tuple[str, float | None, bool]:
    """A cell's date as text, its time of day in seconds (UTC if it has a zone), and whether it has one."""
    cell = cell.lower().replace("\u202f", " ").partition(" (")[0]  # JavaScript spells out the zone
    if ":" not in cell or cell[:8].isdecimal():
        cell = _COLONLESS.sub(lambda m: f" {m[1]}:{m[2]}:{m[3] or '00'}", cell)
    found = _TIME.search(cell)
    if not found:
        return cell, None, False
    hour, minute, second, fraction, half, zone, sign, zone_hours, zone_minutes = found.groups()
    hours = int(hour) % 12 + 12 * (half[0] == "p") if half else int(hour)
    seconds = 3600.0 * (hours - _ZONES.get(zone, 0)) + 60 * int(minute or 0)
    seconds += float(f"{second or 0}.{fraction or 0}")
    if sign:
        seconds -= int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    # Of an interval, "00:00 - 01:00", the start stands for the whole.
    rest = cell[found.end() :]
    date = cell[: found.start()] + ("" if ":" in rest else " " + rest)
    return date.strip(" []"), seconds, bool(zone or sign)


def _words_of(date: str) -> str:
    """A date's numbers and its month in English, without weekday or punctuation."""
    words = []
    for word in re.findall(r"\d+|[^\W\d_]+", date):
        if word.isdecimal():
            words.append(word)
        elif month := _month(word):
            # An earlier match was a weekday such as "mardi".
            words = [*(word for word in words if word.isdecimal()), _ENGLISH[month - 1]]
        elif not _FILLER.fullmatch(word):
            return ""
    return " ".join(words)


def _read_any_form(cells: Any, order: str | None) -> Stamps:
    dates: dict[str, int] = {}
    codes, times, zoned = np.empty(len(cells), np.int32), np.empty(len(cells)), False
    for index, cell in enumerate(cells):
        date, time, has_zone = _split(cell)
        codes[index] = dates.setdefault(date, len(dates))
        times[index] = np.nan if time is None else time
        zoned |= has_zone
    if "" in dates and 2 * np.count_nonzero(codes == dates[""]) > len(codes):
        return np.where(codes == dates[""], times, np.nan), "daily", None
    days, doubt = _read_dates(list(dates), order)
    return days[codes] + np.nan_to_num(times), "steady" if zoned else "local", doubt


def _read_dates(dates: list[str], order: str | None) -> tuple[Floats, str | None]:
    """Distinct dates, in the file's order, read with the one order of day and month that fits best."""
    words = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _words_of(date)) for date in dates]
    plain = _first_fit(words, _PLAIN_FORMATS, np.full(len(words), np.nan))
    readings = {name: _first_fit(words, _ORDERS[name], plain) for name in ([order] if order else _ORDERS)}
    read = {name: np.count_nonzero(~np.isnan(days)) for name, days in readings.items()}
    fits = [name for name in readings if read[name] == max(read.values())]
    if all(np.array_equal(readings[fits[0]], readings[name], equal_nan=True) for name in fits):
        return readings[fits[0]], None

    example = dates[int(np.argmax(np.isnan(plain) & ~np.isnan(readings[fits[0]])))]
    if "." in example and "dmy" in fits:  # no country that writes points puts the month first
        return readings["dmy"], None

    def disorder(name: str) -> tuple[float, float, bool]:
        days = readings[name][~np.isnan(readings[name])]
        return -round(regularity(days, 0.12), 1), float(np.ptp(days)), name == "ymd"

    best = min(fits, key=disorder)
    return readings[best], (
        f"Dates such as {quoted(example)} fit more than one order of day and month; read as {best}, the most "
        f"regular. If that is wrong, pass --date-order {' or '.join(name for name in fits if name != best)}."
    )


def _first_fit(words: list[str], formats: str, known: Floats) -> Floats:
    """Fill in the dates not yet `known`, each by the first of the comma-separated formats that fits it."""
    days = known.copy()
    for format in formats.split(","):
        if (unread := np.flatnonzero(np.isnan(days))).size:
            found = to_seconds([words[index] for index in unread], format)
            # pandas puts the years 50 to 68 in the future.
            days[unread] = found - _CENTURY * ((found >= _START_OF_2050) & ("%y" in format))
    return days
