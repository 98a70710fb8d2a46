"""The last round: what the silent sensors would have read, and how odd the readings are."""

import numpy as np

from ..arrays import Floats
from .learning import Learnt
from .sample import Completion, Flags, ratio
from .window import Window

_Z95 = 1.959964  # 95% of a normal distribution lies within so many standard deviations.
_HORIZONS = 200, 2000  # Counts of the latest held-out readings: a restless spell, and the long run.
_PRIOR_READINGS = 20  # A 95% quantile of fewer readings than this says little.
_SUSPECT = 4.0  # A healthy reading's z-score passes this once in 16,000 times, if the model is right.
_MAX_SUSPECTS = 8  # More in one round are a real event, and not faults.
_RECENT = 4  # A fault is looked for in the last quarter of the window.
_UNLEARNING = 4  # Steps of EM on the rounds before that quarter, in which the factors forget the fault.


def describe(window: Window, learnt: Learnt, done: Completion) -> tuple[Floats, Floats, Floats]:
    """Return the last round's values, their sd and the surprises; NaN where the window cannot tell."""
    sample, scaling = learnt.sample, learnt.scaling
    last, held_out = (sample.values[-1], sample.seen[-1]), sample.seen[sample.held_out]
    mean, covariance = done.forecast
    covariance = covariance * calibration(learnt.chosen.surprises[held_out]) ** 2
    filled, deviations = fill(mean, covariance, *last)
    scores = surprise(mean, covariance, *last)
    if learnt.factors.rank:
        scores = with_lasting_faults(scores, _surprise_in_space(learnt, done))

    readings, seen = scaling.readings[scaling.varying], window.weights[-1] > 0
    # A mean and a variance taken from few readings are themselves uncertain, as in Student's t.
    doubt = np.sqrt((readings + 1) / np.maximum(readings - 3, 0.1))
    sd, surprises = np.where(scaling.readings > 1, 0.0, np.nan), np.zeros(len(seen))
    sd[scaling.varying], surprises[scaling.varying] = deviations * scaling.scale * doubt, scores / doubt
    value = np.where(scaling.readings, scaling.values(filled), np.nan)
    return np.where(seen, window.values[-1], value), np.where(seen, 0, sd), np.where(seen, surprises, np.nan)


def _surprise_in_space(learnt: Learnt, done: Completion) -> Floats:
    """Return the last round's z-scores against the other sensors alone."""
    sample, rounds = learnt.sample, len(done.filled)
    cut = rounds - rounds // _RECENT
    if learnt.temporal:
        # In a drifting field the other sensors tell the time, so factors can learn to predict a fault.
        factors = learnt.factors.improved(sample, sample.fade * (np.arange(rounds) < cut), _UNLEARNING)
        moments, record = factors.moments, factors.surprises(sample)
    else:
        moments, record = done.forecast, ratio(done.residuals, np.sqrt(done.variances))
    return against_record(surprise(*moments, sample.values[-1], sample.seen[-1]), record, sample.seen, cut)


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


def against_record(scores: Floats, record: Floats, seen: Flags, cut: int) -> Floats:
    """Restate the last round's z-scores by each sensor's earlier ones, from before any recent fault.

    A model that has learnt from a fault takes its sensor for a noisy one. If most sensors have left their
    record, it is the field that changed, and the scores shrink accordingly.

    Args:
        record: (rounds, n), the z-scores of the whole window, and 0 where `seen` is False.
        cut: the number of rounds that count as earlier.
    """
    counts, recent = seen[:cut].sum(axis=0), seen[cut:].sum(axis=0)
    centre = record[:cut].sum(axis=0) / (counts + 1)
    squares = (record - centre) ** 2 * seen
    variances = (squares[:cut].sum(axis=0) + 1) / np.maximum(counts - 2, 1)
    change = max(float(np.median(ratio(squares[cut:].sum(axis=0), recent * variances, 1))), 1)
    restated: Floats = (scores - centre) / np.sqrt(variances * change)
    return np.where(counts >= _PRIOR_READINGS, restated, 0)


def with_lasting_faults(against_all: Floats, against_others: Floats) -> Floats:
    """Prefer the z-score that ignores the past where it is suspect and the larger.

    A sensor that has been wrong for a while agrees with its own past.
    """
    lasting = np.abs(against_others) > np.maximum(np.abs(against_all), _SUSPECT)
    return np.where(lasting, against_others, against_all)
