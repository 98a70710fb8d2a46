"""A covariance estimate and its error bars at one moment."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from itertools import groupby
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from .arrays import Arrays, Estimator, Floats, check_choice, check_format
from .pairs import Pairs, true_size

_FORMAT = 1  # of `to_arrays`, whose names are the fields of `Snapshot`


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """What an estimate is made from. The matrices of `Pairs` are held as lower triangles, row by row."""

    rounds: int
    batches: int
    mean: Floats
    half_life: float
    faded_rounds: Floats
    scale: Floats
    covariance: Floats
    coverage: Floats
    deviation: NDArray[np.float32]  # the root of the spread
    noise: NDArray[np.float32]

    @classmethod
    def from_pairs(cls, tiles: Iterable[Pairs], **rest: Any) -> "Snapshot":
        n = len(rest["mean"])
        double, single = np.empty((2, _cells(n))), np.full((2, _cells(n)), np.nan, dtype=np.float32)
        for rows, group in groupby(tiles, key=lambda pairs: pairs.tile.rows):
            row = [_stored(pairs) for pairs in group]
            lower = np.tri(rows.stop - rows.start, rows.stop, rows.start, dtype=bool)
            for triangle, parts in zip((*double, *single), zip(*row, strict=True), strict=False):
                triangle[_cells(rows.start) : _cells(rows.stop)] = np.hstack(parts[::-1])[lower]
        return cls(covariance=double[0], coverage=double[1], deviation=single[0], noise=single[1], **rest)

    def square(self, triangle: NDArray[Any]) -> Floats:
        """Return the symmetric matrix in the units of the readings."""
        n = len(self.mean)
        matrix, lower = np.empty((n, n)), np.tri(n, dtype=bool)
        matrix[lower] = matrix.T[lower] = triangle
        if (self.scale != 1).any():
            matrix *= np.outer(self.scale, self.scale)
        return matrix

    def diagonal(self, triangle: NDArray[Any]) -> Floats:
        return triangle[np.cumsum(np.arange(1, len(self.mean) + 1)) - 1].astype(np.float64)


class Estimate:
    """What `Moments.estimate` returns.

    Attributes:
        rounds: the rounds folded.
        batches: the batches folded.
        mean: shape (n,); NaN for a sensor without readings.
        effective_rounds: the number of rounds of equal weight that hold as much as these after fading.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.rounds, self.batches, self.mean = snapshot.rounds, snapshot.batches, snapshot.mean
        total, squares = snapshot.faded_rounds.tolist()
        self.effective_rounds: float = total**2 / squares if self.rounds else 0.0

    def covariance(self, estimator: Estimator = "normalized") -> Floats:
        """Return the (n, n) estimate. `normalized` has NaN where a pair was never seen together."""
        return self._snapshot.square(self._triangle(estimator))

    def standard_error(self, estimator: Estimator = "normalized") -> Floats:
        """Return each entry's standard error against having had every reading; NaN if never seen."""
        held = self._snapshot
        error = held.deviation * np.sqrt(held.noise, dtype=np.float64)
        if estimator != "normalized":
            # The two differ by the chance, or the loss, that gave a pair more or fewer readings than due.
            error = np.hypot(error, self._triangle(estimator) - held.covariance)
        return held.square(error)

    def relative_error(self, estimator: Estimator = "normalized") -> float | None:
        """Return the estimated relative error in the Frobenius norm; None while there is no variance."""
        covariance, error = self.covariance(), sum_of_squares(self.standard_error())
        diagonal = sum_of_squares(covariance.diagonal())
        if not diagonal or np.isnan(self._snapshot.noise).all():
            return None
        size = true_size(sum_of_squares(covariance), error, diagonal)
        if estimator != "normalized":
            error = sum_of_squares(self.standard_error(estimator))
        return float(np.sqrt(error) / np.sqrt(size))

    def to_arrays(self) -> Arrays:
        """Return a copy as plain arrays, for `from_arrays`."""
        arrays = {field.name: np.array(getattr(self._snapshot, field.name)) for field in fields(Snapshot)}
        return {"format": np.array(_FORMAT), **arrays}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Estimate":
        """Rebuild the estimate that `to_arrays` gave."""
        check_format(arrays, _FORMAT)
        stored = [arrays[field.name] for field in fields(Snapshot)]
        values: list[Any] = [array.copy() if array.ndim else array.item() for array in stored]
        return cls(Snapshot(*values))

    def _triangle(self, estimator: Estimator) -> Floats:
        check_choice("estimator", estimator, get_args(Estimator))
        held = self._snapshot
        if estimator == "unbiased" and self.rounds:
            return np.where(np.isnan(held.covariance), 0.0, held.covariance * held.coverage)
        return held.covariance


def sum_of_squares(entries: Floats) -> float:
    """Return the squared Frobenius norm, leaving out the gaps."""
    return float(np.fmax(np.square(entries), 0).sum())


def _stored(pairs: Pairs) -> list[Floats]:
    if not pairs.tile.errors.terms:
        return [pairs.covariance, pairs.coverage]
    deviation = np.minimum(np.sqrt(pairs.spread), np.finfo(np.float32).max)
    return [pairs.covariance, pairs.coverage, deviation, pairs.noise]


def _cells(n: int) -> int:
    return n * (n + 1) // 2
