"""Checks for quantities that wrap round and for times that jitter. The service and the reader share them."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The lowest value and the period of an angle: in degrees or radians, from zero or centred on it.
_CIRCLES = ((0.0, 360.0), (-180.0, 360.0), (0.0, math.tau), (-math.pi, math.tau))
_FEWEST_READINGS = 12
_MOST_PERIODS_IN_A_STEP = 12  # a longer silence says little, since a small error in the period adds up


def wrap_periods(readings: ArrayLike) -> NDArray[np.float64]:
    """For each sensor, the period at which its readings wrap round (360 or 2π), or NaN if they do not.

    `readings` has shape (rounds, sensors) and is in time order, with NaN for gaps. A few dozen readings,
    drawn at random from the rounds, are enough. A direction that never passes the end of its scale is not
    reported, because its covariance is sound.

    >>> north = [350, 355, 0, 10, 5, 355, 345, 350, 5, 15, 10, 0]
    >>> wrap_periods(np.column_stack([north, np.add(north, 180) % 360]))
    array([360.,  nan])
    """
    values = np.asarray(readings, np.float64)
    lowest = np.fmin.reduce(values, axis=0, initial=np.inf)
    highest = np.fmax.reduce(values, axis=0, initial=-np.inf)
    periods = np.full(values.shape[1], np.nan)
    for start, period in _CIRCLES:
        # Few sensors stay within a circle's range and also come near both of its ends. The small
        # allowance is for π rounded up.
        margins = np.array([lowest - start, start + period - highest]) / period
        for sensor in np.flatnonzero(((margins > -1e-3) & (margins < 0.15)).all(axis=0)):
            column = values[:, sensor]
            if _crosses_the_seam((column[~np.isnan(column)] - start) / period):
                periods[sensor] = period
    return periods


def _crosses_the_seam(turns: NDArray[np.float64]) -> bool:
    """Whether readings, scaled to run from 0 to 1, move as if 0 and 1 were the same point."""
    distinct, counts = np.unique(turns, return_counts=True)
    low, high = distinct[distinct < 0.25], distinct[distinct > 0.75]
    if len(turns) < _FEWEST_READINGS or min(len(low), len(high)) < 2:
        return False
    if counts.max() > 0.7 * len(turns):  # a rain gauge rests at 0, and jumps from there to any value
        return False
    # A load that switches between 0 and 340 W also jumps from end to end, but it leaves a hole at the seam.
    # The readings of an angle lie about as densely there as on either side. Vanes have a dead band of 2%.
    spacing = min(np.ptp(low) / (len(low) - 1), np.ptp(high) / (len(high) - 1))
    if low[0] + 1 - high[-1] > max(6 * spacing, min(0.02, np.ptp(low), np.ptp(high))):
        return False
    # Steps must be much shorter round the circle than along the line. For uniform noise the ratio of their
    # squares is 2, so a short series has to exceed that clearly. A long one that fills the range need not.
    steps = np.abs(np.diff(turns))
    along, around = np.sum(steps**2), np.sum(np.minimum(steps, 1 - steps) ** 2)
    return bool(along > (1.3 + 16 / math.sqrt(len(steps))) * around)


def steps_between(times: ArrayLike, sensors: NDArray[Any] | None = None) -> NDArray[np.float64]:
    """The intervals between each sensor's successive distinct times. `sensors` labels each time."""
    times = np.asarray(times, np.float64)
    if sensors is None:
        steps = np.diff(np.sort(times))
    else:
        order = np.lexsort((times, sensors))
        steps = np.diff(times[order])[sensors[order][1:] == sensors[order][:-1]]
    return steps[steps > 0]


def find_period(times: ArrayLike, sensors: NDArray[Any] | None = None) -> float | None:
    """The period of the timer behind these times, or None if they follow no timer.

    The times may jitter, have gaps and come in any order. If `sensors` labels each time, then each sensor
    may have a phase of its own. The period is the total of the steps over the number of periods that they
    span, so the jitter of all but the first and last time cancels. It is rounded as far as its error allows.

    >>> find_period([0, 9, 20, 29, 38, 50, 69, 80])
    10.0
    """
    times = np.asarray(times, np.float64)
    steps = steps_between(times, sensors)
    # Where many readings are missing, the median step spans several periods, so shorter ones are tried too.
    for period in np.quantile(steps, [0.5, 0.25, 0.1], method="lower") if steps.size else ():
        for _ in range(3):
            near = steps[steps < (_MOST_PERIODS_IN_A_STEP + 0.5) * period]
            counts = np.rint(near / period)
            punctual = (counts > 0) & (np.abs(near / period - counts) <= 0.25)
            period = near[punctual].sum() / counts[punctual].sum() if punctual.any() else period
        # Of random steps, half lie within a quarter of a period of a multiple.
        if punctual.mean() >= 0.8 and 2 * len(near) >= len(steps):
            jitter = np.std((near - counts * period)[punctual])
            runs = len(steps) - punctual.sum() + (1 if sensors is None else len(np.unique(sensors)))
            error = 3 * jitter * math.sqrt(runs) / counts[punctual].sum()
            # A timer set to 60 s may run at 60.005 s. That is not worth telling unless the drift adds up.
            drift = min(0.1 * period**2 / (np.nanmax(times) - np.nanmin(times)), period / 1000, jitter)
            return _roundest(float(period), max(error, drift))
    return None


def _roundest(seconds: float, error: float) -> float:
    """The number of whole hours, whole minutes or fewest digits that is within `error` of `seconds`."""
    digits = [float(f"{seconds:.{count}g}") for count in range(1, 10)]
    choices = [unit * round(seconds / unit) for unit in (3600.0, 60.0)] + digits
    return next((c for c in choices if abs(c - seconds) <= min(error, 0.05 * seconds)), digits[-1])


def find_phase(times: ArrayLike, period: float) -> tuple[float, float]:
    """Where in the period the times gather, from −period/2 to period/2, and how widely they scatter there.

    These are the circular mean and the root mean square distance from it, both in the unit of the times.
    Times that gather nowhere scatter by about 0.29 of the period. Where the phase is within two or three
    scatters of zero, rounding down puts readings into the wrong rounds, and rounding to nearest does not.

    >>> np.round(find_phase([9, 20, 29, 40], 10), 2)
    array([-0.5,  0.5])
    """
    turns = np.asarray(times, np.float64) % period / period
    phase = float(np.angle(np.exp(1j * math.tau * turns).sum())) / math.tau
    return phase * period, period * math.sqrt(np.mean(((turns - phase + 0.5) % 1 - 0.5) ** 2))
