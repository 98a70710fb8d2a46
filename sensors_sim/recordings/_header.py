"""Where a table starts below its titles, and which line names its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ._dialect import SPACES, Kind, is_comment, kind_of, split
from ._names import UNIT, heads_an_axis, means_sensor, suggests_time
from ._numbers import readings_of
from ._options import Account
from ._phrases import counted, listed, quoted
from ._recording import RecordingError

_KIND_COLUMNS = 300  # enough of a very wide line to tell a header from data
_PADDED = re.compile(r"0\d+")


@dataclass(eq=False)
class Row:
    line: int
    text: str
    cells: list[str]

    def __post_init__(self) -> None:
        self.comment = is_comment(self.text)
        self.kinds = [kind_of(cell) for cell in self.cells[:_KIND_COLUMNS]]
        self.values = self.kinds.count("number") + self.kinds.count("time")
        self.used = max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)


@dataclass
class Head:
    """The top of a table: a name for each column, the lines above the data, and a sample of the data."""

    names: list[str]
    above: list[Row]
    body: list[Row]


def find_head(rows: list[Row], delimiter: str, header: int | None, unit: str, account: Account) -> Head:
    """Divide a file's first rows. `header` is the line of the names, 0 for none, or None to find it."""
    rows = [row for row in rows if row.used]
    candidates = [row for row in rows if row.values and not row.comment and row.line > (header or 0)]
    if not candidates:
        example = f"; {unit} {rows[-1].line} is {quoted(rows[-1].text)}" if rows else ""
        advice = ". If the table is there, pass --delimiter or --encoding" if len(rows) > 1 else ""
        raise RecordingError(f"it has no rows of readings{example}{advice}" if rows else "it is empty")
    weights: Counter[int] = Counter()
    for row in candidates[len(candidates) // 4 :]:
        weights[len(row.cells)] += row.values
    width = weights.most_common(1)[0][0]
    typical = [row for row in candidates if len(row.cells) == width]
    kinds = _column_kinds(typical[len(typical) // 3 :])

    start = _first_data_row(rows, typical, kinds)
    above, body = rows[:start], [row for row in rows[start:] if not row.comment]
    named = None
    if header:
        named = next((row for row in rows if row.line == header), None)
        if named is None:
            raise RecordingError(f"--header {header}: that {unit} is empty; {unit}s are counted from 1")
    elif header is None:
        named = _choose_header(above, delimiter, body, width)
        if (named is None or named.comment or not _is_full(named, body)) and _names_in_digits(body, kinds):
            named = body.pop(0)
            above.append(named)
            account.warn(
                f"The numbers on {unit} {named.line} ({listed(filter(None, named.cells), 3)}) were taken for "
                "sensor ids. If they are readings, pass --header 0."
            )

    if named is None:
        if header is None and above:
            _doubt_title(above[-1], body, delimiter, unit, account)
        account.note("There is no header, so columns go by their numbers.")
        common = Counter(len(row.cells) for row in body)
        names = [""] * max(
            w for w in common if w == width or (delimiter != SPACES and common[w] > len(body) / 10)
        )
    else:
        names = _fit(named, body, width, delimiter, unit)
        names = _qualify(
            names, [row for row in above if row is not named and abs(row.line - named.line) <= 2]
        )
    if skipped := [str(row.line) for row in above if row is not named]:
        account.note(f"Skipped above the data, as titles or units: {unit} {listed(skipped)} (see --header).")
    return Head(names, above, body)


def _column_kinds(rows: Sequence[Row]) -> list[Kind]:
    kinds: list[Kind] = []
    for column in zip(*(row.kinds for row in rows), strict=True):
        found = Counter(kind for kind in column if kind != "missing")
        kinds.append(found.most_common(1)[0][0] if found else "missing")
    return kinds


def _is_data(row: Row, kinds: list[Kind]) -> bool:
    if row.comment:
        return False
    pairs = list(zip(kinds, row.kinds, row.cells, strict=False))
    if any(
        heads_an_axis(cell) or means_sensor(cell) for usual, kind, cell in pairs if kind == "word" != usual
    ):
        return False
    if times := [kind for usual, kind, _ in pairs if usual == "time" and kind != "missing"]:
        return "time" in times and ("number", "time") not in {(usual, kind) for usual, kind, _ in pairs}
    numeric = [kind for usual, kind, _ in pairs if usual == "number"]
    numbers, others = numeric.count("number"), numeric.count("word") + numeric.count("time")
    if "time" in kinds:
        # A blank above the times is the corner of a header, unless readings stand beside it.
        return numbers > 0 and not others
    if not numbers and not others:
        return "word" not in row.kinds and any(cell.isalpha() for cell in row.cells)  # NA,NA but not -,-
    return numbers > others


def _first_data_row(rows: list[Row], typical: list[Row], kinds: list[Kind]) -> int:
    first = next((row for row in typical if _is_data(row, kinds)), typical[-1])
    start = rows.index(first)
    # Rows above it still belong to the data if they differ only by a short end or by status words.
    while start:
        row = rows[start - 1]
        statuses = start > 1 and row.values > 0 and len(row.cells) == len(first.cells) and "time" not in kinds
        if statuses:
            statuses = not rows[start - 2].values and _is_full(rows[start - 2], typical) and not row.comment
            statuses &= row.kinds[0] == "number" or not any(map(heads_an_axis, row.cells))
        if not statuses and not (_is_data(row, kinds) and (len(row.cells) > 1 or len(kinds) == 1)):
            break
        start -= 1
    return start


def _is_full(row: Row, body: Sequence[Row]) -> bool:
    """Whether a row has about as many cells filled as the data has."""
    filled = max(sum(map(bool, other.cells)) for other in body[:20])
    return (
        sum(map(bool, row.cells)) >= max(filled - 1, 0.6 * filled) or sum(map(bool, row.cells)) > 0.8 * filled
    )


def _cells_of_header(row: Row, delimiter: str, width: int) -> list[str]:
    text = re.sub(r"^\s*(?:#+|//|%)\s*", "", row.text) if row.comment else row.text
    cells = split(text, delimiter)
    if delimiter == SPACES and len(cells) > width:
        # Names with spaces in them, or with a unit after them; "# a b" leaves the first column unnamed.
        for pattern in (r"\s{2,}|\t", r"\s+(?![\[(])", r"\s+(?![\[(\d])"):
            if len(joined := re.split(pattern, text.strip())) in (width, width - 1):
                return joined
    elif len(cells) == 1 < width and row.comment:
        return split(text, SPACES)
    return cells


def _choose_header(above: list[Row], delimiter: str, body: list[Row], width: int) -> Row | None:
    used = int(np.median([row.used for row in body]))

    def merit(row: Row) -> tuple[bool, bool, bool, int, int] | None:
        cells = _cells_of_header(row, delimiter, width)
        filled = [cell for cell in cells if cell and not re.fullmatch(r"[-=_:+ ]+", cell)]
        axis = any(map(heads_an_axis, filled[:6]))
        if len(cells) < used - 1 or 2 * len(filled) < used or (delimiter == SPACES and len(cells) > width):
            return None
        if len(cells) < used and not _has_row_names(body):
            return None
        if len(filled) == 1 < used and (row.comment or (cells[0] and len(filled[0].split()) > 1)):
            return None
        names = {
            cell for cell in filled[:_KIND_COLUMNS] if kind_of(cell) == "word" and not UNIT.fullmatch(cell)
        }
        near = row.line >= above[-1].line - 8 or axis
        return near, axis and len(filled) >= used - 1, not row.comment, min(len(names), used), row.line

    merits = [(score, row) for row in above if (score := merit(row))]
    return max(merits, key=lambda pair: pair[0])[1] if merits else None


def _has_row_names(body: list[Row]) -> bool:
    """Whether the first column labels the rows, which R and pandas may leave out of the header."""
    first = [row.cells[0] for row in body]
    if all(cell.isdecimal() for cell in first):
        return bool((np.diff([float(cell) for cell in first]) > 0).all()) or body[0].text.startswith('"')
    return all(row.kinds[0] != "number" for row in body)


def _names_in_digits(body: list[Row], kinds: list[Kind]) -> bool:
    """Whether the first row, though it is all numbers, is unlike the rest in the way that ids are."""
    first, rest = body[0], body[1:]
    if not rest:
        return False
    columns = [j for j, kind in enumerate(kinds[: len(first.cells)]) if kind == "number" and first.cells[j]]
    ids = [first.cells[j] for j in columns]
    if not ids or len(set(ids)) < len(ids):
        return False
    if (
        not first.cells[0]
        and all(row.cells[0] for row in rest)
        and (kinds[0] == "time" or _has_row_names(rest))
    ):
        return True
    if first.kinds[0] == "word" and kinds[0] == "number" and suggests_time(first.cells[0]):
        return True
    if first.kinds[0] == "time" or not all(cell.isdecimal() for cell in ids):
        return False
    below = [[row.cells[j] for j in columns if j < len(row.cells) and row.cells[j]] for row in rest]
    cells = [cell for row in below for cell in row]
    if any(map(_PADDED.fullmatch, ids)) and not any(map(_PADDED.fullmatch, cells)):
        return True
    if first.text.startswith('"') and not any(row.text.startswith('"') for row in rest):
        return True
    counts_up = len(ids) > 1 and bool((np.diff([float(cell) for cell in ids]) == 1).all())
    whole_rows = sum(all(cell.lstrip("-").isdecimal() for cell in row) for row in below)
    if not whole_rows and (counts_up or (len(ids) >= 3 and len(rest) >= 10)):
        return True
    outside = 0
    for j in columns:
        values = [readings_of(row.cells[j]) for row in rest if j < len(row.cells)]
        if numbers := [point or comma or 0.0 for point, comma in values if (point, comma) != (None, None)]:
            low, high = min(numbers), max(numbers)
            outside += not 2 * low - high <= float(first.cells[j]) <= 2 * high - low
    return len(rest) >= 5 and (outside > 0.7 * len(ids) or (counts_up and len(ids) >= 4 and int(ids[0]) <= 1))


def _doubt_title(row: Row, body: list[Row], delimiter: str, unit: str, account: Account) -> None:
    """Speak up if the line above a table without a header may be a header that does not fit."""
    cells, width = row.used, len(body[0].cells)
    if row.comment or row.line + 1 < body[0].line:
        return
    sizes = f"{unit} {row.line} has {counted(cells, 'name')} but {unit} {body[0].line} has {width} cells"
    numbers = [
        c for other in body for c, kind in zip(other.cells, other.kinds, strict=False) if kind == "number"
    ]
    whole = not any("." in cell for cell in numbers)
    if delimiter != SPACES and (cells > 1 or (whole and width == 2)):
        cause = (
            "decimal commas without quotes cannot be told from delimiters; "
            if whole and delimiter == ","
            else ""
        )
        raise RecordingError(
            f"{sizes}: {cause}mend the file, or pass --delimiter, or --header 0 if that {unit} is a title"
        )
    if cells > 1:
        account.warn(f"As {sizes}, it was taken for a title and not for the header.")


def _fit(named: Row, body: list[Row], width: int, delimiter: str, unit: str) -> list[str]:
    names = _cells_of_header(named, delimiter, width)
    used = int(np.median([row.used for row in body]))
    if len(names) == used - 1 and _has_row_names(body):
        # Spaces also split "2024-01-31 12:00" under its one name.
        names.insert(0, "")
    elif len(names) < used or (delimiter == SPACES and len(names) != width):
        raise RecordingError(
            f"{unit} {named.line} has {counted(len(names), 'name')} but the data has {width} columns; "
            "pass --header with the right line, or --header 0"
        )
    return names + [""] * (width - len(names))


def _qualify(names: list[str], neighbours: list[Row]) -> list[str]:
    """Tell equal names apart by a second header row, such as the room above "temp" and "humidity"."""
    filled = [name for name in names if name]
    if len(set(filled)) == len(filled):
        return names
    for row in reversed(neighbours):
        cells = (row.cells + [""] * len(names))[: len(names)]
        groups = accumulate(cells, lambda last, cell: cell or last)  # a merged cell covers those after it
        joined = [
            name if not name or heads_an_axis(name) else f"{group} {name}".strip()
            for group, name in zip(groups, names, strict=True)
        ]
        if len(set(filter(None, joined))) == len(filled):
            return joined
    return names
