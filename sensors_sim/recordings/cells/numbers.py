"""Numbers and missing values, as people write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from .._messages import RecordingError, Remarks, quoted
from .._options import DECIMALS, ReadOptions

_MISSING = re.compile(
    r"[-–—_.?*/\s]*|[+-]?nan|n[./]?[ad]\.?|#n/?a|#nv|<na>|nat|null|\(null\)|none|nil|missing|undefined"
    r"|no ?data|k\. ?a\.|\\n",
    re.IGNORECASE,
)
_WITH_POINT = re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d\d\d?)*,\d{3})(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
_LIST = re.compile(r"[1-9]\d\d(?:[, ][1-9]\d\d)+")
_FORTRAN = re.compile(r"(?<=\d)[dD](?=[+-]\d+$)")
_SWAP = str.maketrans(".,", ",.")
_NAMES = {".": "point", ",": "comma"}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return values_by_mark(cell) != (None, None)


def value_of(cell: str) -> float | None:
    """The value of a cell on its own, in which a comma is decimal only if it has to be."""
    point, comma = values_by_mark(cell)
    return comma if point is None else point


def values_by_mark(cell: str) -> tuple[float | None, float | None]:
    """The cell's value if the decimal mark is a point, and if it is a comma.

    >>> values_by_mark("1,234"), values_by_mark("(1 234,5)")
    ((1234.0, 1.234), (None, -1234.5))
    """
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    cell = cell.removeprefix("=").strip("'\" ")
    if cell.endswith("-"):
        cell = "-" + cell[:-1]
    elif cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    if _SPACED.fullmatch(cell):
        cell = re.sub("[ '’]", "", cell)
    cell = _FORTRAN.sub("e", cell)
    return _value(cell), _value(cell.translate(_SWAP))


def _value(cell: str) -> float | None:
    return float(cell.replace(",", "")) if _WITH_POINT.fullmatch(cell) else None


def _proven_mark(cell: str) -> str | None:
    """The decimal mark that a cell shows and that cannot be a thousands separator."""
    point, comma = values_by_mark(cell)
    if comma is None and point is not None and "." in cell:
        return "."
    return "," if point is None and comma is not None and "," in cell else None


class Notation:
    """Parses numbers with a file's decimal mark. `mark` is None until a flag or a cell settles it."""

    def __init__(self, options: ReadOptions, remarks: Remarks, delimiter: str | None = None) -> None:
        self.mark = DECIMALS.get(options.get("decimal") or "")
        self._given = self.mark is not None
        self._remarks = remarks
        self._delimiter = delimiter

    def learn(self, cells: Iterable[tuple[str, int, str]]) -> None:
        """Settle the mark from a sample of (place, column, cell), or refuse a sample that fits both."""
        votes: Counter[str] = Counter()
        doubtful: dict[int, tuple[str, str]] = {}
        hundreds, grouped = set(), None
        for place, column, cell in cells:
            if "." not in cell and "," not in cell:
                if len(cell) == 3 and cell.isdecimal():
                    hundreds.add(column)
            elif mark := _proven_mark(cell):
                votes[mark] += 1
                if votes[mark] >= 500:
                    break
            elif None not in (values := values_by_mark(cell)):
                doubtful.setdefault(column, (place, cell))
            elif values != (None, None):
                grouped = "." if "," in cell else ","
        if votes:
            self.mark = votes.most_common(1)[0][0]
        elif doubtful:
            # 987 beside 1,234 in one column suggests thousands.
            column = min(doubtful, key=lambda column: column not in hundreds)
            self.mark = grouped or self._settle(*doubtful[column], thousands=column in hundreds)
        if self.mark == ",":
            self._remarks.note("Numbers have a decimal comma.")

    def _settle(self, place: str, cell: str, *, thousands: bool) -> str:
        shown = "." if "." in cell else ","
        usual = {";": ",", ",": "."}.get(self._delimiter or "")
        if shown == "." and usual != "," and (usual == "." or not thousands):
            return "."
        point, comma = values_by_mark(cell)
        doubt = (
            f"{quoted(cell)} on {place} is {point:g} with --decimal point and {comma:g} with --decimal comma"
        )
        if usual is None or (shown == usual and thousands) or (shown == "," != usual and not thousands):
            raise RecordingError(f"{doubt}, and no other cell tells which; pass one of them")
        mark = usual if thousands else shown
        self._remarks.warn(f"{doubt}; the {_NAMES[mark]} was assumed.")
        return mark

    def parse(self, cells: Sequence[str]) -> list[float]:
        """The values of one column's cells, with NaN for each that is not a number."""
        mark = self.mark or "."
        other = mark.translate(_SWAP)
        values, odd = [math.nan] * len(cells), []
        for index in [index for index, cell in enumerate(cells) if ":" not in cell and "_" not in cell]:
            try:
                values[index] = float(cells[index] if mark == "." else cells[index].translate(_SWAP))
            except ValueError:
                odd.append(index)

        # 101,102,103 is a list of codes: among real numbers, some would have a short or zero-padded group.
        groups = [cells[index] for index in odd if cells[index][:1].isdecimal()]
        lists = groups if not self._given and all(map(_LIST.fullmatch, groups)) else []
        no_numbers = sum(cell.count(",") > 1 and not is_number(cell) for cell in groups[:200])  # as 10,20,30
        if any(len(cell) > 7 for cell in lists) or no_numbers > len(groups[:200]) / 10:
            odd = []
        elif lists:
            self._remarks.warn(f"{quoted(lists[0])} was read as a number; if it is a list, see --ignore.")

        foreign = next((cells[i] for i in odd if other in cells[i] and _proven_mark(cells[i]) == other), None)
        if foreign is not None and self.mark is None:
            self.mark = other
            return self.parse(cells)
        if foreign is not None:
            outcome = "they count as missing" if self._given else "both were read"
            marks = f"The decimal mark is a {_NAMES[mark]}, but some cells have a {_NAMES[other]}"
            self._remarks.warn(f"{marks}; {outcome} (see --decimal).")
        for index in odd:
            own, rival = values_by_mark(cells[index])[:: 1 if mark == "." else -1]
            # If this column uses the other mark than the file, an ambiguous 1,234 is read with the column's.
            if foreign and not self._given and cells[index].count(other) == 1 and rival is not None:
                own = rival
            values[index] = math.nan if own is None else own
        return values
