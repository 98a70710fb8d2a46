"""Long tables, in which each row holds one reading: a sensor, a time or a round, and a value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covnet.estimation.faults import find_period

from .._limits import check_sensors
from .._messages import RecordingError, Remarks, counted, listed, quoted
from .._options import ReadOptions
from ..cells.missing import ReadingFilter, holds_readings
from ..cells.names import means_unit, means_value
from ..cells.steps import regularity, repeats
from ..cells.table import CellTable, Column, Floats, Integers
from ..cells.units import read_switch
from ..time.axes import TimeAxis, unused
from ..time.grid import ReadingLog, gather_rounds, shares_ticks, usual_step
from ..time.rounds import report_axes, to_periods
from .ids import clashes, find_value_column, sensor_codes
from .roles import ColumnRoles


def read_long(
    table: CellTable, roles: ColumnRoles, readings: ReadingFilter, options: ReadOptions, remarks: Remarks
) -> tuple[list[str], Floats, float | None]:
    """The sensors, their readings in time order, and the period."""
    if len(roles.value) > 1:
        raise RecordingError("--value-column takes one column; replay one measure at a time")
    ids, axes = roles.ids, roles.axes
    codes, sensors = sensor_codes(ids)
    check_sensors(len(sensors), f"is {ids[0]} the right --sensor-column?")
    named = any(map(options.get, ("period", "hold", "time_column", "round_column")))
    axis = axes[0] if named and axes else _choose_axis(roles, codes, remarks)
    if axis and axis.kind == "row":
        axis.kind = "round"
    free = unused(roles.free, [axis] if axis else [])
    column = roles.value[0] if roles.value else find_value_column(table, free + roles.kept, ids, axis)
    remarks.note(f"Long: a row a reading, with ids in {' + '.join(map(str, ids))} and values in {column}.")
    report_axes(axis, axes, remarks)
    if spare := [other for other in free if other is not column]:
        remarks.note(f"Left out: {listed(map(str, spare))}.")
    _check_units(ids, codes, sensors, spare, remarks)

    axis = axis or _count_rounds(ids[0], codes, sensors, remarks)
    lacking = (codes < 0) | np.isnan(axis.ticks)
    needs = f"both an id in {ids[0]} and a readable time in {axis}"
    if lacking.all():
        raise RecordingError(f"no {table.unit} has {needs}; check the flags")
    log = ReadingLog(table, codes, axis.ticks, readings.of(read_switch(column, remarks, codes)))
    if lacking.any():
        rows = counted(lacking.sum(), table.unit)
        remarks.warn(f"Left out {rows} without {needs}; the first is {table.place(lacking)}.")
        log = log.take(~lacking)
    values, period = gather_rounds(log, len(sensors), axis, options, remarks)
    if axis.kind == "round" and axes and axes[0].in_seconds:  # the clock beside a counter tells its period
        period = find_period(axes[0].ticks, codes)
    return sensors, values, period


def _choose_axis(roles: ColumnRoles, codes: Integers, remarks: Remarks) -> TimeAxis | None:
    """The first axis that gathers the sensors into rounds, or else the first that is not a row number.

    Any column of integers may number the rounds. Where the file also has a clock, it must agree with it.
    """
    axes, numeric = roles.axes, [column for column in roles.free if holds_readings(column)]
    clock = next((axis for axis in axes if axis.in_seconds), None)
    spare = [c for c in numeric if c.is_whole and not means_value(c.name) and len(numeric + roles.value) > 1]
    counters = [TimeAxis([column], column.numbers, "round", guessed=True) for column in spare]
    for axis in (*axes, *(counters if clock or not axes else ())):
        if repeats(axis.ticks) < 0.6 * (1 - 1 / max(codes.max() + 1, 1)) or clashes(axis.ticks, codes) >= 0.2:
            continue
        if axis.in_seconds:
            if shares_ticks(axis.ticks, codes):
                return axis
        elif axis in axes or regularity(axis.ticks) > 0.9:
            if clock is None or _keeps_time(axis, clock, codes):
                return axis
            remarks.warn(
                f"Rows with the same {axis} differ in {clock}, so each sensor seems to count on its own. "
                f"The times were used; to use the counts, pass --round-column {axis.columns[0].flag}."
            )
    return next((axis for axis in axes if axis.kind != "row"), None)


def _keeps_time(counter: TimeAxis, clock: TimeAxis, codes: Integers) -> bool:
    """Whether the rows of one count lie as close together in time as those of one period of the clock."""
    timed = ~np.isnan(clock.ticks)
    times, period = pd.Series(clock.ticks[timed]), usual_step(clock.ticks[timed], codes[timed])

    def spread(groups: Floats) -> float:
        return float((times.groupby(groups).max() - times.groupby(groups).min()).quantile(0.9))

    by_clock = spread(to_periods(clock.ticks[timed], period, clock, Remarks()))
    return spread(counter.ticks[timed]) <= max(period / 2, 1.25 * by_clock)


def _check_units(
    ids: Sequence[Column], codes: Integers, sensors: list[str], spare: Sequence[Column], remarks: Remarks
) -> None:
    """Warn if a column of units shows two of them for one sensor."""
    for column in (column for column in spare if means_unit(column.name)):
        units, names = column.labels
        known = (codes >= 0) & (units >= 0)
        ends = pd.Series(units[known]).groupby(codes[known]).agg(["min", "max"])
        for sensor, unit, other in ends[ends["min"] < ends["max"]][:3].itertuples():
            remarks.warn(
                f"{quoted(sensors[sensor])} has readings in {names[unit]} and {names[other]}, and nothing "
                f"was converted. --sensor-column {','.join(c.flag for c in (*ids, column))} keeps them apart."
            )


def _count_rounds(column: Column, codes: Integers, sensors: list[str], remarks: Remarks) -> TimeAxis:
    """Number each sensor's readings as its rounds. That is sound only if no sensor misses a round."""
    counts = np.bincount(codes[codes >= 0], minlength=1)
    if counts.min() != counts.max():
        most, least = sensors[counts.argmax()], sensors[counts.argmin()]
        raise RecordingError(
            f"no column tells the round of a reading, and {quoted(most)} has {counts.max():,} of them while "
            f"{quoted(least)} has {counts.min():,}; pass --round-column, or --time-column with --period"
        )
    remarks.warn("No column tells the round, so a sensor's k-th reading is round k (see --round-column).")
    return TimeAxis([column], np.asarray(pd.Series(codes).groupby(codes).cumcount(), np.float64), "round")
