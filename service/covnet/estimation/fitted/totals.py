"""Running sums over the rounds that are settled, which means that they will not be filled in again."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats
from ..matrices import nearest_psd
from .sample import Flags, Indices, ratio

_FORGOTTEN = 1e-60  # A weight that has faded below this counts as none, well before it would underflow.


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
        noise: the expected square of that noise's norm.
        structured: whether the model was any more than each sensor's mean and variance.
    """

    present: Flags
    weight: float
    mean: Floats
    scatter: Floats
    correction: Floats
    noise: float
    structured: bool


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
        noise: two measures of the noise in `correction`: the sum of the stretches' own, and of their
            corrections' squared norms.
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
        shapes = (1, 1), (n,), (n, 1), (n, n), (n, n), (2,), (2,)
        return cls(np.zeros(n, dtype=np.intp), *(np.zeros(shape) for shape in shapes))

    def with_sensors(self, count: int) -> "Totals":
        """Return the totals with a cohort of sensors that were never present."""
        cohorts = np.pad(self.cohorts, (0, count), constant_values=len(self.weights))
        mean, *matrices = (np.pad(each, (0, count)) for each in (self.mean, self.scatter, self.correction))
        weights, sums = np.pad(self.weights, (0, 1)), np.pad(self.sums, ((0, count), (0, 1)))
        return Totals(cohorts, weights, mean, sums, matrices[0], matrices[1], self.noise, self.structured)

    def plus(self, stretch: Stretch, fade: float) -> "Totals":
        """Return the totals faded by a factor, with the stretch added."""
        keys, cohorts = np.unique(2 * self.cohorts + stretch.present, return_inverse=True)
        parents, present = np.divmod(keys, 2)
        weights, sums = fade * self.weights[np.ix_(parents, parents)], fade * self.sums[:, parents]
        before, added = weights.diagonal()[cohorts], np.where(stretch.present, stretch.weight, 0.0)
        old = np.where(before > _FORGOTTEN, self.mean, stretch.mean)
        mean = old + (stretch.mean - old) * ratio(added, before + added)

        moved, offset = old - mean, (stretch.mean - mean) * stretch.present
        halfway = (sums + moved[:, None] * weights[cohorts] / 2)[:, cohorts] * moved
        scatter = fade * self.scatter + (halfway + halfway.T)
        scatter += stretch.scatter + stretch.weight * np.outer(offset, offset)
        return Totals(
            cohorts,
            weights + stretch.weight * np.outer(present, present),
            mean,
            sums + moved[:, None] * weights[cohorts] + stretch.weight * np.outer(offset, present),
            scatter,
            fade * self.correction + stretch.correction,
            fade**2 * self.noise + [stretch.noise, np.sum(stretch.correction**2)],
            fade * self.structured + [stretch.weight * stretch.structured, stretch.weight],
        )

    def estimate(self) -> tuple[Floats, Floats]:
        """Return the mean and a positive semi-definite covariance; NaN for a sensor never present.

        The correction is applied as far as it exceeds its noise, after James and Stein. A model's bias
        adds up from stretch to stretch while noise does not, so in the long run none is left.
        """
        size = np.sum(self.correction**2)
        trust = max(1 - self.noise.min() / size, 0) if size else 0
        scatter = self.scatter + trust * self.correction
        np.fill_diagonal(scatter, np.maximum(scatter.diagonal(), self.scatter.diagonal() / 4))
        weights = np.where(self.weights > _FORGOTTEN, self.weights, np.nan)
        covariance = nearest_psd(scatter / weights[np.ix_(self.cohorts, self.cohorts)])[0]
        return np.where(np.isnan(covariance.diagonal()), np.nan, self.mean), covariance

    def to_arrays(self) -> Arrays:
        return {field.name: getattr(self, field.name).copy() for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Totals":
        return cls(**{field.name: arrays[field.name].copy() for field in fields(cls)})
