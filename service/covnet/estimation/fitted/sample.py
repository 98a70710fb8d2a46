"""The readings as the models take them, and what a model returns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats

Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
_Model = TypeVar("_Model", covariant=True)

LEAST_VARIANCE = 1e-8  # No noise is a smaller share of its sensor's variance, so every inverse exists.
_HELD_OUT = 5  # One run of rounds in five is held out, as in five-fold cross-validation.
_LEAST_THINNED = 16  # Rounds. Fewer would save next to nothing.
_LONGEST_RUN = 16  # Rounds. Longer runs would be too few to represent the window.


@dataclass(frozen=True)
class ScaledReadings:
    """Rounds of the sensors that vary, each sensor at mean 0 and variance 1.

    Attributes:
        values: (rounds, n), 0 where silent.
        weights: (rounds, n), 1/p, and 0 where silent.
        steps: (rounds,), how far each round is from the one before.
        fade: (rounds,), how much each round counts in learning.
        together: (rounds, n), whether a reading was drawn on the shared coin.
    """

    values: Floats
    weights: Floats
    steps: Floats
    fade: Floats
    together: Flags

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
        values, weights = self.values[:, sensors], self.weights[:, sensors]
        return replace(self, values=values, weights=weights, together=self.together[:, sensors])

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
        residuals: (rounds, n), each reading less its prediction from all the others, or from the other
            rounds if its round has a reading on the shared coin; 0 where silent.
        variances: (rounds, n), the variance that the model gives each residual; 0 where silent.
        spread: (n, n), the weighted sum of the rounds' posterior covariances.
        expected: (n, n), what the model expects of the sum in the bias correction, off the diagonal.
        forecast: the last round's mean and covariance, given the rounds before it.
        surprises: (rounds, n), each reading's z-score against the past and the rest of its round.
        innovations: (rounds, n), the errors that those z-scores measure, or those against the past alone
            if the round has a reading on the shared coin; None from a model without time.
        groups: (n,), a label for each set of sensors that were filled in together; None if all were.
    """

    filled: Floats
    residuals: Floats
    variances: Floats
    spread: Floats
    expected: Floats
    forecast: tuple[Floats, Floats]
    surprises: Floats
    innovations: Floats | None = None
    groups: Indices | None = None


@dataclass(frozen=True)
class Candidate(Generic[_Model]):
    """A model, with its record on the rounds that it was not fitted to.

    Attributes:
        loss: see `ScaledReadings.loss`.
        surprises: (held-out rounds, n), each reading's z-score against the past and the rest of its round.
    """

    model: _Model
    loss: float
    surprises: Floats


def ratio(above: Floats, below: Floats | NDArray[np.intp], default: float = 0.0) -> Floats:
    """Return above / below, with the default where below is 0."""
    out = np.full(np.broadcast_shapes(above.shape, below.shape), float(default))
    np.divide(above, below, out=out, where=below != 0)
    return out


def gaps_are_whole_rounds(seen: Flags) -> bool:
    """Return whether most gaps lie in rounds without any reading, as on a shared coin or a shared timer."""
    gaps = ~seen[:, seen.any(axis=0)]
    return bool(2 * gaps[gaps.all(axis=1)].sum() > gaps.sum())


def pair_weights(excess: Floats, together: Flags) -> Floats:
    """Return the bias correction's q, (..., m, m), off the diagonal, for readings given as (..., m)."""
    rows, columns = excess[..., None], excess[..., None, :]
    return np.where(together[..., None] & together[..., None, :], -np.minimum(rows, columns), rows * columns)


def thinned(sample: ScaledReadings, weights: Floats, share: float) -> Floats:
    """Return weights of the same sum on only a share of the rounds, which are typical of them all.

    One round is drawn from each stratum of rounds that have about equally many readings.
    """
    count = max(int(share * np.count_nonzero(weights)), _LEAST_THINNED)
    if np.count_nonzero(weights) <= count:
        return weights
    order = np.argsort(sample.seen.sum(axis=1), kind="stable")
    total = np.cumsum(weights[order])
    places = (np.arange(count) + 1 - np.random.default_rng(0).random(count)) / count
    chosen = order[np.searchsorted(total, places * total[-1])]
    return np.bincount(chosen, minlength=len(weights)).astype(np.float64) * float(total[-1] / count)


def prefixed(**parts: Arrays) -> Arrays:
    """Return the arrays of several parts under one roof, each name led by its part's."""
    return {f"{prefix}_{name}": array for prefix, arrays in parts.items() for name, array in arrays.items()}


def part(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Arrays:
    """Return one of the parts that `prefixed` joined."""
    return {name[len(prefix) + 1 :]: arrays[name] for name in arrays if name.startswith(f"{prefix}_")}
