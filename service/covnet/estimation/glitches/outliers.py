"""Which readings are glitches: those far beyond the rest of their sensor's, which no neighbour explains.

A sensor's readings are ordered by their distance d from its median. A reading is a suspect if it lies above
a gap, d_{k+1} > F·d_k. The rule needs no distribution, and as it leaves the suspects out of the yardstick,
it works on a first batch and on many glitches at once. F grows where such a gap could be chance.
"""

import math

import numpy as np

from ..arrays import Floats
from .history import (
    DOUBTFUL,
    ORDINARY,
    OUTLIER,
    REAL,
    TAIL,
    Booleans,
    History,
    Integers,
    Recent,
    bounds,
    quantiles,
)
from .neighbours import Neighbours

_LEAST_GAP = 3.0  # about ten standard deviations, for normal readings
_TWIN_GAP = 5.0  # is enough whatever the tails, if a sensor that usually moves with this one did not
_TAIL_EXPONENT = 8.0  # under a Pareto tail of index 1/ξ, a new record is exp(8ξ) times the last once in e⁸
_HEAVIEST_TAIL = 0.65  # ξ; beyond 0.5 a quantity has no variance
_RESTING_GAP = 200.0  # a sensor that mostly rests at one value, as a rain gauge does, has shown little range
_LARGEST_GAP = 1e6
_SOUND_SHARE = 0.6  # of a sensor's readings, at least, lie below the gap
_ERROR_CODES = [-127, -999, -9999, 2**15 - 1, -(2**15), 2**16 - 1, 2**31 - 1, -(2**31), 2**32 - 1]
_FEWEST_FOR_CODES = 4
_STATE_VALUES = 3  # different ones at least, since a failed read gives the same value each time
_STATE_WIDTH = 0.25  # how far a second state's readings lie from its level, as a share of its distance
_STATE_RETURN = 3  # usual readings in a row, by which the sensor has come back from it
_STATE_CHANCE = 1e-3  # of so few runs, if the suspects fell at random

_PROBABLY, _SURELY = 0.02, 1e-4  # probabilities of a coincidence, under which an event counts as shared


def find_outliers(history: History, recent: Recent) -> dict[int, tuple[float, float]]:
    """Write the verdicts on the suspects into `recent`.

    Returns:
        For each sensor whose verdicts may have changed, the range of its other readings.
    """
    low, high = history.range
    lowest, highest = recent.range
    # No gap of `_LEAST_GAP` fits within one range of the settled readings, so most sensors end here.
    within = (lowest >= 2 * low - high) & (highest <= 2 * high - low)
    rows = np.flatnonzero(~within | (recent.gravest == OUTLIER))
    if not rows.size:
        return {}
    suspects = np.zeros(recent.values.shape, dtype=bool)
    suspects[rows] = _beyond_gap(history, recent, rows)
    changed = np.flatnonzero((suspects | (recent.verdicts == OUTLIER)).any(axis=1))
    if not changed.size:
        return {}
    recent.verdicts[(recent.verdicts == OUTLIER) & ~suspects] = ORDINARY
    neighbours = Neighbours(recent, *bounds(history.extremes, np.where(suspects, np.nan, recent.sound())))
    for sensor in changed.tolist():
        places = np.flatnonzero(suspects[sensor])
        in_state = _second_state(neighbours, sensor, places)
        recent.verdicts[sensor, places[in_state]], places = REAL, places[~in_state]
        verdicts = np.array([_verdict(history, neighbours, sensor, place) for place in places.tolist()])
        # Of many glitches, some will meet an event elsewhere. To learn from those would excuse the rest.
        distance = np.abs(recent.values[sensor, places] - recent.quartiles[1, sensor])
        nearest_outlier = distance[verdicts == OUTLIER].min(initial=np.inf)
        if 2 * np.count_nonzero(verdicts == OUTLIER) >= len(places):
            verdicts[(verdicts == REAL) & (_LEAST_GAP * distance > nearest_outlier)] = DOUBTFUL
        recent.verdicts[sensor, places] = verdicts
    return {sensor: (neighbours.low[sensor], neighbours.high[sensor]) for sensor in changed.tolist()}


def _second_state(neighbours: Neighbours, sensor: int, places: Integers) -> Booleans:
    """Return which suspects are a level that the sensor keeps going to and staying at, as a fridge's power.

    A shift does not come back, and glitches fall at random. So the k readings of a state, among n, come in
    fewer runs than chance would give: r runs have the probability C(k − 1, r − 1)·C(n − k + 1, r) / C(n, k).
    """
    recent, none = neighbours.recent, np.zeros(len(places), dtype=bool)
    if len(values := recent.values[sensor, places]) < _STATE_VALUES:
        return none
    level = np.median(values)
    alike: Booleans = np.abs(values - level) <= _STATE_WIDTH * abs(level - recent.quartiles[1, sensor])
    alike &= ~np.isin(values, _ERROR_CODES)
    # The unsuspected readings between each of the state's readings and the next.
    between = np.diff((places - np.arange(len(places)))[alike])
    if between.max(initial=0) < _STATE_RETURN or len(np.unique(values[alike])) < _STATE_VALUES:
        return none
    k, n, runs = int(alike.sum()), int(recent.end[sensor] - recent.start[sensor]), 1 + (between > 0).sum()
    ways = sum(math.comb(k - 1, r - 1) * math.comb(n - k + 1, r) for r in range(1, runs + 1))
    if ways / math.comb(n, k) >= _STATE_CHANCE:
        return none
    far = np.isin(np.arange(recent.values.shape[1]), places[alike])
    return none if neighbours.contradicted(sensor, far).any() else alike


def _verdict(history: History, neighbours: Neighbours, sensor: int, place: int) -> int:
    value, (was_low, was_high) = neighbours.recent.values[sensor, place], history.former[sensor]
    if value in _ERROR_CODES:  # several sensors on one bus can fail together
        return OUTLIER
    if 2 * was_low - was_high <= value <= 2 * was_high - was_low or neighbours.reach(sensor, value):
        return REAL
    chance = neighbours.coincidence(sensor, place)
    return REAL if chance < _SURELY else DOUBTFUL if chance < _PROBABLY else OUTLIER


def _beyond_gap(history: History, recent: Recent, rows: Integers) -> Booleans:
    """Return which of these sensors' recent readings lie above a gap."""
    values, verdicts = recent.values[rows], recent.verdicts[rows]
    centre = quantiles(np.sort(values), 0.5)[0]
    distance = np.abs(np.where(verdicts == DOUBTFUL, np.nan, values) - centre[:, None])
    settled = np.abs(history.extremes[rows] - centre[:, None])
    accepted = np.fmax(bounds(settled, np.where(verdicts == REAL, distance, np.nan))[1], 0)
    ordered = np.sort(np.hstack([settled, distance]))
    count = np.count_nonzero(ordered == ordered, axis=1)
    below, above = ordered[:, :-1], ordered[:, 1:]
    gaps = (above > _LEAST_GAP * below) & (below >= accepted[:, None])
    gaps &= np.arange(1, ordered.shape[1]) >= _SOUND_SHARE * count[:, None]
    suspects = np.zeros(values.shape, dtype=bool)
    if not gaps.any():
        return suspects
    neighbours = Neighbours(recent, *bounds(history.extremes, recent.sound()))
    for row, last in np.argwhere(gaps).tolist():
        rest = ordered[row, : last + 1]
        limit = _needed_gap(rest) * (rest[-1] or max(abs(centre[row]), 1))
        if above[row, last] > min(limit, neighbours.limit(rows[row], rest[-1])):
            suspects[row] |= distance[row] > rest[-1]
        elif len(rest) >= _FEWEST_FOR_CODES:
            far = distance[row] > rest[-1]
            suspects[row] |= far & np.isin(values[row], _ERROR_CODES)
            if above[row, last] > _TWIN_GAP * rest[-1] > 0:
                suspects[row] |= neighbours.contradicted(rows[row], far)
    return suspects


def _needed_gap(distances: Floats) -> float:
    """Return how many times the largest of these sorted distances a glitch must exceed."""
    moved = distances[distances > 0]
    if len(moved) < 2:
        return _LARGEST_GAP
    # k distances all fall F times short of the next with a probability of the order of F^−k.
    for_few = _LARGEST_GAP ** (1 / (len(moved) - 1))
    top = np.log(moved[-min(TAIL, len(moved) // 2 + 1) :])
    hill = float(top[1:].mean() - top[0])  # Hill's estimate of ξ
    for_tails = math.exp(_TAIL_EXPONENT * min(hill, _HEAVIEST_TAIL))
    return max(_LEAST_GAP, for_few, for_tails, _RESTING_GAP * (2 * len(moved) < len(distances)))
