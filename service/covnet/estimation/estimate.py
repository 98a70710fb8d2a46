"""A covariance estimate and its error bars at one moment."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from itertools import groupby
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from .arrays import Arrays, Estimator, Floats, check_choice
from .pairs import Pairs


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What `Moments.estimate` returns. Matrices are held as their lower triangles, row by row."""

    rounds: int
    batches: int
    mean: Floats
    half_life: float
    faded_rounds: Floats
    scale: Floats
    normalized: Floats
    coverage: Floats
    spread: NDArray[np.float32]
    noise: NDArray[np.float32]

    @classmethod
    def from_pairs(cls, tiles: Iterable[Pairs], *, scale: Floats, **rest: Any) -> "Estimate":
        parts: list[list[NDArray[Any]]] = [[], [], [], []]
        for rows, group in groupby(tiles, key=lambda pairs: pairs.tile.rows):
            row = list(group)
            lower = np.tri(rows.stop - rows.start, rows.stop, rows.start, dtype=bool)
            unit = np.outer(scale[rows], scale[: rows.stop])
            parts[0].append(np.hstack([pairs.covariance for pairs in row])[lower])
            parts[1].append(np.hstack([pairs.coverage for pairs in row])[lower])
            parts[2].append((np.hstack([pairs.spread for pairs in row]) / unit)[lower].astype(np.float32))
            parts[3].append(np.hstack([pairs.noise for pairs in row])[lower].astype(np.float32))
        normalized, coverage, spread, noise = map(np.concatenate, parts)
        return cls(scale=scale, normalized=normalized, coverage=coverage, spread=spread, noise=noise, **rest)

    def covariance(self, estimator: Estimator) -> Floats:
        """Return the (n, n) estimate. `normalized` has NaN where a pair was never seen together."""
        check_choice("estimator", estimator, get_args(Estimator))
        if estimator == "unbiased" and self.rounds:
            return self._square(np.nan_to_num(self.normalized) * self.coverage)
        return self._square(self.normalized)

    def standard_error(self, estimator: Estimator = "normalized") -> Floats:
        """Return each entry's standard error against having had every reading; NaN if never seen."""
        error = self._square(self.spread * np.sqrt(self.noise)) * np.outer(self.scale, self.scale)
        if estimator == "normalized":
            return error
        return np.hypot(error, self.covariance(estimator) - self.covariance("normalized"))

    def relative_error(self, estimator: Estimator = "normalized") -> float | None:
        """Return the estimated relative error in the Frobenius norm; None while there is no variance."""
        size = np.nansum(self.covariance("normalized") ** 2)
        return float(np.sqrt(np.nansum(self.standard_error(estimator) ** 2) / size)) if size else None

    @property
    def effective_rounds(self) -> float:
        """The number of rounds of equal weight that hold as much as these, which may have faded."""
        return float(self.faded_rounds[0] ** 2 / self.faded_rounds[1]) if self.rounds else 0.0

    def product_deviation(self) -> Floats:
        return self._square(self.spread) * np.outer(self.scale, self.scale)

    def delivered(self) -> tuple[Floats, Floats]:
        own = np.cumsum(np.arange(1, len(self.mean) + 1)) - 1
        return self.coverage[own], self.coverage[own] * np.sqrt(self.noise[own])

    def to_arrays(self) -> Arrays:
        """Return a copy as plain arrays, for `from_arrays`."""
        return {field.name: np.array(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Estimate":
        """Rebuild the estimate that `to_arrays` gave."""
        stored = {field.name: arrays[field.name] for field in fields(cls)}
        values: dict[str, Any] = {name: a.copy() if a.ndim else a.item() for name, a in stored.items()}
        return cls(**values)

    def _square(self, triangle: NDArray[Any]) -> Floats:
        n = len(self.mean)
        matrix, lower = np.empty((n, n)), np.tri(n, dtype=bool)
        matrix[lower] = matrix.T[lower] = triangle
        return matrix


def true_size(size: float, error: float, diagonal: float) -> float:
    return max(size - error, diagonal)
