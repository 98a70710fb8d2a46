"""When to ask whether a sensor wraps round, as a wind direction does. `wrap_periods` gives the answer."""

import math

import numpy as np

from ..arrays import Floats
from ..faults import wrap_periods
from .history import OUTLIER, STRETCH, WINDOW, History, Recent, bounds

_CROSSING = 0.75  # of the circle: the step of a direction that passes the end of its scale
_SLACK = 1.01  # for π rounded up


def find_directions(history: History, recent: Recent, known: Floats) -> Floats:
    """Return each sensor's period, or NaN. A `known` one stands until the readings leave its circle."""
    low, high = recent.range
    radians = (high - low > _CROSSING * math.tau) & (low < math.pi) & (high > 0)
    degrees = high - low > _CROSSING * 360
    # Readings that go beyond a circle do not lie on it, unless a glitch is to blame.
    on_circle = np.where(degrees, high - low <= _SLACK * 360, radians & (high - low <= _SLACK * math.tau))
    rows = np.flatnonzero(on_circle | ((radians | degrees) & (recent.gravest == OUTLIER)) | (known > 0))
    if not rows.size:
        return known
    values, periods = recent.values[rows], known.copy()
    # A glitch would hide that the other readings lie on a circle.
    values[(recent.verdicts[rows] == OUTLIER) & ~(np.abs(values) <= np.fmin(known[rows, None], 360))] = np.nan
    steps = np.fmax.reduce(np.abs(np.diff(values[:, WINDOW - STRETCH :])), axis=1)
    low, high = bounds(history.extremes[rows], values)
    circle = np.where(high - low <= _SLACK * math.tau, math.tau, 360)
    fits = (high - low <= _SLACK * circle) & (np.maximum(high, -2 * low) <= _SLACK * circle)
    asked = fits & np.isnan(known[rows]) & (steps > _CROSSING * circle)
    if asked.any():
        periods[rows[asked]] = wrap_periods(values[asked].T)
    periods[rows[~fits | (periods[rows] < circle)]] = np.nan
    return periods
