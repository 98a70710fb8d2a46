"""Which line names a table's columns, and which name belongs to which column."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._messages import RecordingError, Remarks, counted, listed, quoted
from ..cells.kinds import CellKind, kind_of
from ..cells.names import UNIT, heads_an_axis, means_time, suggests_part, suggests_time
from ..cells.numbers import value_of
from ..cells.steps import evenness, monotonicity, present
from .body import KIND_COLUMNS, SplitLine, column_kinds, first_data_row, typical_rows
from .delimiters import SPACES, split

_PADDED = re.compile(r"0\d+")
_GAPS_BETWEEN_NAMES = (r"\s{2,}|\t", r"\s+(?![\[(])", r"\s+(?![\[(\d])")
# A line that names one column: a keyword or none, the column's number or "=", and the name.
_KEYWORD = r"name|col|column|channel|field|series|identification|variable|(?=\d+[.:)] )"
_LISTED = re.compile(rf"(?i)\W*({_KEYWORD})\b\W*[\d=][\W\d]*([^\W\d][^\t:,;]*)")
_RULE = re.compile(r"[-=_:+ ]*")


@dataclass
class TableHead:
    """The top of a table: a name for each column, the lines above the data, and a sample of the data."""

    names: list[str]
    above: list[SplitLine]
    body: list[SplitLine]


def find_head(
    rows: list[SplitLine], delimiter: str, header: int | None, unit: str, remarks: Remarks
) -> TableHead:
    """Find where the data starts. `header` is the line of the names, 0 for none, or None to find it."""
    rows = [row for row in rows if row.used]
    candidates = [row for row in rows if row.values and not row.comment and row.line > (header or 0)]
    if not candidates:
        example = f"; {unit} {rows[-1].line} is {quoted(rows[-1].text)}" if rows else ""
        advice = ". If the table is there, pass --delimiter or --encoding" if len(rows) > 1 else ""
        raise RecordingError(f"it has no rows of readings{example}{advice}" if rows else "it is empty")
    typical = typical_rows(candidates)
    kinds, width = column_kinds(typical), len(typical[0].cells)
    start = max(first_data_row(rows, typical, kinds), sum(row.line <= (header or 0) for row in rows))
    above, body = rows[:start], [row for row in rows[start:] if not row.comment]
    fitter = _NameFitter(typical, delimiter)

    named = None
    if header:
        named = next((row for row in above if row.line == header), None)
        if named is None:
            raise RecordingError(f"--header {header}: that {unit} is empty; {unit}s are counted from 1")
    elif header is None:
        named = _choose_header(above, fitter)
        if (named is None or named.comment or not named.is_as_full_as(body)) and _holds_ids(body, kinds):
            named = body.pop(0)
            above.append(named)
            while len(body) > 1 and "word" in body[0].kinds and not body[0].values:
                above.append(body.pop(0))
            remarks.warn(
                f"The numbers on {unit} {named.line} ({listed(filter(None, named.cells), 3)}) were taken for "
                "sensor ids. If they are readings, pass --header 0."
            )

    if header is None and (names := _listed_names(above[above.index(named) :] if named else above, kinds)):
        remarks.note(f"The columns are named one a {unit}, above the data (see --header).")
    elif named is None:
        if header is None and len(rows) == 1:
            raise RecordingError(
                f"it has no rows below {unit} {rows[0].line}, {quoted(rows[0].text)}; "
                "if that holds readings, pass --header 0"
            )
        if header is None and above:
            _check_title(above[-1], typical, delimiter, unit, remarks)
        if header is None and len(body) > 1 and _numbers_columns(body[0]) and not _numbers_columns(body[1]):
            remarks.warn(
                f"The numbers on {unit} {body[0].line} ({listed(body[0].cells, 3)}) were taken for readings. "
                f"If they name the columns, pass --header {body[0].line}."
            )
        remarks.note("There is no header, so columns go by their numbers (see --header).")
        widths = Counter(len(row.cells) for row in body if delimiter != SPACES)
        names = [""] * max([width, *(other for other in widths if widths[other] > len(body) / 10)])
    elif fitted := fitter.names(named):
        near = [row for row in above if row is not named and abs(row.line - named.line) <= 2]
        names = _qualify(fitted, near)
    else:
        raise RecordingError(
            f"{unit} {named.line} has {counted(named.used, 'name')} but the data has {width} columns; "
            "pass --header with the right line, or --header 0"
        )
    if skipped := [str(row.line) for row in above if row is not named]:
        say = remarks.warn if sum(row.kinds[:2] == ["time", "number"] for row in above) > 2 else remarks.note
        say(f"Skipped above the data, as titles or units: {unit} {listed(skipped)} (see --header).")
    return TableHead(names, above, body)


class _NameFitter:
    """Matches the names on a line to the columns of the data."""

    def __init__(self, typical: list[SplitLine], delimiter: str) -> None:
        self.delimiter = delimiter
        self._width = len(typical[0].cells)
        self.used = int(np.median([row.used for row in typical]))
        self.ordered = {j for j in range(min(self.used, 12)) if _may_be_an_axis(typical, j)}
        # The columns that a header may pass over: the second half of "2024-01-31 12:00" where spaces
        # divide cells, and the labels of rows, as R and pandas write them.
        kinds = typical[-1].kinds
        after = [j for j in range(1, len(kinds)) if kinds[j - 1] == "time"]
        halves = [j for j in after if kinds[j] == "time" or typical[-1].cells[j].upper() in ("AM", "PM")][:2]
        self._unnamed = [halves] if delimiter == SPACES else []
        if _labels_rows(typical[len(typical) // 3 :]):
            self._unnamed += [[0], *([0, *others] for others in self._unnamed)]

    def names(self, row: SplitLine) -> list[str] | None:
        """A name for each column, or None if the line does not fit."""
        text = re.sub(r"^\s*(?:#+|//|%)\s*", "", row.text) if row.comment else row.text
        splits = [split(text, self.delimiter)]
        if self.delimiter == SPACES:
            # Names may have spaces in them, or a unit after them.
            splits += [re.split(gap, text.strip()) for gap in _GAPS_BETWEEN_NAMES]
        if row.comment and len(splits[0]) == 1:
            # numpy.savetxt writes its header as given, whatever divides the cells.
            splits += [words for gap in (SPACES, ",") if len(words := split(text, gap)) == self._width]
        for cells in splits:
            if len(cells) == self.used or (len(cells) > self.used and self.delimiter != SPACES):
                return cells + [""] * (self._width - len(cells))
            for unnamed in self._unnamed:
                if len(cells) + len(unnamed) == self._width:
                    rest = iter(cells)
                    return ["" if j in unnamed else next(rest, "") for j in range(self._width)]
        return None


def _choose_header(above: list[SplitLine], fitter: _NameFitter) -> SplitLine | None:
    """The line near the data that gives the most columns a name of their own, and is not a row of units."""
    merits: dict[SplitLine, tuple[int, ...]] = {}
    units_before = (-1, 0)
    for row in above:
        cells = [] if row.comment and _LISTED.match(row.text) else fitter.names(row) or []
        filled = [cell for cell in cells if not _RULE.fullmatch(cell)][:KIND_COLUMNS]
        title = len(filled) == 1 < fitter.used and (
            row.comment or (row.used == 1 and re.search("[ ,;]", row.text))
        )
        if 2 * len(filled) < min(fitter.used - 1, KIND_COLUMNS) or not filled or title:
            continue
        words = [cell for cell in filled if kind_of(cell) != "number"]
        units = sum(UNIT.fullmatch(word) is not None for word in words)
        measures = len(words) - len(fitter.ordered)
        is_units = units_before[0] == row.line - 1 and units > max(units_before[1], measures / 3)
        units_before = row.line, units
        # The word "Time" counts only above a column that can be one, and not in "X_Dimension Time Time".
        axis = any(heads_an_axis(cells[j]) or suggests_part(cells[j], "year") for j in fitter.ordered)
        hint = axis or any(suggests_time(cells[j]) and not UNIT.fullmatch(cells[j]) for j in fitter.ordered)
        near = axis or row.line >= above[-1].line - 8
        # Settings have values among their words. Split at spaces, even a sentence may fit by chance.
        apart = row.comment or len(filled) > fitter.used or row not in (above[0], above[-1])
        has_values = len(words) < len(filled) and apart and not axis
        if has_values or (fitter.delimiter == SPACES and (not near or re.search(r"\s=|=\s", row.text))):
            continue
        names = min(
            len({cell for cell in (filled if axis else words) if not UNIT.fullmatch(cell)}), fitter.used
        )
        merits[row] = near, not is_units, names + hint, not row.comment, row.line
    return max(merits, key=merits.__getitem__, default=None)


def _may_be_an_axis(rows: list[SplitLine], column: int) -> bool:
    """Whether a column holds anything but decimal fractions that go both up and down, as readings do."""
    numbers = np.array([value_of(row.cells[column]) for row in rows[len(rows) // 3 :][:100]], np.float64)
    return not present(numbers % 1).any() or monotonicity(numbers) >= 0.9


def _labels_rows(rows: list[SplitLine]) -> bool:
    first = [row.cells[0] for row in rows]
    if all(cell.isdecimal() for cell in first):
        return bool((np.diff([float(cell[:20]) for cell in first]) > 0).all()) or rows[0].text.startswith('"')
    return all(row.kinds[0] != "number" for row in rows)


def _holds_ids(body: list[SplitLine], kinds: list[CellKind]) -> bool:
    """Whether the numbers in the first row are sensor ids, judged by how they differ from the rows below."""
    first, rest = body[0], body[1:]
    pairs = list(zip(kinds, first.kinds, strict=False))
    columns = [j for j, pair in enumerate(pairs) if pair == ("number", "number")]
    ids = [first.cells[j] for j in columns]
    if not rest or 2 * len(set(ids)) <= len(ids) or first.kinds[0] == "time":
        return False
    whole = all(cell.isdecimal() for cell in ids)
    if whole and len(rest) >= 5 and sum(_is_outside(body, j) for j in columns) > 0.7 * len(ids):
        return True
    if len(set(ids)) < len(ids):
        return False
    corner = not first.cells[0] and all(row.cells[0] for row in rest) and _labels_rows(rest)
    if corner or (pairs[0] == ("number", "word") and suggests_time(first.cells[0])):
        return True
    if not whole:  # depths or wavelengths, if evenly spaced
        return len(ids) >= 6 and evenness(np.array([value_of(cell) or 0.0 for cell in ids]), 1e-6) == 1

    below = [[row.cells[j] for j in columns if j < len(row.cells) and row.cells[j]] for row in rest]
    padded = any(map(_PADDED.fullmatch, ids)) and not any(_PADDED.fullmatch(c) for row in below for c in row)
    if padded or (first.text.startswith('"') and not any(row.text.startswith('"') for row in rest)):
        return True
    counts_up = len(ids) > 1 and bool((np.diff([float(cell[:20]) for cell in ids]) == 1).all())
    if not any(row and all(cell.lstrip("-").isdecimal() for cell in row) for row in below):
        return counts_up or ("number", "word") in pairs or (len(ids) >= 3 and len(rest) >= 10)
    return len(rest) >= 5 and counts_up and len(ids) >= 4 and float(ids[0]) <= 1


def _is_outside(rows: list[SplitLine], column: int) -> bool:
    """Whether the first row's number lies further from the others' range than that range is wide."""
    first, *rest = (value_of(row.cells[column]) for row in rows if column < len(row.cells))
    numbers = [number for number in rest if number is not None]
    low, high = min(numbers, default=-np.inf), max(numbers, default=np.inf)
    return not 2 * low - high <= (first or 0) <= 2 * high - low


def _numbers_columns(row: SplitLine) -> bool:
    width = len(row.cells)
    return width > 1 and any(row.cells == list(map(str, range(first, first + width))) for first in (0, 1))


def _listed_names(above: list[SplitLine], kinds: list[CellKind]) -> list[str]:
    """Names from lines such as "# name 2 = depth", if each column has one, or each after the time."""
    lists: dict[str, dict[str, None]] = {}
    for found in filter(None, (_LISTED.match(row.text) for row in above)):
        lists.setdefault(found[1], {})[found[2].strip()] = None
    sizes = len(kinds), [*reversed(kinds), "time"].index("time")
    return next(([""] * (len(kinds) - len(n)) + [*n] for n in lists.values() if len(n) in sizes), [])


def _check_title(
    row: SplitLine, typical: list[SplitLine], delimiter: str, unit: str, remarks: Remarks
) -> None:
    """Warn or refuse if the supposed title may be a header with the wrong number of names."""
    first = typical[0]
    remark = row.comment and not any(map(means_time, row.cells[:2]))
    if remark or row.line + 1 < first.line or row.filled == 1 < len(row.cells):
        return
    sizes = (
        f"{unit} {row.line} has {counted(row.used, 'name')} but {unit} {first.line} has {first.used} cells"
    )
    halves = delimiter == "," and not any(re.search(r"(?:^|,)-?\d+\.\d+(?:,|$)", r.text) for r in typical)
    if delimiter == "," and (1 < row.used >= first.used / 2 or (halves and first.used == 2)):
        cause = "decimal commas without quotes cannot be told from delimiters; " if halves else ""
        raise RecordingError(
            f"{sizes}: {cause}mend the file, or pass --delimiter, or --header 0 if that {unit} is a title"
        )
    if row.used > 1:
        remarks.warn(f"As {sizes}, it was taken for a title and not for the header.")


def _qualify(names: list[str], neighbours: list[SplitLine]) -> list[str]:
    """Tell equal names apart by a second header row, such as the room above "temp" and "humidity"."""
    filled = [name for name in names if name]
    if len(set(filled)) == len(filled):
        return names
    for row in reversed(neighbours):
        cells = (row.cells + [""] * len(names))[: len(names)]
        # A merged cell covers those after it.
        groups: Iterable[str] = accumulate(cells, lambda last, cell: cell or last)
        pairs = zip(groups, names, strict=True)
        joined = [
            f"{top} {name}".strip() if name and not heads_an_axis(name) else name for top, name in pairs
        ]
        if len(set(filter(None, joined))) == len(filled):
            return joined
    return names
