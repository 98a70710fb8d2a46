"""Wide tables, in which each column is a sensor and each row is a round."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from .._limits import check_sensors
from .._messages import RecordingError, Remarks, counted, listed, quoted
from .._options import ReadOptions
from ..cells.dates import DAY
from ..cells.missing import ReadingFilter, holds_readings
from ..cells.names import means_flag, means_label, means_place, means_sensor, means_value
from ..cells.steps import evenness, monotonicity, present, repeats, takes_turns
from ..cells.table import CellTable, Column, Floats, Integers, Mask
from ..time.axes import TimeAxis, find_subcounter, unused
from ..time.grid import ReadingLog, gather_rounds
from ..time.rounds import report_axes, report_rounds, to_periods, undo_clock_change, unwrap
from .roles import ColumnRoles

_HAS_A_NUMBER = re.compile(r"(?:^|[:=])[-+<>$€£ ]*\d")


def _choose_sensors(
    free: Sequence[Column], kept: Sequence[Column], axis: TimeAxis | None, remarks: Remarks
) -> list[Column]:
    """The columns that hold readings, in the file's order."""
    sensors = []
    left: dict[str, list[Column]] = {"text": [], "empty": [], "describing the site": []}
    for column in free:
        if not column.number_count and not column.word_count:
            left["empty"] += [column] if column.name else []
        elif not holds_readings(column):
            left["text"].append(column)
        elif _describes_site(column, axis):
            left["describing the site"].append(column)
        else:
            sensors.append(column)
    for reason, columns in left.items():
        if columns:
            remarks.note(f"Left out as {reason}: {listed(map(str, columns))}.")
    for column in left["text"]:
        cells = column.spellings[column.wordy][:50].tolist()
        if 2 * sum(_HAS_A_NUMBER.search(cell) is not None for cell in cells) > len(cells):
            cause = f"cells such as {quoted(cells[0])} are not plain numbers"
            if not sensors and not kept:
                raise RecordingError(
                    f"no column holds readings: in {column}, {cause}; "
                    "save the numbers alone, or pass --delimiter"
                )
            remarks.warn(f"{column} was left out, since {cause}.")
        elif column.number_count > column.word_count / 10:
            remarks.warn(
                f"{column} was left out as text, but has {counted(column.number_count, 'number')}. "
                f"If it is a sensor, pass --keep {column.flag}."
            )
    if axis and (flags := _interleaved_flags(sensors)):
        sensors = [column for column in sensors if column not in flags]
        keep = ",".join(column.flag for column in flags)
        remarks.warn(f"Every second column was left out as a quality flag. If not, pass --keep {keep}.")
    first = sensors[0] if len(sensors) > 1 else None
    if first and first.position == 1 and first.number_count > 3 and evenness(first.numbers) == 1:
        remarks.warn(f"{first} was read as a sensor. If it numbers the rows, pass --ignore {first.flag}.")
    whole = [column for column in sensors[:3] if len(sensors) > 1 and column.is_whole]
    # A column that is just called "value" suggests a long table, even if the times do not show one.
    tags = left["text"] if any(means_value(column.name) for column in sensors) else []
    tags = [column for column in tags if 1 < len(column.labels[1]) < column.word_count / 2][:1]
    for column in tags + [c for c in whole if takes_turns(pd.factorize(c.numbers[:5000])[0])]:
        remarks.warn(f"{column} may hold ids. Pass --sensor-column {column.flag}, or --ignore {column.flag}.")
    if flags := [c for c in sensors if means_flag(c.name) and c.is_whole and len(np.unique(c.numbers)) <= 16]:
        remarks.warn(
            f"{listed(map(str, flags))} may be flags, but were read as sensors; "
            f"--ignore {','.join(column.flag for column in flags[:6])} leaves them out."
        )
    return sorted({*sensors, *kept}, key=lambda column: column.position)


def _interleaved_flags(columns: Sequence[Column]) -> list[Column]:
    """The flags of a table without names whose columns end in pairs of a reading and its quality flag."""
    if any(re.search(r"[^\W\d]", column.name) for column in columns):
        return []
    flags = list(takewhile(lambda c: c.is_whole and len(pd.unique(c.numbers)) <= 4, columns[:0:-2]))
    measured = any(len(pd.unique(column.numbers)) > 4 for column in columns[-2::-2][: len(flags)])
    return flags[::-1] if measured and len(flags) >= max(2, 0.4 * len(columns)) else []


def _describes_site(column: Column, axis: TimeAxis | None) -> bool:
    """Whether a column is constant, and is named like a place or an id, or stands unnamed before the time."""
    named = means_place(column.name) or means_sensor(column.name) or means_label(column.name)
    named |= axis is not None and not column.name and column.position < axis.columns[0].position
    return named and column.number_count > 1 and np.nanmin(column.numbers) == np.nanmax(column.numbers)


def _name_sensors(columns: Sequence[Column], remarks: Remarks) -> list[str]:
    ids = [column.name or f"column-{column.position}" for column in columns]
    counts = Counter(ids)
    if repeated := [id for id in counts if counts[id] > 1]:
        remarks.warn(f"Several columns are named {listed(map(quoted, repeated))}; their numbers were added.")
    pairs = zip(ids, columns, strict=True)
    return [id if counts[id] == 1 else f"{id} (column {column.position})" for id, column in pairs]


def read_wide(
    table: CellTable, roles: ColumnRoles, readings: ReadingFilter, options: ReadOptions, remarks: Remarks
) -> tuple[list[str], Floats, float | None]:
    """The sensors, their readings in time order, and the period."""
    remarks.note("Wide: a column a sensor.")
    axis = roles.axes[0] if roles.axes else None
    if axis and (subcounter := find_subcounter(axis, roles.free)):
        roles.axes.append(subcounter)
    sensors = _choose_sensors(unused(roles.free, roles.axes), roles.kept, axis, remarks)
    own = [] if options.get("time_column") else _own_axes(sensors, roles.axes)
    report_axes(axis, [other for other in roles.axes if other not in own[1:]], remarks)
    if not sensors:
        raise RecordingError(_no_sensors(table, roles.axes))
    check_sensors(len(sensors), "if each row is a sensor, pass --layout transposed")
    if len(sensors) > max(len(table), 20):
        remarks.warn("There are more sensors than rounds. If each row is a sensor, pass --layout transposed.")
    ids = _name_sensors(sensors, remarks)
    values = np.empty((len(table), len(sensors)))
    for start in range(0, len(sensors), 8):  # eight at a time fill whole cache lines
        values[:, start : start + 8] = np.array([readings.of(c) for c in sensors[start : start + 8]]).T
    if axis is None or axis.kind == "row":
        if options.get("hold"):
            raise RecordingError("--hold needs times; pass --time-column")
        return ids, values, options.get("period")
    if own:
        remarks.warn("Each sensor was read with the times before it. --time-column uses one column for all.")
    if own or options.get("hold") or _report_apart(values[:5000], axis) or _holds_changes(values[:5000]):
        ticks = np.column_stack([other.ticks for other in own]) if own else axis.ticks[:, None]
        # A status word is kept as a missing reading, since it ends a value that is being held.
        written = ~np.isnan(values) | np.column_stack([column.is_word for column in sensors])
        codes, rows = np.nonzero((written & ~np.isnan(ticks)).T)
        log = ReadingLog(table.places(rows), codes, ticks[rows, codes * bool(own)], values[rows, codes])
        if rows.size:
            return ids, *gather_rounds(log, len(ids), axis, options, remarks)
    return ids, *_order_rounds(table, axis, values, options.get("period"), remarks)


def _own_axes(sensors: Sequence[Column], axes: Sequence[TimeAxis]) -> list[TimeAxis]:
    """Each sensor's axis, if the table is equal groups of a time and its sensors, and their times differ."""
    alike = [a for a in axes if a.kind == axes[0].kind != "row" and repeats(a.ticks[:5000]) < 0.1]
    starts = {axis.columns[0].position: axis for axis in alike}
    before = [max((start for start in starts if start < sensor.position), default=0) for sensor in sensors]
    if 0 in before or len(set(map(before.count, starts))) != 1:
        return []
    differ = any(not np.array_equal(axis.ticks, alike[0].ticks, equal_nan=True) for axis in alike)
    return [starts[start] for start in before] if differ else []


def _report_apart(values: Floats, axis: TimeAxis) -> bool:
    """Whether some sensors take turns with others and never share a row, as when two devices feed one log."""
    known = ~np.isnan(values)
    with_busiest = known[:, known.sum(axis=0).argmax()]
    strangers = known[:, ~known[with_busiest].any(axis=0)].any(axis=1)
    return int(np.diff(strangers).sum()) > max(6, len(known) / 10) and evenness(axis.ticks) < 0.9


def _holds_changes(values: Floats) -> bool:
    """Whether a cell may be filled only when it changes: values recur among blanks, but never at once."""
    sparse = values.T[np.isnan(values).mean(axis=0) > 0.3]
    return any(repeats(c) > 0.2 for c in sparse) and all(np.diff(present(c)).all() for c in values.T)


def _no_sensors(table: CellTable, axes: Sequence[TimeAxis]) -> str:
    cells = listed(quoted(column.cell(0)) for column in table.columns)
    counters = [column.flag for axis in axes for column in axis.columns if column.number_count]
    fix = f"--keep {counters[-1]} if that is a sensor" if counters else "--delimiter, --decimal or --header"
    return f"no column holds readings; {table.place(0)} has {cells}. Check --ignore, or pass {fix}"


def _order_rounds(
    table: CellTable, axis: TimeAxis, values: Floats, period: float | None, remarks: Remarks
) -> tuple[Floats, float | None]:
    """The rows sorted by time and merged into rounds, and the period."""
    rows, ticks = _timed_rows(table, axis, values, remarks)
    if monotonicity(ticks) >= 0.9 and np.sign(np.diff(ticks)).sum() < 0:
        rows, ticks = rows[::-1], ticks[::-1]
        remarks.note("The newest row comes first; the order was reversed.")
    single = np.zeros(len(rows), np.int32)
    if axis.kind == "daily":
        ticks = unwrap(ticks, single, DAY)
    exact = ticks
    if period:
        ticks = to_periods(ticks, period, axis, remarks)
    if axis.kind == "local" and (np.diff(ticks) <= 0).any():
        sums = np.nansum(values[:, :50], axis=1)[rows]
        ticks = undo_clock_change(ticks, single, sums, table.places(rows), remarks)
    if (back := np.diff(ticks, prepend=ticks[0]) < 0).any():
        place = table.place(int(rows[back.argmax()]))
        if not period and not axis.has_dates and monotonicity(ticks) >= 0.9 and _restarts(ticks, back):
            remarks.note(f"{axis} starts again at {place}; the rows were kept in the file's order.")
            return _rows_of(values, rows), None
        remarks.note(f"The rows are out of order, first at {place}; they were sorted by {axis}.")
    order = np.lexsort((exact, ticks)) if period else np.argsort(ticks, kind="stable")
    rows, ticks = rows[order], ticks[order]
    values, places = _rows_of(values, rows), table.places(rows)

    first = np.diff(ticks, prepend=-np.inf) > 0
    if not first.all():
        if period:
            values = pd.DataFrame(values, copy=False).groupby(np.cumsum(first)).first().to_numpy(copy=True)
            remarks.warn(
                f"Merged {counted((~first).sum(), table.unit)} into earlier ones of the same --period, from "
                f"{places.place(~first)} on; each sensor's first reading in a round counts."
            )
        else:
            first = _merge_repeats(values, first, places, remarks)
            values = values if first.all() else values[first]
        ticks, places = ticks[first], places.places(first)
    found = report_rounds(ticks, axis, period, places, remarks)
    return values, found if np.count_nonzero(np.diff(ticks)) > 0.8 * (len(ticks) - 1) else None


def _restarts(ticks: Floats, back: Mask) -> bool:
    """Whether a counter goes back over values that it has had, as after a logger's restart."""
    row = back.argmax()
    return bool(ticks[row] >= ticks[0] or np.isin(ticks[row:], ticks[:row]).any())


def _rows_of(values: Floats, rows: Integers) -> Floats:
    return values if np.array_equal(rows, np.arange(len(values))) else values[rows]


def _timed_rows(
    table: CellTable, axis: TimeAxis, values: Floats, remarks: Remarks
) -> tuple[Integers, Floats]:
    """The rows that are rounds, and their ticks. A row without a time stays after the row before it."""
    untimed = np.isnan(axis.ticks)
    if not untimed.any():
        return np.arange(len(table)), axis.ticks
    if untimed.all():
        raise RecordingError(f"{axis} holds no time; pass another --time-column")
    stray = untimed.copy()
    for row in np.flatnonzero(untimed).tolist():
        # "Total" is not a time at all, whereas "31/02/2024" is a faulty one.
        stray[row] = np.isnan(values[row]).all() or axis.columns[0].cell(row)[:1].isalpha()
    rows, kept = np.flatnonzero(~stray), untimed & ~stray
    for mask, outcome in ((stray, "Left out"), (kept, "Kept in place")):
        if mask.any():
            remarks.warn(
                f"{outcome} {counted(mask.sum(), table.unit)} without a readable time in {axis}; the first "
                f"is {table.place(mask)}, with {quoted(axis.columns[0].cell(int(mask.argmax())))}."
            )
    return rows, np.interp(rows, np.flatnonzero(~untimed), axis.ticks[~untimed])


def _merge_repeats(values: Floats, first: Mask, table: CellTable, remarks: Remarks) -> Mask:
    """Fold rows of one time into the first of them, in place, where they agree. Returns the rows to keep."""
    starts = np.flatnonzero(first)
    group = np.cumsum(first) - 1
    clash = np.zeros(len(starts), bool)
    for column in values.T:
        clash |= np.fmax.reduceat(column, starts) > np.fmin.reduceat(column, starts)
    # Where many times clash, the clock is coarser than the rounds, and equal rows are no copies.
    coarse = clash.sum() > max(1, 0.2 * len(starts))
    copies: Mask = ~first & ~clash[group] & ~coarse
    if copies.any():
        merged = np.unique(group[copies])
        for column in values.T:
            column[starts[merged]] = np.fmax.reduceat(column, starts)[merged]
        remarks.note(
            f"Merged {counted(copies.sum(), table.unit)} into earlier ones of the same time, with which "
            f"they agree; the first is {table.place(copies)}."
        )
    if (again := ~first & ~copies).any():
        remarks.warn(
            f"Kept as rounds of their own {counted(again.sum(), table.unit)} with a repeated time but other "
            f"readings; the first is {table.place(again)}. --period keeps one reading a round; if a row is "
            "one sensor's, pass --sensor-column."
        )
    return ~copies
