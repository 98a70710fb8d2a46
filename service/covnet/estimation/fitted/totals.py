"""Running sums over the rounds that are settled, which means that they will not be filled in again."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats
from .sample import Flags, Indices, ratio

_FORGOTTEN = 1e-60  # A weight that has faded below this counts as none, well before it would underflow.
_LEAST_TRUST = 0.5  # The correction's noise partly cancels the model's own, so this much of it always helps.
_NOISY = (
    0.5  # A sensor whose variance is this uncertain, as when it is rarely heard, gets half as much of it.
)
_MATRICES = "scatter", "correction", "noise"


@dataclass(frozen=True)
class Stretch:
    """The sums over some consecutive rounds, in the sensors' own units. An absent sensor's are 0.

    Attributes:
        present: (n,), the sensors that were filled in.
        weight: the rounds, faded.
        mean: (n,).
        scatter: (n, n), the expected sum of squares and products about `mean`, given the readings.
        correction: (n, n), what to add to `scatter` for an estimate that is unbiased even if the model
            is wrong. If the model is right, it is only noise.
        noise: (n, n), the variance of each entry of the corrected scatter.
    """

    present: Flags
    weight: float
    mean: Floats
    scatter: Floats
    correction: Floats
    noise: Floats
    structured: bool = True


@dataclass(frozen=True)
class Totals:
    """Stretches added up. Each pair of sensors counts the stretches in which both were present.

    Sensors that were present in the same stretches form a cohort; most networks have one.

    Attributes:
        cohorts: (n,), each sensor's cohort.
        weights: (cohorts, cohorts), the faded rounds that two cohorts share.
        mean: (n,).
        sums: (n, cohorts), a sensor's deviations from its mean over the rounds it shares with a cohort.
        scatter: (n, n), about `mean`.
        correction: (n, n), the stretches' sum.
        noise: (n, n), the stretches' sum.
        structured: the faded rounds that had a structured model, and those in all.
    """

    cohorts: Indices
    weights: Floats
    mean: Floats
    sums: Floats
    scatter: Floats
    correction: Floats
    noise: Floats
    structured: Floats

    @classmethod
    def empty(cls, n: int) -> "Totals":
        shapes = (1, 1), (n,), (n, 1), (n, n), (n, n), (n, n), (2,)
        return cls(np.zeros(n, dtype=np.intp), *(np.zeros(shape) for shape in shapes))

    @property
    def rounds(self) -> Floats:
        """(n,), the faded rounds in which each sensor was present."""
        return self.weights.diagonal()[self.cohorts]

    def with_sensors(self, count: int) -> "Totals":
        """Return the totals with further sensors, which were never present."""
        grown = {name: np.pad(getattr(self, name), (0, count)) for name in ("cohorts", "mean", *_MATRICES)}
        totals = replace(self, sums=np.pad(self.sums, ((0, count), (0, 0))), **grown)
        return totals.without(np.arange(len(totals.mean)) >= len(self.mean))

    def without(self, sensors: Flags) -> "Totals":
        """Return the totals as if these sensors had never been present. They form a new cohort."""
        return replace(
            self,
            cohorts=np.where(sensors, len(self.weights), self.cohorts),
            weights=np.pad(self.weights, (0, 1)),
            mean=self.mean * ~sensors,
            sums=np.pad(self.sums * ~sensors[:, None], ((0, 0), (0, 1))),
            **{name: getattr(self, name) * np.outer(~sensors, ~sensors) for name in _MATRICES},
        )

    def faded(self, factor: float) -> "Totals":
        if factor == 1:
            return self
        names = "weights", "sums", "scatter", "correction", "structured"
        return replace(
            self, noise=factor**2 * self.noise, **{name: factor * getattr(self, name) for name in names}
        )

    def plus(self, stretch: Stretch) -> "Totals":
        """Return the totals with the stretch added."""
        keys, cohorts = np.unique(2 * self.cohorts + stretch.present, return_inverse=True)
        parents, present = np.divmod(keys, 2)
        weights, sums = self.weights[np.ix_(parents, parents)], self.sums[:, parents]
        before, added = weights.diagonal()[cohorts], np.where(stretch.present, stretch.weight, 0.0)
        old = np.where(before > _FORGOTTEN, self.mean, stretch.mean)
        mean = old + (stretch.mean - old) * ratio(added, before + added)

        moved, offset = old - mean, (stretch.mean - mean) * stretch.present
        halfway = (sums + moved[:, None] * weights[cohorts] / 2)[:, cohorts] * moved
        scatter = self.scatter + (halfway + halfway.T)
        scatter += stretch.scatter + stretch.weight * np.outer(offset, offset)
        return Totals(
            cohorts,
            weights + stretch.weight * np.outer(present, present),
            mean,
            sums + moved[:, None] * weights[cohorts] + stretch.weight * np.outer(offset, present),
            scatter,
            self.correction + stretch.correction,
            self.noise + stretch.noise,
            self.structured + stretch.weight * np.array([stretch.structured, 1]),
        )

    def estimate(self) -> tuple[Floats, Floats, Floats]:
        """Return the mean, the covariance and its standard errors; NaN for a sensor never present.

        Half of the correction is applied, or as much as exceeds its noise, after James and Stein. A model's
        bias adds up from stretch to stretch while noise does not, so in the long run all of it is applied.
        Each sensor counts in units of its own spread, so that a faulty one cannot decide for the others.
        """
        units = ratio(np.ones(1), self.scatter.diagonal() * (self.scatter.diagonal() > _FORGOTTEN**2))
        size, noise = units @ self.correction**2 @ units, units @ self.noise @ units
        trust = max(1 - float(noise / size), _LEAST_TRUST) if size else 0
        damping = (1 + self.noise.diagonal() * units**2 / _NOISY**2) ** -0.5
        scatter = self.scatter + trust * self.correction * np.outer(damping, damping)
        np.fill_diagonal(scatter, np.maximum(scatter.diagonal(), self.scatter.diagonal() / 4))
        weights = np.where(self.weights > _FORGOTTEN, self.weights, np.nan)[
            np.ix_(self.cohorts, self.cohorts)
        ]
        return (
            np.where(self.rounds > _FORGOTTEN, self.mean, np.nan),
            (scatter + scatter.T) / 2 / weights,
            np.sqrt(self.noise) / weights,
        )

    def to_arrays(self) -> Arrays:
        return {field.name: getattr(self, field.name).copy() for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Totals":
        return cls(**{field.name: arrays[field.name].copy() for field in fields(cls)})
