"""Delimited text. Lines are filtered here, so that pandas parses only those that fit the table."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd

from .._limits import check_cells
from .._messages import RecordingError, Remarks, counted, quoted
from .._options import ReadOptions
from ..cells.kinds import VALUES, kind_of
from ..cells.names import means_sensor
from ..cells.numbers import Notation
from ..cells.table import CellTable, Integers, TableBuilder
from .body import SplitLine
from .delimiters import DELIMITERS, SPACES, count_cells, find_delimiter, is_comment, join_quoted, split
from .header import TableHead, find_head
from .wrapping import find_unwrapping

_SAMPLE_LINES, _SAMPLE_BYTES = 600, 300_000
_MAX_LINES_WITHOUT_DIGITS = 20_000  # a logger may write many before its sensors start
_MAX_BROKEN = 0.1
_COMMON_MISSING = ["", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "null", "NULL", "None", "#N/A", "-", "?"]
_LIKE_AN_ID = re.compile(r"0\d+|\d{16,}|\d+[eE]\d+")  # 12e4 is a hexadecimal id; exponents have signs
_COMMENT_STARTS = "#%/`~"
_TOKEN = re.compile(r"[^ \t]+")


def read_text(
    blocks: Iterator[tuple[int, list[str]]], options: ReadOptions, remarks: Remarks, unit: str = "line"
) -> CellTable:
    """Read blocks of numbered lines."""
    first, lines = next(blocks, (1, []))
    if unwrap := find_unwrapping(_sample(lines, options.get("header") or 0), remarks):
        lines = list(map(unwrap, lines))
        blocks = ((start, list(map(unwrap, block))) for start, block in blocks)
    sample = _sample(lines, options.get("header") or 0)
    if sample and re.match(r"\s*<(?:!doctype|html|\?xml)", sample[0], re.IGNORECASE):
        raise RecordingError("it is a web page or XML; save the readings as CSV")
    delimiter = find_delimiter(sample, options.get("delimiter"))
    if unit == "line":
        remarks.note(f"Text with {DELIMITERS.get(delimiter, repr(delimiter))} between its cells.")
    join_quoted(sample, delimiter)
    check_cells(1, max(count_cells(sample, delimiter, quotes=False), default=0))
    rows = [SplitLine(number, line, split(line, delimiter)) for number, line in enumerate(sample, 1)]
    head = find_head(rows, delimiter, options.get("header"), unit, remarks)

    notation = Notation(options, remarks, delimiter)
    line_filter = _LineFilter(head, delimiter, unit)
    builder = TableBuilder(notation, unit)
    spelled = _spelled_columns(head, options)
    for start, block in chain([(first, lines)], blocks):
        kept, numbers = line_filter.apply(start, block)
        if not kept:
            continue
        if notation.mark is None:
            stride = 1 + len(kept) * len(head.names) // 20_000
            notation.learn(
                (f"{unit} {number}", column, cell)
                for number, line in zip(numbers[::stride].tolist(), kept[::stride], strict=True)
                for column, cell in enumerate(split(line, delimiter))
                if column not in spelled
            )
        builder.add(_parse(kept, delimiter, notation.mark or ".", len(head.names), spelled), numbers, spelled)
    line_filter.report(remarks)
    return builder.finish(head.names)


def _sample(lines: list[str], header: int) -> list[str]:
    """The first lines: enough of them to reach past any preamble, and few if they are long."""
    size = count = 0
    for index, line in enumerate(lines):
        counts = index > _MAX_LINES_WITHOUT_DIGITS or re.search(r"\d", line)
        if index >= header and line and counts and not is_comment(line):
            size, count = size + len(line), count + 1
        if count >= _SAMPLE_LINES or (size > _SAMPLE_BYTES and count >= 30):
            return lines[: index + 1]
    return lines[:]


def _spelled_columns(head: TableHead, options: ReadOptions) -> set[int]:
    """The columns that may hold ids. They are read as text, so that 007 and NA keep their spelling."""
    named = str(options.get("sensor_column") or "").casefold().split(",")
    spelled = {
        j for j, name in enumerate(head.names) if means_sensor(name) or (name and name.casefold() in named)
    }
    for j in range(min(len(head.names), 30)):
        cells = [row.cells[j] for row in head.body if j < len(row.cells)]
        words = sum(kind_of(cell) == "word" for cell in cells)
        if str(j + 1) in named or 2 * words > len(cells) or any(map(_LIKE_AN_ID.fullmatch, cells)):
            spelled.add(j)
    return spelled


def _parse(lines: list[str], delimiter: str, decimal: str, width: int, spelled: set[int]) -> pd.DataFrame:
    by_column: Any = {j: [""] if j in spelled else _COMMON_MISSING for j in range(width)}
    return pd.read_csv(
        io.BytesIO("\n".join(lines).encode()),
        sep=r"\s+" if delimiter == SPACES else delimiter,
        header=None,
        names=range(width),
        index_col=False,
        decimal=decimal,
        dtype=dict.fromkeys(spelled, object) or None,
        na_values=by_column if spelled else _COMMON_MISSING,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )


class _LineFilter:
    """Passes the lines that have the table's width, mends those that it can, and counts the rest."""

    def __init__(self, head: TableHead, delimiter: str, unit: str) -> None:
        self._delimiter, self._unit = delimiter, unit
        self._width = len(head.names)
        self._start = head.body[0].line
        # Files that were joined repeat the lines above their data.
        self._above = {row.text for row in head.above} - {
            row.text for row in head.body if row.values == len(row.kinds)
        }
        self._spans = _aligned_spans(head) if delimiter == SPACES else None
        full = [row for row in head.body if len(row.cells) == self._width]
        self._starts_with_value = 2 * sum(row.kinds[0] == "word" for row in head.body) < len(head.body)
        # Each segment of a measurement repeats the settings with values of its own, such as its start.
        labels = {row.cells[0] for row in head.above if row.kinds[0] == "word" and row.values} - {*head.names}
        self._settings = tuple(label + delimiter for label in labels if self._starts_with_value)
        # Where one space always divides two cells, two spaces have an empty cell between them.
        self._single_spaces = delimiter == SPACES and all(r.text.count(" ") == self._width - 1 for r in full)
        self._passed = 0
        self._faults: Counter[str] = Counter()
        self._firsts: dict[str, tuple[int, str]] = {}

    def apply(self, first: int, lines: list[str]) -> tuple[list[str], Integers]:
        """The lines of a block that hold data, each with the table's width, and their numbers."""
        skip = max(self._start - first, 0)
        quotes = '"' in "".join(lines)
        if quotes:
            join_quoted(lines, self._delimiter)
        first, lines = first + skip, lines[skip:]
        keep = np.array(count_cells(lines, self._delimiter, quotes=quotes)) == self._width
        # Blank lines, comments and repeated headers may have the right width too. For speed, only lines
        # whose first character fits one of those are looked at.
        blank = self._delimiter + ' \t"'
        initials = ["", *blank, *_COMMENT_STARTS, *(line[0] for line in self._above)]
        for index in np.flatnonzero(np.isin(np.array(lines, "U1"), initials)).tolist():
            if lines[index].lstrip(blank)[:1] in _COMMENT_STARTS or self._is_from_head(lines[index]):
                keep[index] = False
        for index in np.flatnonzero(~keep).tolist():
            fault, cells = self._mend(lines[index], unended=index == len(lines) - 1)
            if fault:
                self._faults[fault] += 1
                self._firsts.setdefault(fault, (first + index, lines[index]))
            if cells:
                lines[index] = self._delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells)
                keep[index] = True
        self._passed += int(keep.sum())
        return list(compress(lines, keep.tolist())), first + np.flatnonzero(keep)

    def _is_from_head(self, line: str) -> bool:
        return line in self._above or line.startswith(self._settings)

    def _mend(self, line: str, *, unended: bool) -> tuple[str | None, list[str] | None]:
        """The fault to report, if any, and the line's cells, if they can be matched to the columns."""
        cells = split(line, self._delimiter)
        if not any(cells):
            return "empty" if len(cells) > 1 and self._unit == "line" else None, None
        if self._is_from_head(line) or is_comment(line):
            return "text", None
        while len(cells) > self._width and not cells[-1]:
            cells.pop()
        if len(cells) == self._width:
            return None, cells
        start = [kind_of(cell) for cell in cells[:3]]
        prose = start[0] == "word" and (self._starts_with_value or start[1:] == ["word", "word"])
        if prose or not set(VALUES) & {*start, kind_of(cells[-1])}:
            return "text", None
        if len(cells) < self._width and unended:
            return "cut", None
        if len(cells) < self._width and self._delimiter != SPACES:
            return "short", cells + [""] * (self._width - len(cells))
        spaced = self._single_spaces and line.count(" ") == self._width - 1
        placed = line.split(" ") if spaced else _place(line, self._spans)
        return None if placed else "broken", placed

    def report(self, remarks: Remarks) -> None:
        for fault, count in self._faults.items():
            number, line = self._firsts[fault]
            lines, place = counted(count, self._unit), f"{self._unit} {number}"
            cells = counted(len(split(line, self._delimiter)), "cell")
            sizes = f"{place} has {cells} where the table has {self._width}"
            if fault == "empty":
                remarks.note(f"Skipped {lines} of empty cells; the first is {place}.")
            elif fault == "text":
                say = remarks.warn if count > self._passed / 3 else remarks.note
                say(f"Skipped {lines} of text among the data; the first is {place}, {quoted(line)}.")
            elif fault == "cut":
                remarks.warn(f"The file seems cut off: {sizes}, and was left out.")
            elif fault == "short":
                remarks.warn(f"Read {lines} with too few cells as if the last ones were empty: {sizes}.")
            elif count > _MAX_BROKEN * (count + self._passed):
                raise RecordingError(
                    f"{sizes}, so its readings cannot be matched to columns ({lines} in all); mend them, "
                    "or pass --delimiter or --header if the table was misjudged"
                )
            else:
                remarks.warn(f"Left out {lines} whose readings cannot be matched to columns: {sizes}.")


def _aligned_spans(head: TableHead) -> list[tuple[int, int]] | None:
    """The characters that each column takes up, if the full lines keep their columns apart."""
    lines = [[token.span() for token in _TOKEN.finditer(row.text.expandtabs())] for row in head.body]
    full = np.array([spans for spans in lines if len(spans) == len(head.names)])
    if not full.size:
        return None
    starts, ends = full[:, :, 0].min(axis=0), full[:, :, 1].max(axis=0)
    return list(zip(starts.tolist(), ends.tolist(), strict=True)) if (starts[1:] > ends[:-1]).all() else None


def _place(line: str, spans: list[tuple[int, int]] | None) -> list[str] | None:
    """Split an aligned line by the columns' spans, with "" for a blank cell; None if that is ambiguous."""
    # A line with single spaces throughout shows no blank: it may have lost any of its cells.
    if spans is None or "  " not in line.expandtabs():
        return None
    cells = [""] * len(spans)
    for token in _TOKEN.finditer(line.expandtabs()):
        under = [j for j, (start, end) in enumerate(spans) if token.start() < end and start < token.end()]
        if len(under) != 1 or cells[under[0]]:
            return None
        cells[under[0]] = token[0]
    return cells
