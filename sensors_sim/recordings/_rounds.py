"""From the ticks of a clock to rounds: order, clock changes, periods and gaps."""

import numpy as np
import pandas as pd

from ._clocks import Clock
from ._dates import DAY
from ._options import Account
from ._phrases import MONTH, counted, duration
from ._recording import RecordingError
from ._series import present, regularity, steadiness, typical_step
from ._table import Floats, Integers, Mask, Table

LAST_COUNTS = (2**8 - 1, 2**16 - 1)  # of a packet's sequence number
_HOUR = 3600.0
_PHASES = 48


def pair_keys(ticks: Floats, sensors: Integers) -> Integers:
    """One integer for each distinct (tick, sensor)."""
    keys: Integers = pd.factorize(ticks)[0].astype(np.int64) * (int(sensors.max()) + 2) + sensors
    return keys


def is_repeat(keys: Integers) -> Mask:
    return pd.Index(keys).duplicated()


def past_midnights(ticks: Floats, runs: Integers) -> Floats:
    """Times of day that go on counting after midnight, within each run of rows."""
    if steadiness(ticks) < 0.65:  # shuffled, so a step back says nothing of the day
        return ticks
    back = (np.diff(ticks, prepend=ticks[0]) < -DAY / 2) & (np.diff(runs, prepend=runs[0]) == 0)
    return ticks + DAY * np.asarray(pd.Series(back).groupby(runs).cumsum(), np.float64)


def past_overflows(ticks: Floats, runs: Integers, clock: Clock, account: Account) -> Floats:
    """Sequence numbers that go on counting where they start again at 0, within each run of rows."""
    cycle = int(ticks.max()) + 1
    steps = np.diff(ticks, prepend=ticks[0]) * (np.diff(runs, prepend=runs[0]) == 0)
    # A packet from before the overflow may arrive after it, and then the step is forward.
    jumps = -np.sign(steps) * (np.abs(steps) > 0.9 * cycle)
    shuffled = np.mean(np.abs(steps) > 0.1 * cycle) > 0.1
    if shuffled or not jumps.any():
        return ticks
    account.note(f"{clock} overflows at {cycle:,}; the rounds were counted on.")
    return ticks + cycle * np.asarray(pd.Series(jumps).groupby(runs).cumsum(), np.float64)


def snap(ticks: Floats, period: float, clock: Clock, account: Account) -> Floats:
    """The start of the period that each tick falls in.

    Periods start on the clock (on the hour, say) unless that would split the bursts in which sensors
    report; then they start in the nearest quiet stretch before it.
    """
    if clock.kind in ("round", "row"):
        raise RecordingError(
            f"--period needs times, but {clock} counts rounds; pass --time-column, or drop --period"
        )
    if not clock.in_seconds:
        account.note(f"{clock} has no unit, and was taken to be in seconds.")
    if np.abs(ticks).max() / period > 2**52:
        raise RecordingError(f"--period {period:g} is finer than these times can tell; give a longer one")
    cycles = np.round(ticks / period, 6)
    counts = np.bincount((cycles % 1 * _PHASES).astype(int) % _PHASES, minlength=_PHASES)
    # The readings within a sixteenth of a period of each possible start, going back from the clock's.
    near = sum(np.roll(counts, shift) for shift in range(-2, 4))
    crowding = np.asarray(near)[-np.arange(_PHASES)]
    back = int(crowding.argmin()) if crowding.min() < 0.02 * len(ticks) else 0
    return np.floor(cycles + back / _PHASES) * period


def undo_clock_change(
    ticks: Floats, sensors: Integers, values: Floats, table: Table, account: Account
) -> Floats:
    """Local times made steady where an hour of a night in autumn comes twice, with other readings.

    `values` holds one number for each row, which is equal in rows that are copies.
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
            account.note(
                f"The clock went back an hour at {table.place(int(twice[0]))}; "
                "both passes through that hour were kept, in order."
            )
    return steady


def describe(
    ticks: Floats, clock: Clock, period: float | None, lines: Integers, unit: str, account: Account
) -> float | None:
    """Say what the sorted ticks of the rounds show, and return their period in seconds if they have one."""
    step = period or typical_step(np.round(ticks, 6) if clock.in_seconds else ticks)
    if step is None:
        return None
    if not period and regularity(ticks, 0.12) < 0.6:
        if clock.in_seconds:
            account.note(
                f"The times are uneven, typically {duration(float(f'{step:.3g}'))} apart (see --period)."
            )
        return None
    if not period and regularity(ticks, 1e-4) < 0.6:
        step = float(f"{step:.3g}")
    if not period and clock.has_dates and (months := round(step / MONTH)) and regularity(ticks, 1e-4) < 1:
        step = float(months * MONTH) if abs(step - months * MONTH) < 1.5 * DAY else step
    steps = np.diff(ticks)
    gaps = np.flatnonzero(steps > 1.5 * step)
    if gaps.size:
        longest = int(gaps[steps[gaps].argmax()])
        size = duration(round(steps[longest], 3)) if clock.in_seconds else f"{steps[longest]:g}"
        spring = clock.kind == "local" and steps[longest] == step + _HOUR and ticks[longest] % DAY < 3 * _HOUR
        absent = np.rint(steps[gaps] / step - 1).sum()
        account.note(
            f"Closed up {counted(len(gaps), 'gap')} of {counted(absent, 'round')} "
            f"in all, which no {unit} has; the longest step, {size}, leads to {unit} {lines[longest + 1]}"
            + (", and may be a clock change." if spring else ".")
        )
    return step if clock.in_seconds or period else None


def span(ticks: Floats, clock: Clock) -> str:
    """The first and last tick, for a message."""
    ends = present(ticks).min(), present(ticks).max()
    if clock.has_dates and max(map(abs, ends)) < 2e11:
        zone = " UTC" if clock.kind == "steady" else ""
        first, last = (
            str(np.datetime64(int(end), "s")).replace("T", " ").removesuffix(" 00:00:00") for end in ends
        )
        return f"from {first} to {last}{zone}"
    return (
        f"over {duration(round(ends[1] - ends[0], 3))}"
        if clock.in_seconds
        else f"from {ends[0]:.12g} to {ends[1]:.12g}"
    )
