"""How a line of text splits into cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import repeat

from .._limits import MAX_CELL_LINES
from .._messages import RecordingError
from ..cells.kinds import VALUES, kind_of
from ..cells.numbers import is_number

SPACES = " "
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}

# "#N/A", "#DIV/0!", "####" and an id such as "#3" start a row of data, not a comment.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/?[AV]\b|[A-Z/0]+[!?]|\d|#+[,;\t])|//|%|```|~~~)')
_ALIASES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        # Not str.split: a no-break space stands inside a number.
        line = line.replace("\t", " ").strip(" ")
        if '"' not in line:
            return [cell for cell in line.split(" ") if cell]
    elif '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # a cell past the module's limit on length
        return [line]


def count_cells(lines: Sequence[str], delimiter: str, *, quotes: bool) -> list[int]:
    """The length of each line's `split`, but several times faster; 0 for a line with a quote left open."""
    if delimiter != SPACES and not quotes:
        return [count + 1 for count in map(str.count, lines, repeat(delimiter))]
    if not quotes:
        return [len(line.encode().split()) for line in lines]
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    with suppress(csv.Error):
        *counts, _ = map(len, csv.reader([*lines, ""], delimiter=delimiter, skipinitialspace=True))
        if len(counts) == len(lines):
            return counts
    return [0 if ends_in_quotes(line, delimiter) else len(split(line, delimiter)) for line in lines]


def ends_in_quotes(line: str, delimiter: str) -> bool:
    try:
        return len(list(csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True))) == 1
    except csv.Error:
        return True


def join_quoted(lines: list[str], delimiter: str) -> None:
    """Move each cell that spans lines onto its first line, in place, so that line numbers still hold."""
    for index in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        line = lines[index]
        if not line or not ends_in_quotes(line, delimiter):
            continue
        following = lines[index + 1 : index + MAX_CELL_LINES]
        span = next((k for k, other in enumerate(following, 1) if '"' in other), 0)
        closes = span and re.match(rf'(?:[^"]|"")*"\s*(?:{re.escape(delimiter)}|$)', following[span - 1])
        if closes and not is_comment(line):
            while span < len(following) and ends_in_quotes(" ".join([line, *following[:span]]), delimiter):
                span += 1
            lines[index : index + span + 1] = [" ".join([line, *following[:span]])] + [""] * span
        if ends_in_quotes(lines[index], delimiter):
            # A quote that never closes must not swallow the rows after it.
            lines[index] = "".join(lines[index].rsplit('"', 1))


def find_delimiter(lines: Sequence[str], given: str | None) -> str:
    """The `given` delimiter, or else the one that leaves most of the digits in cells that are values."""
    if given:
        delimiter = _ALIASES.get(given, given)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise RecordingError(f"--delimiter {given}: give one ASCII character, or tab or space")
        return delimiter
    if lines and (declared := re.fullmatch(r'"?sep=([\t -~])"?[,;\s]*', lines[0])):
        return declared[1]
    lines = [line for line in lines if re.search(r"\d", line) and not is_comment(line)] or lines
    lines = lines[len(lines) // 2 :][-40:]
    rows = {delimiter: [split(line, delimiter) for line in lines] for delimiter in DELIMITERS}
    digits = {delimiter: _digits_in_values(rows[delimiter]) for delimiter in DELIMITERS}
    widths = {delimiter: Counter(map(len, rows[delimiter])) for delimiter in DELIMITERS}
    best = max(digits.values())

    for delimiter in "\t;|":
        # Tabs that only lay a table out come in varying numbers, or after another delimiter.
        aligns = delimiter == "\t" and len(widths[SPACES]) == 1 < len(widths["\t"])
        pads = delimiter == "\t" and not any(re.search(r"[^,;\s] *\t", line) for line in lines)
        if digits[delimiter] > best / 3 and not aligns and not (pads and digits[","] + digits[";"]):
            return delimiter
    commas_in_numbers = all(
        kind_of(cell) != "word" and (cell.count(",") == 1 or is_number(cell))
        for row in rows[SPACES][-10:]
        for cell in row[:50]
        if "," in cell
    )
    if digits[SPACES] > digits[","] and (commas_in_numbers or not digits[","]):
        return SPACES
    # If no cell is a value, the file will be refused. A delimiter that splits it gives the clearer message.
    return "," if best else max(",;\t", key=lambda delimiter: sum(map(len, rows[delimiter])))


def _digits_in_values(rows: list[list[str]]) -> float:
    total = 0.0
    for row in rows:
        if len(row) > 1:
            sample = row[:: 1 + len(row) // 50]
            values = "".join(cell for cell in sample if kind_of(cell) in VALUES)
            total += sum(map(str.isdecimal, values)) * len(row) / len(sample)
    return total
