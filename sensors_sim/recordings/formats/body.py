"""Where a table's data starts, below its titles, settings and header."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..cells.kinds import VALUES, CellKind, kind_of
from ..cells.names import heads_an_axis, means_place, means_sensor, means_summary
from .delimiters import is_comment

KIND_COLUMNS = 300  # enough of a very wide line to tell a header from data


@dataclass(eq=False)
class SplitLine:
    """One of a file's first lines. `used` counts its cells up to the last that is filled."""

    line: int
    text: str
    cells: list[str]

    def __post_init__(self) -> None:
        self.comment = is_comment(self.text)
        self.kinds = [kind_of(cell) for cell in self.cells[:KIND_COLUMNS]]
        self.values = sum(kind in VALUES for kind in self.kinds)
        self.filled = sum(map(bool, self.cells))
        self.used = max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)

    def is_as_full_as(self, rows: Sequence["SplitLine"]) -> bool:
        filled = max(row.filled for row in rows[:20])
        return self.filled >= min(max(filled - 1, 0.6 * filled), 0.8 * filled)


def typical_rows(rows: Sequence[SplitLine]) -> list[SplitLine]:
    """The rows of the width that holds most of the values."""
    weights: Counter[int] = Counter()
    for row in rows[len(rows) // 4 :]:
        weights[len(row.cells)] += row.values
    width = weights.most_common(1)[0][0]
    return [row for row in rows if len(row.cells) == width]


def column_kinds(typical: Sequence[SplitLine]) -> list[CellKind]:
    kinds: list[CellKind] = []
    for column in zip(*(row.kinds for row in typical[len(typical) // 3 :]), strict=True):
        found = Counter(kind for kind in column if kind != "missing")
        kind: CellKind = found.most_common(1)[0][0] if found else "missing"
        # A few words in an empty column are settings or remarks.
        kinds.append("missing" if kind == "word" and 2 * found[kind] < len(column) else kind)
    return kinds


def first_data_row(rows: list[SplitLine], typical: list[SplitLine], kinds: list[CellKind]) -> int:
    # "Samples 60 60 60" is a setting, so start from a row that has no label in place of a number.
    unlabelled = (row for row in typical if row.kinds[0] != "word" or kinds[0] in ("word", "time"))
    first = next((row for row in unlabelled if _is_data(row, kinds)), typical[-1])
    start = rows.index(first)
    # Rows above it still belong to the data if they differ only by a short end or by status words.
    while start:
        row, before = rows[start - 1], rows[start - 2] if start > 1 else None
        setting = len(row.cells) < len(first.cells) and "word" in row.kinds and "word" not in kinds
        if row.comment or setting or means_summary(row.cells[0]):
            break
        lone = len(row.cells) == 1 < len(kinds)  # a count of rows, say, or a date as the title
        follows_table = before is not None and before.is_as_full_as(typical)
        # A line that repeats is no header: a logger writes "ERR,ERR,ERR" again and again while it warms up.
        again = row.filled == len(first.cells) > 1 and row.cells in (
            rows[start].cells,
            before and before.cells,
        )
        stalled = again and len(set(row.cells)) == 1
        if not (stalled or _is_data(row, kinds)) or (lone and not follows_table):
            under_header = follows_table and before is not None and not before.values
            statuses = "number" in row.kinds and len(row.cells) == len(first.cells) and "time" not in kinds
            if not (under_header and statuses) or any(map(_is_label, row.cells[:KIND_COLUMNS])):
                break
        start -= 1
    return start


def _is_label(cell: str) -> bool:
    """Whether a word is the name of a column or a setting, as opposed to a status such as ERR."""
    return heads_an_axis(cell) or means_sensor(cell) or means_place(cell)


def _is_data(row: SplitLine, kinds: list[CellKind]) -> bool:
    pairs = list(zip(kinds, row.kinds, strict=False))
    misplaced = (row.cells[j] for j, (usual, kind) in enumerate(pairs) if kind == "word" != usual)
    if any(map(_is_label, misplaced)):
        return False
    if times := [kind for usual, kind in pairs if usual == "time" and kind != "missing"]:
        return "time" in times and pairs.count(("number", "time")) <= pairs.count(("number", "number"))
    fitting = [kind in (usual, "number") for usual, kind in pairs if usual in VALUES and kind != "missing"]
    if "time" in kinds:
        # A row with no time is data only if all its other cells are readings. Otherwise it is a header.
        return bool(fitting) and all(fitting)
    if not fitting:
        return "word" not in row.kinds and any(cell[:1].isalpha() for cell in row.cells)  # NA,NA but not -,-
    # Beside an id and a Unix time, the one value may be a status word.
    return 2 * sum(fitting) + ("word" in kinds) > len(fitting)
