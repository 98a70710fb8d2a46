"""Lines that hold a row of a table inside something else: quotes, brackets or a terminal's time stamp."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from .._messages import Remarks
from ..cells.kinds import VALUES, kind_of
from .delimiters import is_comment

_QUOTED = re.compile(r'^"((?:[^"]|"")*)"[,;\t]*$')
_BRACKETED = re.compile(r"^\((.*)\),?$")
_STAMPED = re.compile(
    r"^\[?((?:[\d/.-]{8,10}[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?Z?)(?:\]:?\s*|\s*->\s*|:?\s+(?:- )?)(?=[^\s,;])"
)
_ZONE = re.compile(r"[+-][01]\d(?:[034][05])?")


def find_unwrapping(lines: Sequence[str], remarks: Remarks) -> Callable[[str], str] | None:
    """What takes the row out of a line, if a file's first lines are wrapped."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    lines = lines[len(lines) // 2 :][-40:]

    def mostly(rows: Sequence[str], delimiter: str) -> bool:
        return 2 * sum(_is_row(row, delimiter) for row in rows) > len(lines)

    quoted, bracketed = (
        [found[1] for line in lines if (found := pattern.match(line))] for pattern in (_QUOTED, _BRACKETED)
    )
    stamped = [line[found.end() :] for line in lines if (found := _STAMPED.match(line))]
    stamped = [rest for rest in stamped if _is_reading(re.split("[,;]", rest, maxsplit=1)[0].strip())]
    for delimiter in ";,":
        if mostly(quoted, delimiter):
            remarks.note("Each line is one quoted cell; the table inside the quotes was read.")
            return partial(_QUOTED.sub, lambda found: found[1].replace('""', '"'))
        if mostly(bracketed, delimiter):
            return partial(_BRACKETED.sub, r"\1")
        if mostly(stamped, delimiter):
            return partial(_STAMPED.sub, rf"\1{delimiter}")
    return None


def _is_reading(cell: str) -> bool:
    """Whether the cell is a measured value. "UTC", "PM" and "+0100" are part of the time before them."""
    return kind_of(cell) in ("number", "measure") and not _ZONE.fullmatch(cell)


def _is_row(text: str, delimiter: str) -> bool:
    """Whether the delimiter divides it into values, and is not their decimal mark."""
    cells = [cell.strip() for cell in text.split(delimiter, 50)]
    if len(cells) < 2 or "\t" in text or kind_of(text) in VALUES:
        return False
    kinds = [kind_of(cell.strip("\"'")) for cell in cells]
    spaced = any(
        " " in cell and kind != "time" and cell[0].isdecimal()
        for cell, kind in zip(cells, kinds, strict=True)
    )
    return not spaced and 2 * sum(kind in VALUES for kind in kinds) >= len(cells) - kinds.count("missing")
