"""From a log of single readings, each with a sensor and a time, to a grid of rounds × sensors."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covnet.estimation.faults import find_period, steps_between

from .._limits import check_cells
from .._messages import RecordingError, Remarks, counted, duration
from .._options import ReadOptions
from ..cells.dates import DAY
from ..cells.names import means_change
from ..cells.steps import regularity, repeats
from ..cells.table import CellTable, Floats, Integers, Mask
from . import rounds
from .axes import TimeAxis

_TOO_LARGE = "give a longer --period, or replay a part of the data"
_MOST_HELD_ROUNDS = 100_000  # so that a burst of changes does not set a needlessly fine period


@dataclass
class ReadingLog:
    """Readings in parallel arrays. `codes` are indices of sensors, and `places` gives the line numbers."""

    places: CellTable
    codes: Integers
    ticks: Floats
    values: Floats

    def take(self, rows: Mask | Integers) -> "ReadingLog":
        return ReadingLog(self.places.places(rows), self.codes[rows], self.ticks[rows], self.values[rows])

    def conflicts(self, ticks: Floats) -> int:
        """How many readings these ticks would put in a round where their sensor has another value."""
        keys = rounds.pair_keys(ticks, self.codes)
        copies = pd.DataFrame({"key": keys, "value": self.values}).duplicated().to_numpy()
        return int(np.count_nonzero(rounds.is_repeat(keys) & ~copies))


def gather_rounds(
    log: ReadingLog, sensors: int, axis: TimeAxis, options: ReadOptions, remarks: Remarks
) -> tuple[Floats, float | None]:
    """The readings as rounds × sensors, in time order, and the period."""
    runs = log.codes * (np.count_nonzero(np.diff(log.codes)) < 1.5 * sensors)  # if sorted by sensor
    if axis.kind == "daily":
        log.ticks = rounds.unwrap(log.ticks, runs, DAY)
    elif axis.kind == "round" and log.ticks.max() in rounds.LAST_COUNTS and log.conflicts(log.ticks):
        log.ticks = rounds.unwrap(log.ticks, runs, cycle := int(log.ticks.max()) + 1)
        if np.ptp(log.ticks) >= cycle:
            remarks.note(f"{axis} overflows at {cycle:,}; the rounds were counted on.")
    period, hold = options.get("period"), options.get("hold")
    if hold or (hold is None and axis.in_seconds and _logs_changes(log, axis, remarks)):
        period = period or max(usual_step(log.ticks, log.codes), np.ptp(log.ticks) // _MOST_HELD_ROUNDS)
        return _carry_forward(log, sensors, axis, period, hold or math.inf, remarks), period
    if not period and axis.kind != "round":
        period = _needed_period(log, axis, remarks)
    exact = log.ticks
    if period:
        log.ticks = rounds.to_periods(log.ticks, period, axis, remarks)
    if axis.kind == "local":
        log.ticks = rounds.undo_clock_change(log.ticks, log.codes, log.values, log.places, remarks)
    if period and (np.diff(exact) < 0).any():
        log = log.take(np.argsort(exact, kind="stable"))  # of a round's readings, the earliest counts

    index, ticks = pd.factorize(log.ticks, sort=True)
    check_cells(len(ticks), sensors, _TOO_LARGE)
    grid = np.full((len(ticks), sensors), np.nan)
    known = ~np.isnan(log.values)
    keys = np.where(known, index * sensors + log.codes, -1)
    again = rounds.is_repeat(keys) & known
    grid.flat[keys[known & ~again]] = log.values[known & ~again]
    if again.any():
        differ = again & (grid.flat[keys] != log.values)
        other = f" Of these, {differ.sum():,} have another value, first {log.places.place(differ)}."
        (remarks.warn if differ.any() else remarks.note)(
            f"Left out {counted(again.sum(), log.places.unit)} that repeat a sensor's round, first "
            f"{log.places.place(again)}; the first copy counts.{other if differ.any() else ''}"
        )
    firsts = np.empty(len(ticks), np.int64)
    firsts[index[::-1]] = np.arange(len(index))[::-1]
    return grid, rounds.report_rounds(np.asarray(ticks), axis, period, log.places.places(firsts), remarks)


def usual_step(ticks: Floats, codes: Integers) -> float:
    """The period of the sensors' timers or, if they have none, their median step to two digits."""
    steps = steps_between(ticks, codes)
    return find_period(ticks, codes) or (float(f"{np.median(steps):.2g}") if steps.size else 1.0)


def shares_ticks(ticks: Floats, codes: Integers) -> bool:
    """Whether several sensors have the same tick, and a sensor's next reading is usually at the next tick."""
    steps = steps_between(pd.factorize(ticks[:200_000], sort=True)[0], codes[:200_000])
    return codes.max() == 0 or (repeats(ticks) > 0.1 and (not steps.size or bool(np.median(steps) <= 1)))


def _needed_period(log: ReadingLog, axis: TimeAxis, remarks: Remarks) -> float | None:
    """The period that gathers the sensors' differing times into rounds, or None if each time is a round."""
    distinct, shared = np.unique(log.ticks), shares_ticks(log.ticks, log.codes)
    steps = np.diff(distinct)
    if log.codes.max() == 0 or not steps.size or (shared and steps.min() > np.median(steps) / 2):
        return None
    one_grid = repeats(log.ticks) > 0.1 and regularity(distinct) >= 0.9  # with sensors often absent
    period = usual_step(log.ticks, log.codes)
    ticks = rounds.to_periods(log.ticks, period, axis, Remarks())
    merged, lost = len(distinct) - len(np.unique(ticks)), log.conflicts(ticks) - log.conflicts(log.ticks)
    # A drifting timer now and then reports twice in a round. Times on one grid must lose no reading.
    if lost < merged and lost <= (0 if one_grid else 0.02 * len(ticks)):
        remarks.warn(
            f"The sensors do not share their times, and each reports about every {duration(period)}; "
            f"rounds of that length were used. --period sets another."
        )
        return period
    if shared or one_grid or not merged:
        return None
    other = (log.codes != log.codes[0]) & (log.ticks != log.ticks[0])
    raise RecordingError(
        f"the sensors do not share their times in {axis} (compare {log.places.place(0)} and "
        f"{log.places.place(other)}), so rounds need a length; pass --period SECONDS, such as "
        f"--period {period:g}, or --hold inf if a value is logged only when it changes"
    )


def _logs_changes(log: ReadingLog, axis: TimeAxis, remarks: Remarks) -> bool:
    """Whether a value is logged only when it changes. It warns if that is so, or may be.

    Such a log has uneven times, and no sensor repeats its last value although its values recur. If readings
    were independent, a value that a sensor has k times among n would follow itself k(k − 1)/n times.
    """
    frame = pd.DataFrame({"tick": log.ticks[:50_000], "value": log.values[:50_000]})
    frame = frame.assign(sensor=log.codes[:50_000]).dropna().sort_values("tick").drop_duplicates()
    moves, counts = frame.groupby("sensor").diff(), frame.groupby(["sensor", "value"]).size()
    expected = (counts * (counts - 1) / counts.groupby("sensor").transform("sum")).sum()
    late = (moves["tick"] / moves["tick"].groupby(frame["sensor"]).transform("median") - 1).abs() > 0.25
    uneven = (late.groupby(frame["sensor"]).mean() > 0.3).any()
    never_repeats = (moves["value"] == 0).sum() <= expected / 20
    # A timer shows none of 7 expected repeats once in a thousand files, and none of 2 once in seven.
    if means_change(axis.columns[0].name) or (never_repeats and uneven and expected >= 7):
        remarks.warn("This is a log of changes, so each value stands until the next. If not, pass --hold 0.")
        return True
    heard = frame["sensor"].value_counts()
    if never_repeats and sum((uneven, expected >= 2, 2 * heard.min() < heard.max())) >= 2:
        remarks.warn("No sensor repeats its last value. If only changes are logged, pass --hold inf.")
    return False


def _carry_forward(
    log: ReadingLog, sensors: int, axis: TimeAxis, period: float, hold: float, remarks: Remarks
) -> Floats:
    """Each sensor's latest value in every period, for `hold` seconds or until a status word ends it."""
    log = log.take(np.argsort(log.ticks, kind="stable"))
    ticks = rounds.to_periods(log.ticks, period, axis, remarks)
    index = np.rint((ticks - ticks[0]) / period).astype(np.int64)
    check_cells(index[-1] + 1, sensors, _TOO_LARGE)
    latest = np.full((index[-1] + 1, sensors), -1)
    np.maximum.at(latest, (index, log.codes), np.arange(len(index)))
    latest = np.maximum.accumulate(latest)
    age = (np.arange(len(latest))[:, None] - index[latest]) * period
    remarks.note(f"Values were carried forward, and taken every {duration(period)} (see --period).")
    return np.where((latest >= 0) & (age <= hold), log.values[latest], np.nan)
