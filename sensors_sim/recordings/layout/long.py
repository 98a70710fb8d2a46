"""Long tables, in which each row holds one reading: a sensor, a time or a round, and a value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._limits import check_cells, check_sensors
from .._options import ReadOptions, Remarks
from .._phrases import counted, duration, listed, quoted
from .._recording import RecordingError
from ..cells.missing import ReadingFilter
from ..cells.names import means_place
from ..cells.steps import regularity, repeats
from ..cells.table import CellTable, Column, Floats, Integers, Mask
from ..time import rounds
from ..time.axes import TimeAxis, unused
from ..time.rounds import is_repeat, pair_keys
from .ids import clashes, find_value_column, sensor_codes
from .roles import ColumnRoles

_USUAL_PERIODS = np.outer([1, 60, 3600], [1, 2, 3, 5, 6, 10, 12, 15, 20, 24, 30]).ravel()


@dataclass
class _LongRows:
    """The rows that have a sensor and a tick. `table` has no columns, and only gives their line numbers."""

    table: CellTable
    codes: Integers
    ticks: Floats
    values: Floats

    def take(self, rows: Mask | Integers) -> "_LongRows":
        table = CellTable([], self.table.lines[rows], self.table.unit)
        return _LongRows(table, self.codes[rows], self.ticks[rows], self.values[rows])

    def conflicts(self, ticks: Floats) -> bool:
        """Whether these ticks would give a sensor two different values in one round."""
        keys = pair_keys(ticks, self.codes)
        copies = pd.DataFrame({"key": keys, "value": self.values}).duplicated().to_numpy()
        return bool((is_repeat(keys) & ~copies).any())


def _choose_axis(ids: Sequence[Column], axes: Sequence[TimeAxis], spare: Sequence[Column]) -> TimeAxis | None:
    """The first axis whose ticks the sensors share, or else the first that is not a row number."""
    codes, sensors = sensor_codes(ids)
    counters = [
        TimeAxis([column], column.numbers, "round", guessed=True) for column in spare if column.is_whole
    ]
    for axis in (*axes, *(() if axes else counters)):
        shared = repeats(axis.ticks) > 0.6 * (1 - 1 / len(sensors)) if len(sensors) > 1 else True
        if not shared or clashes(axis.ticks, codes) >= 0.2:
            continue
        if axis.in_seconds and _rounds_apart(axis.ticks, codes) > 1:
            continue
        if axes or regularity(axis.ticks) > 0.9:
            return axis
    return next((axis for axis in axes if axis.kind != "row"), None)


def read_long(
    table: CellTable, roles: ColumnRoles, readings: ReadingFilter, options: ReadOptions, remarks: Remarks
) -> tuple[list[str], Floats, float | None]:
    """The sensors, their readings in time order, and the period."""
    if len(roles.value) > 1:
        raise RecordingError("--value-column takes one column; replay one measure at a time")
    ids, axes, period = roles.ids, roles.axes, options.get("period")
    named = period or options.get("time_column") or options.get("round_column")
    axis = axes[0] if named and axes else _choose_axis(ids, axes, roles.free)
    if axis and axis.kind == "row":
        axis.kind = "round"
    free = unused(roles.free, [axis] if axis else [])
    column = roles.value[0] if roles.value else find_value_column(table, free + roles.kept, ids, axes)
    remarks.note(f"Long: a row a reading, with ids in {' + '.join(map(str, ids))} and values in {column}.")
    rounds.report_axes(axis, axes, remarks)
    if spare := [other for other in free if other is not column]:
        remarks.note(f"Left out: {listed(map(str, spare))}.")

    codes, sensors = sensor_codes(ids)
    check_sensors(len(sensors), f"is {ids[0]} the right --sensor-column?")
    axis = axis or _count_rounds(table, ids[0], codes, sensors, remarks)
    log = _LongRows(table, codes, axis.ticks, readings.of(column))
    for lacking, what in (
        (codes < 0, f"an id in {ids[0]}"),
        (np.isnan(axis.ticks), f"a readable time in {axis}"),
    ):
        if lacking.any():
            remarks.warn(
                f"Left out {counted(lacking.sum(), table.unit)} without {what}; "
                f"the first is {table.place(lacking)}."
            )
    usable = (codes >= 0) & ~np.isnan(axis.ticks)
    if not usable.any():
        raise RecordingError(
            f"no {table.unit} has both an id in {ids[0]} and a time in {axis}; check the flags"
        )
    _refuse_mixed_measures(log, ids, spare)
    log = log if usable.all() else log.take(usable)

    by_sensor = np.count_nonzero(np.diff(log.codes)) < 1.5 * len(sensors)
    if axis.kind == "daily":
        log.ticks = rounds.unwrap_midnights(log.ticks, log.codes * by_sensor)
    elif axis.kind == "round" and log.ticks.max() in rounds.LAST_COUNTS and log.conflicts(log.ticks):
        log.ticks = rounds.unwrap_overflows(log.ticks, log.codes * by_sensor, axis, remarks)
    if not period and axis.kind not in ("round", "row"):
        period = _needed_period(log, axis, remarks)
    exact = log.ticks
    if period:
        log.ticks = rounds.to_periods(log.ticks, period, axis, remarks)
    if axis.kind == "local":
        log.ticks = rounds.undo_clock_change(log.ticks, log.codes, log.values, log.table, remarks)

    if period and (np.diff(exact) < 0).any():
        log = log.take(np.argsort(exact, kind="stable"))  # of a round's readings, the earliest counts

    index, ticks = pd.factorize(log.ticks, sort=True)
    check_cells(len(ticks), len(sensors), "give a longer --period, or replay a part of the data")
    grid = np.full((len(ticks), len(sensors)), np.nan)
    known = ~np.isnan(log.values)
    keys = np.where(known, index * len(sensors) + log.codes, -1)
    again = is_repeat(keys) & known
    grid.flat[keys[known & ~again]] = log.values[known & ~again]
    if again.any():
        differ = again & (grid.flat[keys] != log.values)
        sentence = (
            f"Left out {counted(again.sum(), table.unit)} that repeat a sensor's round, first "
            f"{log.table.place(again)}; the first copy counts."
        )
        if differ.any():
            remarks.warn(
                f"{sentence} Of these, {differ.sum():,} have another value, first {log.table.place(differ)}."
            )
        else:
            remarks.note(sentence)
    lines = np.empty(len(ticks), np.int64)
    lines[index[::-1]] = log.table.lines[::-1]
    return sensors, grid, rounds.report_rounds(np.asarray(ticks), axis, period, lines, table.unit, remarks)


def _count_rounds(
    table: CellTable, column: Column, codes: Integers, sensors: list[str], remarks: Remarks
) -> TimeAxis:
    """Number each sensor's readings as its rounds. That is sound only if no sensor misses a round."""
    counts = np.bincount(codes[codes >= 0], minlength=1)
    if counts.min() != counts.max():
        most, least = sensors[counts.argmax()], sensors[counts.argmin()]
        raise RecordingError(
            f"no column tells the round of a reading, and {quoted(most)} has {counts.max():,} of them while "
            f"{quoted(least)} has {counts.min():,}; pass --round-column, or --time-column with --period"
        )
    remarks.warn(
        "No column tells the round, so each sensor's k-th reading is in round k (see --round-column)."
    )
    return TimeAxis([column], np.asarray(pd.Series(codes).groupby(codes).cumcount(), np.float64), "round")


def _refuse_mixed_measures(log: _LongRows, ids: Sequence[Column], spare: Sequence[Column]) -> None:
    """Refuse several measures under one id, such as temperature and humidity, which look like copies."""
    clash = is_repeat(pair_keys(log.ticks, log.codes))
    if clash.mean() < 0.2:
        return
    for column in spare:
        if column.word_count > column.number_count or column.is_whole or means_place(column.name):
            codes, _ = sensor_codes([*ids, column])
            if codes.max() < len(codes) / 2 and clashes(log.ticks, codes) < clash.mean() / 4:
                flags = ",".join(other.flag for other in (*ids, column))
                raise RecordingError(
                    f"{log.table.place(clash)} repeats an earlier time and {ids[0]}, but with another "
                    f"{column}; pass --sensor-column {flags} to make a sensor of each pair"
                )


def _steps(ticks: Floats, codes: Integers) -> Floats:
    """The distances between each sensor's successive ticks."""
    order = np.lexsort((ticks, codes))
    steps: Floats = np.diff(ticks[order])[np.diff(codes[order]) == 0]
    return steps[steps > 0]


def _rounds_apart(ticks: Floats, codes: Integers) -> float:
    """How many distinct ticks typically pass between two readings of a sensor."""
    ticks, codes = ticks[:200_000], codes[:200_000]
    steps = _steps(pd.factorize(ticks, sort=True)[0].astype(np.float64), codes)
    return float(np.median(steps)) if steps.size else 1.0


def _needed_period(log: _LongRows, axis: TimeAxis, remarks: Remarks) -> float | None:
    """None if the sensors share their ticks; else the period, if one fits without losing a reading."""
    shared = repeats(log.ticks)
    if log.codes.max() == 0 or (shared > 0.1 and _rounds_apart(log.ticks, log.codes) <= 1):
        return None
    steps = _steps(log.ticks, log.codes)
    if not steps.size:
        return None
    step = float(np.median(steps))
    usual = _USUAL_PERIODS[np.abs(np.log(_USUAL_PERIODS / step)).argmin()]
    period = float(usual) if abs(usual / step - 1) < 0.05 else float(f"{step:.2g}")
    punctual = np.mean(np.abs(steps / period - 1) < 0.25) > 0.5
    if punctual and not log.conflicts(rounds.to_periods(log.ticks, period, axis, Remarks())):
        remarks.warn(
            f"The sensors do not share their times, and each reports about every {duration(period)}; "
            f"rounds of that length were used. --period sets another."
        )
        return period
    if shared > 0.1 and regularity(log.ticks) >= 0.9:  # one grid, on which sensors are often absent
        return None
    other = (log.codes != log.codes[0]) & (log.ticks != log.ticks[0])
    raise RecordingError(
        f"the sensors do not share their times in {axis} (compare {log.table.place(0)} and "
        f"{log.table.place(other)}), so rounds need a length; pass --period SECONDS, "
        f"such as --period {period:g}, or --round-column"
    )
