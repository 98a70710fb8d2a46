"""Observations as CSV: a row for each reading, or a row for each round with a column for each sensor."""

import csv
import io
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from covnet import limits
from covnet.ingest.errors import BadInput, too_large, unknown_sensor
from covnet.ingest.readings import FIELDS, HINTS, EntryBuilder, ReadingColumns, check_count
from covnet.ingest.spreadsheet import as_text
from covnet.network.settings import Settings
from covnet.network.times import parse_time

_MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none"])
_RANGES = {
    "round": (0, limits.MAX_ROUND),
    "value": (-limits.MAX_VALUE, limits.MAX_VALUE),
    "p": (limits.MIN_P, 1),
}
_HEADER_FIX = "start with a header such as `sensor,round,value,p`, or `round` and then the sensors' ids"


def read_csv(body: bytes, builder: EntryBuilder) -> None:
    settings, text = builder.settings, _decode(body).lstrip("\r\n")
    first_line = text[: 2**20].partition("\n")[0]
    if first_line.lower().startswith("sep=") and len(first_line.rstrip("\r")) == 5:  # Excel's hint
        delimiter, text = first_line[4], text[len(first_line) :]
    else:
        delimiter = max(",;\t", key=first_line.count)
    if text.count(delimiter) + text.count("\n") > limits.MAX_REQUEST_CELLS:
        raise too_large(f"{limits.MAX_REQUEST_CELLS:,} cells")
    lines = _lines(text, delimiter)
    _, header = next(lines, (0, []))
    while header and not header[-1].strip():
        header.pop()
    if repeated := [name for name, count in Counter(header).items() if count > 1]:
        raise BadInput.at("header", f"the column {repeated[0][:140]!r} is repeated; name each once")
    reader = _RowReader(settings, len(header), decimal_comma=delimiter != ",")
    names = [name.strip().lower() for name in header]
    is_long = {"sensor", "value"} <= set(names) <= set(FIELDS)
    clock = next((i for i, name in enumerate(names) if name in ("round", "time")), None)
    if clock is None and not (is_long and settings.period_seconds):
        raise BadInput.at("header", f"it has no column `round` or `time`; {_HEADER_FIX}")
    if not is_long and {"sensor", "value"} <= set(names) and "sensor" not in settings.index:
        unknown = next(name for name in names if name not in FIELDS)
        raise BadInput.at(
            "header", f"the column {unknown[:140]!r} is not one of {', '.join(FIELDS)}; drop it"
        )
    rows = list(reader.long(names, lines) if is_long or clock is None else reader.wide(header, clock, lines))
    if not rows:
        raise BadInput.at(
            "body", "it has a header and no rows; with curl, use --data-binary to keep the lines"
        )
    line, sensor, round, time, value, p = zip(*rows, strict=True)
    # Progress is declared only for the sensors in the header, since another logger may hold the others.
    builder.add(
        ReadingColumns(
            sensor, round, time, value, p, lambda i, field: f"line {line[i]}, {field}", reader.columns
        )
    )


def _decode(body: bytes) -> str:
    try:
        return body.decode()
    except UnicodeDecodeError:
        return body.decode("cp1252", errors="replace")  # a wrong guess shows as an unknown sensor


def _lines(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if any(map(str.strip, row)))
    except csv.Error as error:
        raise BadInput.at(f"line {reader.line_num}", f"this is not CSV ({error}); check its quotes") from None


def _refuse_blank(line: int, field: str, round: float | None, time: float | None) -> None:
    """A gap in a column of times must not take the time of arrival: the file may be months old."""
    if round is None and time is None:
        raise BadInput.at(f"line {line}, {field}", f"missing; give the row's {field}, or drop the row")


class _RowReader:
    """Turns lines into rows of (line, sensor, round, time, value, p)."""

    def __init__(self, settings: Settings, width: int, *, decimal_comma: bool) -> None:
        self._width, self._decimal_comma = width, decimal_comma
        self._auto_add = settings.auto_add
        self._marks: set[str] = set()
        self.columns: list[str] = []
        """The sensors that the header names, in a file with a row for each round."""
        # An id may come back as a spreadsheet holds it, or with its accents apart, as macOS writes them.
        spellings = as_text, partial(unicodedata.normalize, "NFD"), str
        self._ids = {spell(sensor): sensor for spell in spellings for sensor in settings.ids}

    def long(self, names: list[str], lines: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[Any, ...]]:
        for count, (line, row) in enumerate(lines, start=1):
            check_count(count)
            cells = dict(zip(names, self._checked(line, row), strict=True))
            sensor = self._sensor(f"line {line}, sensor", cells["sensor"])
            round, time, value, p = (self._number(line, field, cells.get(field, "")) for field in FIELDS[1:])
            if not cells.keys().isdisjoint(["round", "time"]):
                _refuse_blank(line, "round" if "round" in cells else "time", round, time)
            yield line, sensor, round, time, value, p

    def wide(
        self, header: list[str], clock: int, lines: Iterator[tuple[int, list[str]]]
    ) -> Iterator[tuple[Any, ...]]:
        field = header[clock].strip().lower()
        self.columns = sensors = [self._sensor("header", name) for i, name in enumerate(header) if i != clock]
        if not sensors:
            raise BadInput.at("header", f"it names no sensor; {_HEADER_FIX}")
        count = 0
        for line, row in lines:
            cells = self._checked(line, row)
            when = self._number(line, field, cells.pop(clock))
            moment = (when, None) if field == "round" else (None, when)
            _refuse_blank(line, field, *moment)
            values = [self._number(line, "value", cell, id) for id, cell in zip(sensors, cells, strict=True)]
            # A round with no readings keeps one row, since it still declares progress.
            for j in [j for j, value in enumerate(values) if value is not None] or [0]:
                check_count(count := count + 1)
                yield line, sensors[j], *moment, values[j], None

    def _checked(self, line: int, row: list[str]) -> list[str]:
        if len(row) < self._width or any(map(str.strip, row[self._width :])):
            message = f"it has {len(row)} cells and the header has {self._width}; check commas and quotes"
            raise BadInput.at(f"line {line}", message)
        return row[: self._width]

    def _sensor(self, field: str, cell: str) -> str:
        if sensor := self._ids.get(cell) or self._ids.get(cell.strip()):
            return sensor
        # A column named `sensor` or `time` is a mistake in the header, not a new sensor.
        if self._auto_add and cell.strip() and not (field == "header" and cell.strip().lower() in FIELDS):
            return unicodedata.normalize("NFC", cell.strip())
        raise unknown_sensor(field, cell)

    def _number(self, line: int, field: str, cell: str, column: str = "") -> float | None:
        if (cell := cell.strip()).lower() in _MISSING:
            return None
        if self._decimal_comma and field != "time":
            self._marks |= {mark for mark in ",." if mark in cell}
            if len(self._marks) > 1:
                message = "the numbers hold both commas and points; use one decimal mark, and no separators"
                raise BadInput.at(f"line {line}, {column or field}", message)
        parse: Callable[[str], float] = parse_time if field == "time" else float
        try:
            number = parse(cell.replace(",", ".") if self._decimal_comma else cell)
        except ValueError as error:
            message = str(error) if field == "time" else f"{cell[:40]!r} is not a number; {HINTS[field]}"
            raise BadInput.at(f"line {line}, {column or field}", message) from None
        if field != "time" and not _RANGES[field][0] <= number <= _RANGES[field][1]:
            raise BadInput.at(
                f"line {line}, {column or field}", f"{cell[:40]} is out of range; {HINTS[field]}"
            )
        return number
