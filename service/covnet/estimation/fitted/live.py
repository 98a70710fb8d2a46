"""Filling in the latest rounds with the parameters that were learnt last. Nothing is learnt here.

A Kalman filter forgets where it started within a few of each sensor's readings. So the filter keeps no state
between calls: it runs over a short stretch before the rounds that are asked for. The result then does not
depend on the order in which readings arrived, and a network that nobody watches costs nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .last_round import describe
from .learning import TOO_FEW
from .parameters import FieldParameters
from .sample import Completion, Indices, gaps_are_whole_rounds, ratio
from .window import Window

_Z95 = 1.96
_GAPS = 6  # Typical gaps between a sensor's readings. A reading farther off adds nothing to a round.
_READINGS = 200  # The filter also covers this many readings, by which a restless spell is noticed,
_MOST_ROUNDS = 128  # but no more rounds than this, besides each sensor's last reading before them.
_NARROWEST = 0.5  # Calm readings shrink the sd no further than this, since the gaps may hide a jump.
_OPTIMISM = 0.015  # The model has learnt from the readings that judge it, so its squared error is raised.


class FilledRound(NamedTuple):
    """Each array has shape (n,). `Fit` describes them."""

    value: Floats
    sd: Floats
    surprise: Floats


def rows_needed(rounds: NDArray[np.int64], readings: Floats, start: int, stop: int) -> Indices:
    """Return the rows that bear on those from start to stop. `readings` is (rounds, n), NaN for none."""
    window = _window(rounds, readings)
    per_round = max(window.seen.sum() / len(rounds), 1 / _MOST_ROUNDS)
    margin = max(_GAPS * window.seen.any(axis=0).sum(), _READINGS) / per_round
    return window.around(start, stop, int(min(margin, _MOST_ROUNDS)))


def fill_last_round(
    parameters: FieldParameters | None, rounds: NDArray[np.int64], readings: Floats
) -> FilledRound:
    """Filter the rounds, and return the last one's values, their sd, and each reading's surprise."""
    window = _window(rounds, readings)
    values, deviations = _nearest(window)
    plain = FilledRound(values[-1], deviations[-1], _surprise_at_change(window))
    if not (parameters := _usable(parameters, readings)):
        return plain
    value, sd, surprise = describe(window, parameters, parameters.complete(window, np.zeros(len(window))))
    unknown = np.isnan(sd) | (parameters.scaling.scale == 0)
    return FilledRound(
        *(np.where(unknown & ~np.isnan(a), a, b) for a, b in zip(plain, (value, sd, surprise), strict=True))
    )


def fill_rounds(
    parameters: FieldParameters | None, rounds: NDArray[np.int64], readings: Floats
) -> tuple[Floats, Floats]:
    """Smooth the rounds, and return their values and sd, both (rounds, n)."""
    nearest, deviations = _nearest(window := _window(rounds, readings))
    if not (parameters := _usable(parameters, readings)):
        return nearest, deviations
    values, sd = parameters.smooth(rounds, readings)
    # These rounds may be more restless than those that calibrated the model. Each reading's residual against
    # all the others tells. The calibration never left out whole rounds, so for such gaps it may fall too.
    done = parameters.complete(window, np.zeros(len(window)))
    scores = done.residuals[done.variances > 0] / np.sqrt(done.variances[done.variances > 0])
    if len(scores) >= _READINGS:
        factor = np.quantile(np.abs(scores), 0.95) / _Z95 / parameters.calibration
        sd *= max(factor, _NARROWEST if window.together.any() else 1)
        values = _towards_lines(values, window, done)
    unknown = (np.isnan(sd) | (parameters.scaling.scale == 0)) & ~np.isnan(nearest)
    return np.where(unknown, nearest, values), np.where(unknown, deviations, sd)


def _towards_lines(values: Floats, window: Window, done: Completion) -> Floats:
    """Combine the smoothed values with straight lines between the readings, by how well each predicts them.

    Where the other sensors add little, a line is nearly the best that can be done, and has no parameters
    to get wrong. This is Bates and Granger's combination of two forecasts, with one weight for all sensors.
    """
    modelled = done.variances > 0
    sensor, row = np.nonzero(modelled.T)
    readings, steps = window.values[row, sensor], np.diff(window.numbers[row]).astype(np.float64)
    # Each reading that has a neighbour on both sides is left out in turn, and predicted in both ways.
    inner = sensor[2:] == sensor[:-2]
    line = readings[:-2] + (readings[2:] - readings[:-2]) * ratio(steps[:-1], steps[:-1] + steps[1:])
    of_line, of_model = (readings[1:-1] - line)[inner], done.residuals[row, sensor][1:-1][inner]
    # Each sensor counts in units of its own errors, so that a faulty one cannot decide for the others.
    sensor = sensor[1:-1][inner]
    counts, squares = (np.bincount(sensor, w).astype(np.float64) for w in (None, of_line**2 + of_model**2))
    weights = ratio(counts, squares)[sensor]
    if not (apart := weights @ (of_model - of_line) ** 2):
        return values
    doubt = np.clip(weights @ (of_model * ((1 + _OPTIMISM) * of_model - of_line)) / apart, 0, 1)

    before, after, _, distance = window.neighbours()
    sensors, start, stop = np.arange(values.shape[1]), window.numbers[before], window.numbers[after]
    first, last = window.values[before, sensors], window.values[after, sensors]
    lines = first + (last - first) * ratio(1.0 * (window.numbers[:, None] - start), stop - start)
    # The readings say nothing of a gap that is much longer than the usual one, so the model keeps that.
    pull = doubt * np.minimum(np.median(steps[1:][inner]) / np.maximum(distance, 1), 1) ** 2
    return np.where(
        modelled[before, sensors] & modelled[after, sensors], values + pull * (lines - values), values
    )


def _window(rounds: NDArray[np.int64], readings: Floats) -> Window:
    """Return the readings as a window. If most gaps are whole rounds, they count as drawn on a shared coin.

    A reading is then compared with what the other rounds predict for it, as that is all that a gap has.
    """
    seen = np.isfinite(readings)
    return replace(Window.of_batch(0, readings, 1.0 * seen, gaps_are_whole_rounds(seen)), numbers=rounds)


def _usable(parameters: FieldParameters | None, readings: Floats) -> FieldParameters | None:
    """Return the parameters for as many sensors as there are now, or None if they hold no model yet."""
    if parameters is None or parameters.shortfall == TOO_FEW or not len(parameters.scaling.modelled):
        return None
    added = readings.shape[1] - len(parameters.scaling.scale)
    return None if added < 0 else parameters.with_sensors(added) if added else parameters


def _steps(window: Window) -> tuple[Floats, Floats, Floats]:
    """Return each sensor's number of steps between readings, their mean square, and their mean length."""
    sensor, row = np.nonzero(window.seen.T)
    within, n = np.diff(sensor) == 0, window.seen.shape[1]
    change, length = np.diff(window.values[row, sensor])[within], np.diff(window.numbers[row])[within]
    count, squares, lengths = (
        np.bincount(sensor[1:][within], w, n).astype(np.float64) for w in (None, change**2, length)
    )
    return count, ratio(squares, count, np.nan), ratio(lengths, count, np.nan)


def _student(count: Floats) -> Floats:
    """Return the ratio of the 97.5% points of Student's t and of the normal, to within a few per cent."""
    return 1 + ratio(1.25 * count**2 + 4.25, count**3, np.nan)


def _nearest(window: Window) -> tuple[Floats, Floats]:
    """Without a model, return each cell's nearest reading and the sd of its error.

    The sensor is taken to wander as a random walk does, at the pace of the steps between its readings. It
    may as well be noise, so the sd is never less than one step. It is NaN until there are two readings.
    """
    _, _, rows, distance = window.neighbours()
    values = np.take_along_axis(window.values, rows.clip(max=len(window) - 1), axis=0)
    count, square, length = _steps(window)
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(square * np.maximum(distance / length, 1)) * _student(count)
    return np.where(np.isfinite(distance), values, np.nan), np.where(window.seen, 0.0, sd)


def _surprise_at_change(window: Window) -> Floats:
    """Without a model, return each reading's z-score in the last round against its sensor's earlier ones."""
    earlier = replace(window, weights=window.weights * (np.arange(len(window)) < len(window) - 1)[:, None])
    values, sd = _nearest(earlier)
    score = ratio(window.values[-1] - values[-1], sd[-1], np.nan)
    return np.where(window.seen[-1], score, np.nan)
