"""The last round: what the silent sensors would have read, and how odd the readings are."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from .parameters import FieldParameters
from .sample import Completion, Flags, ScaledReadings, ratio
from .window import Window

_Z95 = 1.959964  # 95% of a normal distribution lies within so many standard deviations.
_Z50 = 0.67449  # And half of it within so many.
_HORIZONS = 200, 2000  # Counts of the latest held-out readings: a restless spell, and the long run.
_PRIOR_READINGS = 20  # A 95% quantile of fewer readings than this says little.
_FRESH_GAPS = 2  # Typical gaps between readings. An older last reading soon stops counting.
_SUSPECT = 4.0  # A healthy reading's z-score passes this once in 16,000 times, if the model is right.
_MAX_SUSPECTS = 8  # More in one round are a real event, and not faults.


def describe(window: Window, parameters: FieldParameters, done: Completion) -> tuple[Floats, Floats, Floats]:
    """Return the last round's values, their sd and the surprises; NaN where the window cannot tell."""
    scaling, seen = parameters.scaling, window.seen[-1]
    sample, sensors = scaling.scaled(window, window.kept), scaling.modelled
    filled, deviations = fill(*done.forecast, sample.values[-1], sample.seen[-1])
    if done.innovations is not None:
        filled = _towards_last_readings(filled, sample, done.innovations)
    # A restless spell since the model was learnt widens the intervals.
    restless = calibration(done.surprises[sample.seen][-_HORIZONS[0] :] / parameters.calibration)
    widening = max(restless, 1)
    (value,), (sd,) = parameters.in_own_units(window, filled[None], widening * deviations[None])

    # Suspect readings were kept from the model, but they are scored.
    left = window.values[-1] - scaling.baseline(window.numbers[-1:])[0]
    last = left[sensors] / scaling.scale[sensors], seen[sensors]
    # The median is used here, since a faulty sensor would raise the 95% quantile and so hide itself.
    typical = np.median(np.abs(done.surprises[sample.seen])) / _Z50 if sample.seen.any() else 1
    factors = max(typical / parameters.calibration, 1) * parameters.sd_factors[sensors]
    mean, covariance = done.forecast
    scores, surprises = surprise(mean, covariance * np.outer(factors, factors), *last), np.zeros(len(seen))
    if parameters.factors.rank:
        scores = with_lasting_faults(scores, _surprise_in_space(parameters, sample, *last))
    surprises[sensors] = scores
    return value, sd, np.where(seen, surprises, np.nan)


def _towards_last_readings(predicted: Floats, recent: ScaledReadings, innovations: Floats) -> Floats:
    """Keep only as much of each predicted move from a sensor's last reading as has lately come true.

    Where sensors mostly stand still and now and then jump alone, a Gaussian model passes each jump on to the
    neighbours. So the recent readings' moves are regressed on the moves that the filter predicted for them.
    This is Bates and Granger's combination of two forecasts, with one weight for all sensors.
    """
    sensor, row = np.nonzero(recent.seen.T)
    follows, times = np.diff(sensor) == 0, np.cumsum(recent.steps)
    moves = np.diff(recent.values[row, sensor])[follows]
    foreseen = moves - innovations[row, sensor][1:][follows]
    if np.count_nonzero(foreseen) < _PRIOR_READINGS:
        return predicted
    slope = foreseen @ moves / (foreseen @ foreseen)
    chance = np.mean((moves - slope * foreseen) ** 2) / (foreseen @ foreseen)  # the slope's variance
    doubt = min((1 - slope) ** 3 / ((1 - slope) ** 2 + chance), 1) if slope < 1 else 0
    last = len(times) - 1 - recent.seen[::-1].argmax(axis=0)
    fresh = _FRESH_GAPS * np.median(np.diff(times[row])[follows]) / np.maximum(times[-1] - times[last], 1)
    pull = doubt * np.minimum(fresh, 1) ** 2 * recent.seen.any(axis=0)
    return np.asarray(predicted + pull * (recent.values[last, np.arange(len(last))] - predicted))


def _surprise_in_space(
    parameters: FieldParameters, recent: ScaledReadings, values: Floats, seen: Flags
) -> Floats:
    """Return a round's z-scores against the other sensors alone, restated by each sensor's record.

    A model that has learnt from a fault takes its sensor for a noisy one, hence the record. If most sensors
    have left their record of late, even without the worst one, the field has changed, and the scores shrink.
    """
    factors, (centre, variances) = parameters.factors, parameters.record
    scores = ratio(surprise(*factors.moments, values, seen) - centre, np.sqrt(variances))
    others = replace(
        recent, weights=recent.weights * (np.arange(len(seen)) != np.nan_to_num(scores**2).argmax())
    )
    squares = ((factors.surprises(others) - centre) ** 2 * others.seen).sum(axis=0)
    change = np.median(ratio(squares, others.seen.sum(axis=0) * variances, 1))
    return np.asarray(scores / np.sqrt(np.maximum(change, 1)))


def calibration(surprises: Floats) -> float:
    """Return the factor on a model's sd at which 95% intervals cover 95% of held-out readings.

    A restless spell widens the intervals at once. A calm spell does not narrow them, as it may end soon.

    Args:
        surprises: those readings' z-scores, oldest first.
    """
    if not surprises.any():
        return 1.0
    factor = max(np.quantile(np.abs(surprises[-count:]), 0.95) for count in _HORIZONS) / _Z95
    return float(max(factor, 0.1) ** (len(surprises) / (len(surprises) + _PRIOR_READINGS)))


def fill(mean: Floats, covariance: Floats, values: Floats, seen: Flags) -> tuple[Floats, Floats]:
    """Return every sensor's mean and sd given the readings, under a Gaussian forecast of the round."""
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
    variances = covariance.diagonal() - (gain * covariance[seen]).sum(axis=0)
    return mean + (values - mean)[seen] @ gain, np.sqrt(np.maximum(variances, 0))


def surprise(mean: Floats, covariance: Floats, values: Floats, seen: Flags) -> Floats:
    """Return each reading's z-score against the forecast and the other readings; NaN where silent.

    One wild reading would make its neighbours look wild too, so a suspect reading is left out when the
    others are scored.
    """
    scores = np.full(len(mean), np.nan)
    sensors = np.flatnonzero(seen)
    precision = np.linalg.inv(covariance[np.ix_(sensors, sensors)])
    for _ in range(min(_MAX_SUSPECTS, len(sensors) - 1) + seen.any()):
        scores[sensors] = precision @ (values - mean)[sensors] / np.sqrt(precision.diagonal())
        worst = np.abs(scores[sensors]).argmax()
        if abs(scores[sensors[worst]]) < _SUSPECT:
            break
        rest = np.arange(len(sensors)) != worst
        column = precision[rest, worst]
        precision = precision[np.ix_(rest, rest)] - np.outer(column, column) / precision[worst, worst]
        sensors = sensors[rest]
    return scores


def sensor_record(scores: Floats, seen: Flags) -> Floats:
    """Return the mean and variance of each sensor's z-scores, (2, n). The variance is 0 if they are few."""
    counts = seen.sum(axis=0)
    centre = scores.sum(axis=0) / (counts + 1)
    variances = (((scores - centre) ** 2 * seen).sum(axis=0) + 1) / np.maximum(counts - 2, 1)
    return np.array([centre, variances * (counts >= _PRIOR_READINGS)])


def with_lasting_faults(against_all: Floats, against_others: Floats) -> Floats:
    """Prefer the z-score that ignores the past where it is suspect and the larger.

    A sensor that has been wrong for a while agrees with its own past.
    """
    lasting = np.abs(against_others) > np.maximum(np.abs(against_all), _SUSPECT)
    return np.where(lasting, against_others, against_all)
