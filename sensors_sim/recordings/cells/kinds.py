"""What kind of thing a single cell holds."""

import re
from functools import lru_cache
from typing import Literal

from .dates import is_time
from .names import UNIT
from .numbers import is_missing, is_number

# A measure is a number with a unit or a label, or True or False.
CellKind = Literal["missing", "number", "measure", "time", "word"]
VALUES = ("number", "measure", "time")

_PLAIN_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)?")
_MEASURE = re.compile(r"([^\W\d][\w .()-]{0,40}[:=] ?)?([-+−]?[\d.,]*\d)\s*(\D.{0,9})?")


def affixes(cell: str) -> tuple[str, str] | None:
    """The label and the unit around the number in a cell such as "21.5 °C" or "hall=21.5"."""
    found = _MEASURE.fullmatch(cell)
    if not found or not is_number(found[2]) or not (UNIT.fullmatch(found[3]) if found[3] else found[1]):
        return None
    return found[1] or "", found[3] or ""


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> CellKind:
    if _PLAIN_NUMBER.fullmatch(cell):
        return "number"
    if is_missing(cell):
        return "missing"
    if is_number(cell) or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return "number"
    if affixes(cell) or cell.lower() in ("true", "false", "on", "off"):
        return "measure"
    return "time" if is_time(cell) else "word"
