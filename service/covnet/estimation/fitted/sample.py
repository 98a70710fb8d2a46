"""The readings as the models take them, and what a model returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats

Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

LEAST_VARIANCE = 1e-8  # No noise is a smaller share of its sensor's variance, so every inverse exists.
_HELD_OUT = 5  # One run of rounds in five is held out, as in five-fold cross-validation.
_LONGEST_RUN = 16  # Rounds. Longer runs would be too few to represent the window.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly and follow no cycle.


@dataclass(frozen=True)
class ScaledReadings:
    """Rounds of the sensors that vary, each sensor at mean 0 and variance 1.

    Attributes:
        values: (rounds, n), 0 where silent.
        weights: (rounds, n), 1/p, and 0 where silent.
        steps: (rounds,), how far each round is from the one before.
        fade: (rounds,), how much each round counts in learning.
    """

    values: Floats
    weights: Floats
    steps: Floats
    fade: Floats

    @cached_property
    def seen(self) -> Flags:
        return self.weights > 0

    @cached_property
    def excess(self) -> Floats:
        """How many silent rounds each reading stands for."""
        return np.maximum(self.weights - 1, 0)

    @cached_property
    def held_out(self) -> Flags:
        """The rounds that judge a model. They come in runs, as neighbours in time may be near copies."""
        rounds = len(self.values)
        run = min(max(rounds // (8 * _HELD_OUT), 1), _LONGEST_RUN)
        held_out: Flags = np.arange(rounds)[::-1] // run % _HELD_OUT == 0
        return held_out

    @property
    def training(self) -> Floats:
        """`fade`, less the held-out rounds."""
        return self.fade * ~self.held_out

    def of_sensors(self, sensors: Indices) -> "ScaledReadings":
        return replace(self, values=self.values[:, sensors], weights=self.weights[:, sensors])

    def loss(self, residuals: Floats) -> float:
        """Return the cost in nats of the held-out rounds' residuals, at the best scale for each sensor."""
        weights = self.seen[self.held_out] * self.fade[self.held_out, None]
        counts, squares = weights.sum(axis=0), (weights * residuals**2).sum(axis=0)
        return float(counts @ np.log(ratio(squares, counts) + LEAST_VARIANCE) / 2)


@dataclass(frozen=True)
class Completion:
    """What a model makes of a sample.

    Attributes:
        filled: (rounds, n), the readings, and the posterior mean where there was none.
        residuals: (rounds, n), each reading less its prediction from all the others; 0 where silent.
        variances: (rounds, n), the variance that the model gives each residual; 0 where silent.
        spread: (n, n), the weighted sum of the rounds' posterior covariances.
        overlap: (n, n), what the model expects of the weighted sum of z·zᵀ − filled·filledᵀ, where z is
            filled + excess·residuals. The diagonal is not used.
        forecast: the last round's mean and covariance, given the rounds before it.
        groups: (n,), a label for each set of sensors that were filled in together; None if all were.
    """

    filled: Floats
    residuals: Floats
    variances: Floats
    spread: Floats
    overlap: Floats
    forecast: tuple[Floats, Floats]
    groups: Indices | None = None


class GaussianModel(Protocol):
    """A Gaussian model of a sample."""

    def refined(self, sample: ScaledReadings) -> "GaussianModel":
        """Return the model after it has also learnt from the held-out rounds."""

    def complete(self, sample: ScaledReadings, counted: Floats) -> Completion:
        """Fill in the sample; `counted` is each round's weight in the sums."""


@dataclass(frozen=True)
class Candidate:
    """A model, with its record on the rounds that it was not fitted to.

    Attributes:
        loss: see `ScaledReadings.loss`.
        surprises: (held-out rounds, n), each reading's z-score against the past and the rest of its round.
    """

    model: GaussianModel
    loss: float
    surprises: Floats


def ratio(above: Floats, below: Floats, default: float = 0.0) -> Floats:
    """Return above / below, with the default where below is 0."""
    out = np.full(np.broadcast_shapes(above.shape, below.shape), float(default))
    np.divide(above, below, out=out, where=below != 0)
    return out


def thinned(weights: Floats, count: int) -> Floats:
    """Return weights of the same sum on at most `count` rounds, spread so as to follow no cycle."""
    if np.count_nonzero(weights) <= count:
        return weights
    total, strata = np.cumsum(weights), np.arange(count)
    share = float(total[-1]) / count
    chosen = np.searchsorted(total, (strata + (strata + 1) * _GOLDEN % 1) * share)
    return np.bincount(chosen, minlength=len(weights)).astype(np.float64) * share
