"""Learns both models from a window of readings, and keeps the one that predicts held-out rounds better."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .dynamics import learn_dynamics
from .factors import Factors, learn_factors
from .sample import Candidate, Indices, ScaledReadings, ratio
from .window import Window

# With less than this, the held-out fifth is too small to choose between models.
_LEAST_ROUNDS = 40
_LEAST_READINGS = 8  # of the average sensor, in the other four fifths
_EVIDENCE = 3.0  # Nats by which time must beat space alone, which is the cheaper model: odds of 20 to 1.


@dataclass(frozen=True)
class Scaling:
    """The way back to the sensors' own units from the models', in which each has mean 0 and variance 1.

    Attributes:
        readings: (n,), each sensor's number of readings.
        centre: (n,), each sensor's mean.
        varying: the positions of the sensors whose readings differ. The models cover only these.
        scale: the standard deviation of each of those.
    """

    readings: Indices
    centre: Floats
    varying: Indices
    scale: Floats

    def values(self, scaled: Floats) -> Floats:
        """Return a value for every sensor, in its own units."""
        values = self.centre.copy()
        values[self.varying] += scaled * self.scale
        return values

    def matrix(self, scaled: Floats) -> Floats:
        """Return a symmetric (n, n) matrix in the sensors' own units, with 0 for a constant sensor."""
        full = np.zeros((len(self.centre), len(self.centre)))
        full[np.ix_(self.varying, self.varying)] = (scaled + scaled.T) / 2 * np.outer(self.scale, self.scale)
        return full


@dataclass(frozen=True)
class Learnt:
    """What was learnt from a window.

    Attributes:
        factors: the model of space alone, whether or not it won.
        chosen: the model that won.
        temporal: whether that is the model of space and time.
        shortfall: None, or why the model is no more than each sensor's mean and variance.
    """

    scaling: Scaling
    sample: ScaledReadings
    factors: Factors
    chosen: Candidate
    temporal: bool
    shortfall: str | None


def learn(window: Window, fade: Floats) -> Learnt:
    """Learn from a window that has its oldest round first. `fade` is each round's weight."""
    scaling, sample = _standardised(window, fade)
    rounds, n = sample.values.shape
    enough = rounds >= _LEAST_ROUNDS and sample.training @ sample.seen.sum(axis=1) > _LEAST_READINGS * n
    dynamics = learn_dynamics(sample) if enough else None
    rival, none = dynamics.loss if dynamics else np.inf, Factors.none(n)
    factors, spatial = learn_factors(sample, rival) if enough else (none, none.judged(sample))
    chosen = dynamics if dynamics and dynamics.loss < spatial.loss - _EVIDENCE else spatial

    shortfall = None
    if not enough and (n or rounds < _LEAST_ROUNDS or not scaling.readings.any()):
        shortfall = f"too few readings: a model needs {_LEAST_ROUNDS} rounds, and 10 readings a sensor"
    elif not (factors.rank or chosen is dynamics):
        shortfall = "no structure found: neither other sensors nor the past clearly predict a reading"
    return Learnt(scaling, sample, factors, chosen, chosen is dynamics, shortfall)


def _standardised(window: Window, fade: Floats) -> tuple[Scaling, ScaledReadings]:
    """Scale a window that has its oldest round first. `fade` is each round's weight."""
    seen, weights = window.weights > 0, window.weights * fade[:, None]
    # Subtracting one of the readings first makes a constant sensor's deviations exactly 0.
    shift = window.values[seen.argmax(axis=0), np.arange(seen.shape[1])]
    offset = ratio((weights * (window.values - shift)).sum(axis=0), weights.sum(axis=0))
    deviations = (window.values - shift - offset) * seen
    scale = np.sqrt(ratio((weights * deviations**2).sum(axis=0), weights.sum(axis=0)))
    varying = np.flatnonzero(scale)
    steps = np.diff(window.numbers, prepend=window.numbers[0] - 1).astype(np.float64)
    sample = ScaledReadings(deviations[:, varying] / scale[varying], window.weights[:, varying], steps, fade)
    return Scaling(seen.sum(axis=0), shift + offset, varying, scale[varying]), sample
