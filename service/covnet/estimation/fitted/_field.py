"""The last round: what the silent sensors would have read, and how odd the readings are."""

import numpy as np

from ..arrays import Floats
from ._sample import Flags, ratio

_Z95 = 1.959964
_HORIZONS = 200, 2000  # the latest held-out readings: a restless spell, and the long run
_PRIOR_READINGS = 20  # how strongly the calibration leans to the model's own word
_SUSPECT = 4.0  # a z-score beyond which a reading is no witness for the others
_MAX_SUSPECTS = 8


def calibration(surprises: Floats) -> float:
    """Return the factor on a model's sd at which 95% intervals cover 95% of held-out readings.

    A restless spell widens them at once; a calm one, which may end with any round, does not narrow them.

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

    One wild reading would make its neighbours look wild too, so the worst are set aside in turn.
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
