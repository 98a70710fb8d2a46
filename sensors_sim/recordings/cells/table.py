"""The table that every format is read into: columns of numbers and words, which have no roles yet."""

import math
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._limits import check_cells
from .._messages import RecordingError, listed, quoted
from .names import tidy
from .numbers import Notation, is_missing

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

LARGEST = 1e150
_STRINGS = np.dtypes.StringDType()
_NO_SPELLINGS = np.empty(0, _STRINGS)


@dataclass(eq=False)
class Column:
    """One column's cells.

    Attributes:
        position: Counted from 1.
        name: Empty if it has none.
        numbers: NaN where the cell is not a number.
        codes: Each cell's index in `spellings`, or -1. None for a column of plain numbers.
        spellings: The text of cells, kept for words and for numbers that may be ids, such as 007.
        wordy: Which spellings are words: neither a number nor a way to say "missing".
    """

    position: int
    name: str
    numbers: Floats
    codes: Integers | None = None
    spellings: NDArray[Any] = field(default_factory=lambda: _NO_SPELLINGS)
    wordy: Mask = field(default_factory=lambda: np.empty(0, bool))

    def __str__(self) -> str:
        return quoted(self.name) if self.name else f"column {self.position}"

    @property
    def flag(self) -> str:
        """How to name this column on a command line."""
        return self.name if self.name.isidentifier() else str(self.position)

    @property
    def is_word(self) -> Mask:
        if self.codes is None:
            return np.zeros(len(self.numbers), bool)
        return np.append(self.wordy, False)[self.codes]

    @cached_property
    def word_count(self) -> int:
        return int(np.count_nonzero(self.is_word))

    @cached_property
    def number_count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.numbers)))

    @property
    def is_text(self) -> bool:
        return self.word_count > self.number_count

    @property
    def is_numeric(self) -> bool:
        return self.number_count > self.word_count

    @cached_property
    def is_whole(self) -> bool:
        """Whether most cells are numbers, and all numbers are integers."""
        return self.is_numeric and not any(
            (np.abs(part - np.rint(part)) > 0).any() for part in (self.numbers[:64], self.numbers)
        )

    def cell(self, row: int) -> str:
        if self.codes is not None and self.codes[row] >= 0:
            return str(self.spellings[self.codes[row]])
        return _spell(self.numbers[row])

    @cached_property
    def labels(self) -> tuple[Integers, list[str]]:
        """The cells as ids: each row's index in a list of distinct ids, or -1 for an empty cell."""
        codes, numbers = pd.factorize(self.numbers)
        texts = [_spell(number) for number in numbers]
        if self.codes is not None:
            codes = np.where(self.codes >= 0, self.codes + len(texts), codes)
            texts += map(tidy, self.spellings.tolist())
        merged, distinct = pd.factorize(np.array([text or None for text in texts], dtype=object))
        codes = np.append(merged, -1)[codes]
        order = pd.unique(codes[codes >= 0])
        rank = np.full(len(distinct) + 1, -1, np.int32)
        rank[order] = np.arange(len(order))
        return rank[codes], list(distinct[order])

    def take(self, rows: Mask | Integers | slice) -> "Column":
        codes = None if self.codes is None else self.codes[rows]
        return Column(self.position, self.name, self.numbers[rows], codes, self.spellings, self.wordy)


@dataclass
class CellTable:
    """Columns of equal length. Messages place a row by `unit` ("line" or "row") and its entry in `lines`."""

    columns: list[Column]
    lines: Integers
    unit: str

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, rows: int | Mask) -> str:
        """Where a row is in the file, or the first row of a mask."""
        return f"{self.unit} {self.lines[rows if isinstance(rows, int) else rows.argmax()]}"

    def take(self, rows: Mask | slice) -> "CellTable":
        return CellTable([column.take(rows) for column in self.columns], self.lines[rows], self.unit)

    def places(self, rows: Mask | Integers) -> "CellTable":
        """Some of the rows without their cells, which is all that a message needs to place them."""
        return CellTable([], self.lines[rows], self.unit)

    def find(self, wanted: Sequence[str | int] | int | None, flag: str) -> list[Column]:
        """The columns in a flag's value: names or numbers from 1, in a list or with commas between them."""
        if not isinstance(wanted, str | int | np.integer):
            return [column for name in wanted or () for column in self.find(name, flag)]
        text = tidy(str(wanted))
        if isinstance(wanted, str) and text:
            for same in (str, str.casefold):
                if found := [column for column in self.columns if same(column.name) == same(text)]:
                    return found
            # A nested JSON value goes by its own key, where that is enough.
            key = re.fullmatch(r"[^,]+\.([^\W\d]\w*)", text)
            if key and (found := [column for column in self.columns if column.name == key[1]]):
                return found
        if text.isdecimal() and 1 <= int(text) <= len(self.columns):
            return [self.columns[int(text) - 1]]
        if "," in text:
            return self.find([part for part in text.split(",") if part], flag)
        names = listed((quoted(column.name) for column in self.columns if column.name), 12)
        raise RecordingError(
            f"{flag} {text}: there is no such column; give a number from 1 to {len(self.columns)}"
            + (f" or one of {names}" if names else "")
        )


class TableBuilder:
    """Gathers a table from data frames, so that only one block's text is in memory at a time."""

    def __init__(self, notation: Notation, unit: str) -> None:
        self._notation = notation
        self._unit = unit
        self.pieces: dict[Hashable, list[tuple[int, Column]]] = {}
        self._lines: list[Integers] = []
        self.rows = 0

    def add(self, frame: pd.DataFrame, lines: Integers, spelled: Collection[Hashable]) -> None:
        """Append rows. In the `spelled` columns, numbers that come as text keep their spelling."""
        check_cells(self.rows + len(frame), len(self.pieces.keys() | set(frame.columns)))
        # Plain numbers are taken all at once: a Series for each of thousands of columns is slow.
        plain = [t.kind == "f" or (t.kind in "iu" and k not in spelled) for k, t in frame.dtypes.items()]
        numbers = iter(frame.loc[:, np.array(plain, bool)].to_numpy(np.float64, na_value=np.nan).T)
        for key, is_plain in zip(frame.columns, plain, strict=True):
            if is_plain:
                piece = Column(0, "", next(numbers).copy())
            else:
                piece = self._convert(frame[key], key in spelled, lines)
            self.pieces.setdefault(key, []).append((self.rows, piece))
        self._lines.append(lines.astype(np.int32))
        self.rows += len(frame)

    def finish(self, names: Sequence[str]) -> CellTable:
        if not self.rows or not self.pieces:
            raise RecordingError("it has no rows of readings")
        numbered = enumerate(zip(list(self.pieces), names, strict=True), 1)
        columns = [self._join(j, tidy(name), self.pieces.pop(key)) for j, (key, name) in numbered]
        return CellTable(columns, np.concatenate(self._lines), self._unit)

    def _convert(self, series: "pd.Series[Any]", spelled: bool, lines: Integers) -> Column:
        if series.dtype.kind == "m":
            series = series.dt.total_seconds()
        # Past 2**53 a float cannot tell neighbouring ids apart.
        if series.dtype.kind == "f" or (series.dtype.kind in "iu" and not series.max() > 2**53):
            return Column(0, "", series.to_numpy(np.float64, copy=True, na_value=np.nan))
        if series.dtype.kind == "M":
            codes, moments = pd.factorize(series)
            return text_column(0, "", moments.astype(str).tolist(), codes)
        cells = series.to_numpy(object)
        unusual = spelled or self._notation.mark != "." or ":" in str(cells[0])
        if unusual or pd.api.types.infer_dtype(cells) != "string":
            return self._from_text(cells, spelled, lines)
        # Numbers with a few status words among them: only those need a closer look.
        numbers = np.asarray(pd.to_numeric(cells, errors="coerce"), np.float64)
        odd = ~np.isfinite(numbers)
        rest = self._from_text(cells[odd], spelled, lines[odd])
        numbers[odd] = rest.numbers
        codes = np.full(len(cells), -1, np.int32)
        codes[odd] = -1 if rest.codes is None else rest.codes
        return Column(0, "", numbers, None if rest.codes is None else codes, rest.spellings, rest.wordy)

    def _from_text(self, texts: NDArray[Any], spelled: bool, lines: Integers) -> Column:
        try:
            codes, distinct = pd.factorize(texts)
        except TypeError:  # cells that are lists or dictionaries
            codes, distinct = pd.factorize(np.array([str(text) for text in texts], object))
        cells = [str(cell).strip() for cell in distinct.tolist()]
        if self._notation.mark is None and any(":" not in cell for cell in cells[:50]):
            rows = np.unique(codes, return_index=True)[1][-len(cells) :]
            sample = zip(rows[:5000], cells, strict=False)
            self._notation.learn((f"{self._unit} {lines[row]}", 0, cell) for row, cell in sample)
        values = np.array([*self._notation.parse(cells), math.nan])
        wordy = ~np.isfinite(values[:-1])
        wordy[wordy] = [":" in cells[i] or not is_missing(cells[i]) for i in np.flatnonzero(wordy).tolist()]
        values[np.isinf(values)] = np.nan
        kept = wordy | spelled
        index = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
        if not kept.any():
            return Column(0, "", values[codes])
        return Column(0, "", values[codes], index[codes], np.array(cells, _STRINGS)[kept], wordy[kept])

    def _join(self, position: int, name: str, pieces: list[tuple[int, Column]]) -> Column:
        column = Column(position, name, np.full(self.rows, np.nan))
        known = 0
        for start, piece in pieces:
            rows = slice(start, start + len(piece.numbers))
            column.numbers[rows] = piece.numbers
            if piece.codes is not None:
                if column.codes is None:
                    column.codes = np.full(self.rows, -1, np.int32)
                column.codes[rows] = np.where(piece.codes >= 0, piece.codes + known, -1)
                known += len(piece.spellings)
        if known:
            column.spellings = np.concatenate([piece.spellings for _, piece in pieces])
            column.wordy = np.concatenate([piece.wordy for _, piece in pieces])
        # Clipping keeps infinities out of the arithmetic. They are later counted as out of range.
        np.clip(column.numbers, -LARGEST, LARGEST, out=column.numbers)
        return column


def text_column(position: int, name: str, words: Sequence[str], codes: Integers) -> Column:
    """A column in which each row holds the word that its code points to."""
    numbers = np.full(len(codes), np.nan)
    return Column(position, name, numbers, codes, np.array(words, _STRINGS), np.ones(len(words), bool))


def _spell(number: float) -> str:
    return "" if math.isnan(number) else repr(float(number)).removesuffix(".0")
