"""From the ticks of a time axis to rounds: overflows, clock changes, periods and gaps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covnet.estimation.faults import find_period, find_phase

from .._messages import MONTH, RecordingError, Remarks, counted, duration, listed
from ..cells.dates import DAY
from ..cells.steps import monotonicity, present, typical_step
from ..cells.table import CellTable, Floats, Integers, Mask
from .axes import CONVINCING_ROWS, TimeAxis

LAST_COUNTS = (2**8 - 1, 2**16 - 1)  # of a packet's sequence number
_HOUR = 3600.0
_PHASES = 48


def pair_keys(ticks: Floats, sensors: Integers) -> Integers:
    """One integer for each distinct (tick, sensor)."""
    keys: Integers = pd.factorize(ticks)[0].astype(np.int64) * (int(sensors.max()) + 2) + sensors
    return keys


def is_repeat(keys: Integers) -> Mask:
    return pd.Index(keys).duplicated()


def unwrap(ticks: Floats, runs: Integers, cycle: float) -> Floats:
    """Add a `cycle` wherever a counter overflows or a clock passes midnight. Runs count separately."""
    steps = np.diff(ticks, prepend=ticks[0]) * (np.diff(runs, prepend=runs[0]) == 0) / cycle
    if monotonicity(ticks) < 0.65 and np.mean(np.abs(steps) > 0.1) > 0.1:  # shuffled, so steps say nothing
        return ticks
    # A packet from before the overflow may arrive after it, and then the step is forward.
    jumps = (steps < -0.5).astype(int) - (steps > 0.9)
    return ticks + cycle * np.asarray(pd.Series(jumps).groupby(runs).cumsum(), np.float64)


def to_periods(ticks: Floats, period: float, axis: TimeAxis, remarks: Remarks) -> Floats:
    """The start of the period that each tick falls in.

    If the sensors report in one burst per period, each burst is kept whole. Otherwise periods start on the
    clock (on the hour, say), or in the nearest quiet stretch before it if readings crowd there.
    """
    if axis.kind in ("round", "row"):
        raise RecordingError(f"--period and --hold need times, but {axis} counts rounds; pass --time-column")
    if not axis.in_seconds:
        remarks.note(f"{axis} has no unit, and was taken to be in seconds.")
    if np.abs(ticks).max() / period > 2**52:
        raise RecordingError(f"--period {period:g} is finer than these times can tell; give a longer one")
    cycles = np.round(ticks / period, 6)
    counts = np.bincount((cycles % 1 * _PHASES).astype(int) % _PHASES, minlength=_PHASES)
    # The readings within a sixteenth of a period of each possible start, going back from the clock's.
    near = sum(np.roll(counts, shift) for shift in range(-2, 4))
    crowding = np.asarray(near)[-np.arange(_PHASES)]
    back = int(crowding.argmin()) if crowding.min() < 0.02 * len(ticks) else 0
    phase, scatter = find_phase(ticks, period)
    opposite = int((0.5 - phase / period) * _PHASES) % _PHASES
    if scatter < 0.2 * period and crowding[opposite] < 0.02 * len(ticks):
        back = opposite
    return np.floor(cycles + back / _PHASES) * period


def undo_clock_change(
    ticks: Floats, sensors: Integers, values: Floats, table: CellTable, remarks: Remarks
) -> Floats:
    """Shift local times by an hour from the end of summer time on, so that the repeated hour is kept.

    `values` has one number per row. It tells a second pass through the hour from rows that were copied.
    """
    keys = pair_keys(ticks, sensors)
    again = np.flatnonzero(is_repeat(keys))
    if not again.size or (typical_step(ticks) or DAY) > _HOUR:
        return ticks
    moments = pd.DatetimeIndex(ticks[again].astype("datetime64[s]"))
    night = (moments.day_of_week == 6) & moments.month.isin([3, 4, 9, 10, 11]) & moments.hour.isin([1, 2, 3])
    steady = ticks.copy()
    for day in np.unique(ticks[again[night]] // DAY):
        twice = again[ticks[again] // DAY == day]
        start, end = ticks[twice].min(), ticks[twice].max()
        hour = np.flatnonzero((ticks >= start) & (ticks <= end))
        copies = pd.DataFrame({"key": keys[hour], "value": values[hour]}).duplicated().sum()
        whole_hour = end - start + (typical_step(ticks) or 0) >= 0.75 * _HOUR
        if end - start < _HOUR and whole_hour and copies < len(twice):
            steady[ticks > end] += _HOUR
            steady[twice] += _HOUR
            remarks.note(
                f"The clock went back an hour at {table.place(int(twice[0]))}; "
                "both passes through that hour were kept, in order."
            )
    return steady


def report_rounds(
    ticks: Floats, axis: TimeAxis, period: float | None, places: CellTable, remarks: Remarks
) -> float | None:
    """Say what the sorted ticks of the rounds show, and return their period in seconds if they have one."""
    steps = np.diff(ticks)
    if (step := period or find_period(np.round(ticks, 6) if axis.in_seconds else ticks)) is None:
        if axis.in_seconds and (step := typical_step(ticks)):
            remarks.note(
                f"The times are uneven, about {duration(float(f'{step:.3g}'))} apart (see --period)."
            )
        return None
    if not period and np.mean(np.abs(steps - step * np.rint(steps / step)) > 1e-4 * step) > 0.4:
        step = float(f"{step:.3g}")  # times that jitter do not tell more digits
    months = round(step / MONTH)
    if not period and axis.has_dates and months and np.ptp(steps) and abs(step - months * MONTH) < 1.5 * DAY:
        step = float(months * MONTH)
    gaps = np.flatnonzero(steps > 1.5 * step)
    if gaps.size:
        longest = int(gaps[steps[gaps].argmax()])
        size = duration(round(steps[longest], 3)) if axis.in_seconds else f"{steps[longest]:g}"
        spring = axis.kind == "local" and steps[longest] == step + _HOUR and ticks[longest] % DAY < 3 * _HOUR
        absent = np.rint(steps[gaps] / step - 1).sum()
        remarks.note(
            f"Closed up {counted(len(gaps), 'gap')} of {counted(absent, 'round')} in all, which no "
            f"{places.unit} has; the longest step, {size}, leads to {places.place(longest + 1)}"
            + (", and may be a clock change." if spring else ".")
        )
    return step if axis.in_seconds or period else None


def _span(ticks: Floats, axis: TimeAxis) -> str:
    """The first and last tick, for a message."""
    ends = present(ticks).min(), present(ticks).max()
    if axis.has_dates and max(map(abs, ends)) < 2e11:
        zone = " UTC" if axis.kind == "steady" else ""
        first, last = (str(np.datetime64(int(end), "s")).replace("T", " ") for end in ends)
        return f"from {first} to {last}{zone}".replace(" 00:00:00", "")
    if axis.in_seconds:
        return f"over {duration(round(ends[1] - ends[0], 3))}"
    return f"from {ends[0]:.12g} to {ends[1]:.12g}"


def report_axes(chosen: TimeAxis | None, axes: Sequence[TimeAxis], remarks: Remarks) -> None:
    """Say which axis was used, and which others were left out."""
    if chosen and not np.isnan(chosen.ticks).all():
        if chosen.kind == "row":
            remarks.note(f"Rows are numbered or labelled by {chosen}.")
        else:
            what = "Rounds" if chosen.kind == "round" else "Times"
            remarks.note(f"{what} are in {chosen}, {_span(chosen.ticks, chosen)}.")
        if chosen.doubt:
            remarks.warn(chosen.doubt)
    if others := [axis for axis in axes if axis is not chosen]:
        remarks.note(f"Left out as other times or counters: {listed(map(str, others))}.")
    for axis in axes:
        weak = axis.kind == "elapsed" or (axis.kind == "row" and len(axis.ticks) < CONVINCING_ROWS)
        if axis.guessed and (weak or axis.columns[0].name):  # it may be a sensor after all
            remarks.warn(
                f"{axis} moves like a clock or a counter, and was left out. "
                f"If it is a sensor, pass --keep {axis.columns[0].flag}."
            )
    for axis in others:
        comparable = chosen and chosen.in_seconds and axis.kind == chosen.kind
        if chosen and comparable and min(len(np.unique(axis.ticks - t)) for t in (chosen.ticks, 0)) > 20:
            remarks.warn(f"{axis} holds other times than {chosen}; each row was still read as one time.")
