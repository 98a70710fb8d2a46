"""Removing totals from a table, filling merged cells, and transposing a table that has a row per sensor."""

from itertools import pairwise

import numpy as np

from .._limits import check_cells
from .._messages import RecordingError, Remarks, counted, quoted
from .._options import ReadOptions
from ..cells.dates import is_time
from ..cells.names import means_sensor, means_summary, means_time
from ..cells.table import CellTable, Column, text_column

_FOOTER_ROWS = 20


def reshape(table: CellTable, options: ReadOptions, remarks: Remarks) -> tuple[CellTable, ReadOptions]:
    """The table with only rows of data and with time running downwards, and the options that still apply."""
    table = _drop_footer(table, remarks)
    _fill_down(table, remarks)
    if (layout := options.get("layout")) == "transposed" or (layout is None and _has_times_across(table)):
        table = _transpose(table, options, remarks)
        options = {**options, "layout": "wide", "ignore": (), "sensor_column": None}
    return table, options


def refuse_second_header(table: CellTable) -> None:
    """Refuse joined files whose columns differ in name or order, since their sensors would be mixed up."""
    names = {column.name for column in table.columns}
    numeric = [column for column in table.columns if column.is_numeric]
    words = np.zeros(len(table)) + sum(column.is_word for column in numeric if column.word_count)
    for row in np.flatnonzero(words > len(numeric) / 2)[:: 1 + int(words.sum()) // 100_000].tolist():
        # A header names each column differently. A word that recurs in a row, such as MM, is a missing value.
        cells = {column.cell(row): column for column in numeric}
        moved = [word for word, column in cells.items() if word != column.name]
        line = {column.cell(row) for column in table.columns} - {""}
        if moved and ((len(cells) == len(numeric) and line & names) or any(map(means_time, line))):
            raise RecordingError(
                f"{table.place(row)} is a second header, with {quoted(moved[0])} under {cells[moved[0]]}; "
                "give the joined files the same columns, or replay them one at a time"
            )


def _fill_down(table: CellTable, remarks: Remarks) -> None:
    """Copy a time or an id down into the empty cells below it, which merged cells leave in an export."""
    for index, (column, after) in enumerate(pairwise(table.columns[:3])):
        filled = column.number_count + column.word_count
        labels = not column.number_count or (means_sensor(column.name) and column.is_whole)
        if not labels or not column.cell(0) or not 1 < filled <= len(table) / 2:
            continue
        codes, texts = column.labels
        # Below each filled cell, the next column must run through the same ids or times again.
        discrete = after.is_whole or after.is_text
        if len(texts) == filled and discrete and 1 < len(after.labels[1]) <= 0.6 * len(table):
            heads = np.maximum.accumulate(np.where(codes >= 0, np.arange(len(table)), 0))
            table.columns[index] = column.take(heads)
            remarks.note(f"Each empty cell of {column} was read as the one above it.")


def _drop_footer(table: CellTable, remarks: Remarks) -> CellTable:
    """The table without the totals, averages and remarks below its data."""
    end = len(table)
    while end > max(1, len(table) - _FOOTER_ROWS) and _is_footer(table, end - 1):
        end -= 1
    if end == len(table):
        return table
    text = next(filter(None, (column.cell(end) for column in table.columns)), "")
    remarks.note(
        f"Skipped {counted(len(table) - end, table.unit)} below the data, as totals or remarks, "
        f"from {table.place(end)} ({quoted(text)})."
    )
    return table.take(slice(end))


def _is_footer(table: CellTable, row: int) -> bool:
    numeric = [column for column in table.columns if not np.isnan(column.numbers[row])]
    worded = [column for column in table.columns[:50] if column.take(slice(row, row + 1)).word_count]
    if any(is_time(column.cell(row)) for column in worded) and not means_summary(worded[0].cell(row)):
        return False
    if worded:
        first, label = worded[0], worded[0].cell(row)
        if any(first.cell(earlier) == label for earlier in range(max(row - 5000, 0), row)):
            return False  # a sensor's id or a status
        prose = 2 * len(worded) <= len(table.columns) or len({c.cell(row) for c in worded}) > 1
        return means_summary(label) or (prose and not numeric)
    return row >= 5 and bool(numeric) and all(_is_total(column, row) for column in numeric)


def _is_total(column: Column, row: int) -> bool:
    above, last = column.numbers[:row], column.numbers[row]
    return bool(np.isclose(np.nansum(above), last, rtol=1e-4, atol=0) and not (above == last).any())


def _has_times_across(table: CellTable) -> bool:
    """Whether the header is a row of dates or years, so that each row is a sensor."""
    sample = [column.name for column in table.columns[-40:] if column.number_count]
    years = [int(name) for name in sample if len(name) == 4 and name.isdecimal() and 1800 < int(name) < 2100]
    first = table.columns[0]
    labelled = first.word_count > 0 and not is_time(first.cell(0)) and len(table) < 5 * len(table.columns)
    by_year = len(years) if labelled and (np.diff(years) == 1).all() else 0
    dated = sum(is_time(name) and (not name[0].isalpha() or labelled) for name in sample)
    return max(dated, by_year) >= max(3, 0.6 * len(sample)) and not is_time(first.cell(0))


def _transpose(table: CellTable, options: ReadOptions, remarks: Remarks) -> CellTable:
    """Turn a table with one row per sensor into one with one column per sensor."""
    check_cells(len(table.columns), len(table))
    ignored = table.find(options.get("ignore"), "--ignore")
    free = [column for column in table.columns if column not in ignored]
    rounds = [column for column in free if column.is_numeric and not means_sensor(column.name)]
    dated = _has_times_across(table)
    if dated:
        rounds = [column for column in rounds if is_time(column.name) or column.name.isdecimal()]
    labels = table.find(options.get("sensor_column"), "--sensor-column")
    labels = labels or [column for column in free if column not in rounds]
    rounds = [column for column in rounds if column not in labels]
    if not rounds:
        raise RecordingError("no column holds readings; drop --layout transposed")
    unnamed = np.full(len(table), -1), list[str]()
    codes, texts = max((c.labels for c in labels[:8]), key=lambda ids: len(ids[1]), default=unnamed)
    if words := sum(column.word_count for column in rounds):
        remarks.note(f"{counted(words, 'cell')} with words in place of numbers count as missing.")
    matrix = np.column_stack([column.numbers for column in rounds])
    columns = [Column(row + 1, texts[k] if k >= 0 else "", matrix[row]) for row, k in enumerate(codes)]
    if dated and not rounds[0].name.isdecimal():
        columns.append(
            text_column(len(columns) + 1, "time", [c.name for c in rounds], np.arange(len(rounds)))
        )
    remarks.note("Transposed: a row a sensor, and a column a round (see --layout).")
    return CellTable(columns, np.array([column.position for column in rounds]), "column")
