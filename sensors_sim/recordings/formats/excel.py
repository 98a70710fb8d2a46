"""Workbooks. A sheet has titles, units and totals as a text export has, so it is read as one."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

from .._limits import check_cells
from .._messages import RecordingError, Remarks, listed, quoted
from .._options import ReadOptions
from ..cells.kinds import kind_of
from ..cells.table import CellTable
from .source import choose_table
from .text import read_text

_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def read_excel(file: IO[bytes], options: ReadOptions, remarks: Remarks) -> CellTable:
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise RecordingError('Excel needs python-calamine: install it, or the extra "excel"') from None
    _check_extent(file)
    file.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(file)
        names, wanted = book.sheet_names, options.get("table")
        if wanted is None and len(names) > 1:
            sizes = {name: _count_numbers(book.get_sheet_by_name(name)) for name in names}
            # Sheets of notes or of station details hold next to no numbers.
            names = [name for name in names if sizes[name] >= max(sizes.values()) / 10]
        name = choose_table(names, wanted, "sheet")
        sheet = book.get_sheet_by_name(name)
    except CalamineError as error:
        raise RecordingError(f"the workbook cannot be opened ({error}); save it again, or as CSV") from error
    others = listed(quoted(other) for other in book.sheet_names if other != name)
    remarks.note(f"The sheet {quoted(name)} of a workbook{f'; --table chooses {others}' if others else ''}.")
    return read_text(_blocks(sheet), {**options, "delimiter": ","}, remarks, unit="row")


def _check_extent(file: IO[bytes]) -> None:
    """Refuse a sheet with too many cells before loading it: one far-off cell would use up the memory."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                rows = width = 0
                with archive.open(name) as member:
                    while cells := member.read(2**22):
                        found = _FILLED_CELL.findall(cells)
                        rows = max([rows, *(int(row) for _, row in found)])
                        width = max([width, *map(_column_number, {letters for letters, _ in found})])
                        check_cells(rows, width)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """Rows from the sheet's cell A1, so that rows and columns keep their numbers."""
    if sheet.start is not None:
        for row in sheet.iter_rows():
            yield [""] * (sheet.end[1] + 1 - len(row)) + row


def _count_numbers(sheet: Any) -> int:
    sample = list(islice(_rows(sheet), 200))
    numbers = sum(kind_of(str(cell)) == "number" for row in sample for cell in row[:100])
    return numbers * max(sheet.height, len(sample)) // max(len(sample), 1)


def _blocks(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    rows, first = _rows(sheet), 1
    while block := list(islice(rows, 1000 + 500_000 // max(sheet.width, 1))):
        yield first, [",".join(map(_as_text, row)) for row in block] + [""]
        first += len(block)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    text = " ".join(str(cell).splitlines())
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
