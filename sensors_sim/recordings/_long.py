"""A row a reading: a sensor, a time or a round, and a value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._clocks import Clock
from ._layout import clashes, sensor_codes
from ._limits import check_cells, check_sensors
from ._names import means_place
from ._options import Account
from ._phrases import counted, duration, quoted
from ._recording import RecordingError
from ._rounds import (
    LAST_COUNTS,
    describe,
    is_repeat,
    pair_keys,
    past_midnights,
    past_overflows,
    snap,
    undo_clock_change,
)
from ._series import regularity, repeats
from ._table import Column, Floats, Integers, Mask, Table

_USUAL_PERIODS = np.outer([1, 60, 3600], [1, 2, 3, 5, 6, 10, 12, 15, 20, 24, 30]).ravel()


@dataclass
class _Log:
    """The rows that have a sensor and a tick. `table` only places them in the file."""

    table: Table
    codes: Integers
    ticks: Floats
    values: Floats

    def take(self, rows: Mask | Integers) -> "_Log":
        table = Table([], self.table.lines[rows], self.table.unit)
        return _Log(table, self.codes[rows], self.ticks[rows], self.values[rows])

    def conflicts(self, ticks: Floats) -> bool:
        """Whether these ticks would give a sensor two different values in one round."""
        keys = pair_keys(ticks, self.codes)
        copies = pd.DataFrame({"key": keys, "value": self.values}).duplicated().to_numpy()
        return bool((is_repeat(keys) & ~copies).any())


def choose_clock(
    table: Table, ids: Sequence[Column], clocks: Sequence[Clock], spare: Sequence[Column]
) -> Clock | None:
    """A clock whose ticks the sensors share, or else one that tells the time."""
    codes, sensors = sensor_codes(ids)
    counters = [Clock([column], column.numbers, "round", guessed=True) for column in spare if column.is_whole]
    for clock in (*clocks, *(() if clocks else counters)):
        shared = repeats(clock.ticks) > 0.6 * (1 - 1 / len(sensors)) if len(sensors) > 1 else True
        if not shared or clashes(clock.ticks, codes) >= 0.2:
            continue
        if clock.in_seconds and _rounds_apart(clock.ticks, codes) > 1:
            continue
        if clocks or regularity(clock.ticks) > 0.9:
            return clock
    return next((clock for clock in clocks if clock.kind != "row"), None)


def read_long(
    table: Table,
    ids: Sequence[Column],
    values: Floats,
    clock: Clock | None,
    period: float | None,
    spare: Sequence[Column],
    account: Account,
) -> tuple[list[str], Floats, float | None]:
    """The sensors, their readings in time order, and the period. `spare` are the columns with no role."""
    codes, sensors = sensor_codes(ids)
    check_sensors(len(sensors), f"is {ids[0]} the right --sensor-column?")
    clock = clock or _count_off(table, ids[0], codes, sensors, account)
    log = _Log(table, codes, clock.ticks, values)
    for lacking, what in (
        (codes < 0, f"an id in {ids[0]}"),
        (np.isnan(clock.ticks), f"a readable time in {clock}"),
    ):
        if lacking.any():
            account.warn(
                f"Left out {counted(lacking.sum(), table.unit)} without {what}; "
                f"the first is {table.place(lacking)}."
            )
    usable = (codes >= 0) & ~np.isnan(clock.ticks)
    if not usable.any():
        raise RecordingError(
            f"no {table.unit} has both an id in {ids[0]} and a time in {clock}; check the flags"
        )
    _refuse_mixed_measures(log, ids, spare)
    log = log if usable.all() else log.take(usable)

    by_sensor = np.count_nonzero(np.diff(log.codes)) < 1.5 * len(sensors)
    if clock.kind == "daily":
        log.ticks = past_midnights(log.ticks, log.codes * by_sensor)
    elif clock.kind == "round" and log.ticks.max() in LAST_COUNTS and log.conflicts(log.ticks):
        log.ticks = past_overflows(log.ticks, log.codes * by_sensor, clock, account)
    if not period and clock.kind not in ("round", "row"):
        period = _needed_period(log, clock, account)
    exact = log.ticks
    if period:
        log.ticks = snap(log.ticks, period, clock, account)
    if clock.kind == "local":
        log.ticks = undo_clock_change(log.ticks, log.codes, log.values, log.table, account)

    if period and (np.diff(exact) < 0).any():
        log = log.take(np.argsort(exact, kind="stable"))  # of a round's readings, the earliest counts

    rounds, ticks = pd.factorize(log.ticks, sort=True)
    check_cells(len(ticks), len(sensors), "give a longer --period, or replay a part of the data")
    grid = np.full((len(ticks), len(sensors)), np.nan)
    known = ~np.isnan(log.values)
    keys = np.where(known, rounds * len(sensors) + log.codes, -1)
    again = is_repeat(keys) & known
    grid.flat[keys[known & ~again]] = log.values[known & ~again]
    if again.any():
        differ = again & (grid.flat[keys] != log.values)
        sentence = (
            f"Left out {counted(again.sum(), table.unit)} that repeat a sensor's round, first "
            f"{log.table.place(again)}; the first copy counts."
        )
        if differ.any():
            account.warn(
                f"{sentence} Of these, {differ.sum():,} have another value, first {log.table.place(differ)}."
            )
        else:
            account.note(sentence)
    lines = np.empty(len(ticks), np.int64)
    lines[rounds[::-1]] = log.table.lines[::-1]
    return sensors, grid, describe(np.asarray(ticks), clock, period, lines, table.unit, account)


def _count_off(table: Table, column: Column, codes: Integers, sensors: list[str], account: Account) -> Clock:
    """Without a clock, rounds can be counted off only if no sensor misses one."""
    counts = np.bincount(codes[codes >= 0], minlength=1)
    if counts.min() != counts.max():
        most, least = sensors[counts.argmax()], sensors[counts.argmin()]
        raise RecordingError(
            f"no column tells the round of a reading, and {quoted(most)} has {counts.max():,} of them while "
            f"{quoted(least)} has {counts.min():,}; pass --round-column, or --time-column with --period"
        )
    account.warn(
        "No column tells the round, so each sensor's k-th reading is in round k (see --round-column)."
    )
    return Clock([column], np.asarray(pd.Series(codes).groupby(codes).cumcount(), np.float64), "round")


def _refuse_mixed_measures(log: _Log, ids: Sequence[Column], spare: Sequence[Column]) -> None:
    """Temperature and humidity under one station's id would pass for copies of one reading."""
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


def _needed_period(log: _Log, clock: Clock, account: Account) -> float | None:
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
    if punctual and not log.conflicts(snap(log.ticks, period, clock, Account())):
        account.warn(
            f"The sensors do not share their times, and each reports about every {duration(period)}; "
            f"rounds of that length were used. --period sets another."
        )
        return period
    if shared > 0.1 and regularity(log.ticks) >= 0.9:  # one grid, on which sensors are often absent
        return None
    other = (log.codes != log.codes[0]) & (log.ticks != log.ticks[0])
    raise RecordingError(
        f"the sensors do not share their times in {clock} (compare {log.table.place(0)} and "
        f"{log.table.place(other)}), so rounds need a length; pass --period SECONDS, "
        f"such as --period {period:g}, or --round-column"
    )
