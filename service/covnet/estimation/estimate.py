"""A covariance estimate and its error bars at one moment."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from itertools import groupby
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from . import format1
from .arrays import Arrays, Estimator, Floats, check_choice, check_format
from .error_model import true_size
from .pairs import Pairs

_FORMAT = 2  # of `to_arrays`, whose names are the fields of `Snapshot`


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """What an estimate is made from. The matrices of `Pairs` are held as lower triangles, row by row."""

    rounds: int
    batches: int
    mean: Floats
    half_life: float
    faded_rounds: Floats
    scale: Floats
    coverage: Floats  # each sensor's Σ w over its rounds: 1 on average, less where readings were lost
    sensors: Floats  # a row for each field of `SensorErrors`, whose order is thus part of the format
    normalized: Floats
    unbiased: Floats
    error: NDArray[np.floating]  # the standard error of `normalized`
    tails: NDArray[np.floating]

    @classmethod
    def from_pairs(cls, tiles: Iterable[Pairs], **rest: Any) -> "Snapshot":
        n = len(rest["mean"])
        double, single = np.empty((2, _cells(n))), np.full((2, _cells(n)), np.nan, dtype=np.float32)
        for rows, group in groupby(map(_stored, tiles), key=lambda stored: stored[0]):
            row = [matrices for _, matrices in group]
            lower = np.tri(rows.stop - rows.start, rows.stop, rows.start, dtype=bool)
            for triangle, parts in zip((*double, *single), zip(*row, strict=True), strict=False):
                triangle[_cells(rows.start) : _cells(rows.stop)] = np.hstack(parts[::-1])[lower]
        return cls(normalized=double[0], unbiased=double[1], error=single[0], tails=single[1], **rest)

    def square(self, triangle: NDArray[Any], *, in_units: bool = True) -> Floats:
        """Return the symmetric matrix, by default in the units of the readings."""
        n = len(self.mean)
        matrix, lower = np.empty((n, n)), np.tri(n, dtype=bool)
        matrix[lower] = matrix.T[lower] = triangle
        if in_units and (self.scale != 1).any():
            matrix *= np.outer(self.scale, self.scale)
        return matrix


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

    def variances(self, estimator: Estimator = "normalized") -> Floats:
        """Return the diagonal of `covariance`, without building the matrix."""
        ends_of_rows = np.arange(1, len(self.mean) + 1).cumsum() - 1
        return np.asarray(self._triangle(estimator)[ends_of_rows] * self._snapshot.scale**2)

    def standard_error(self, estimator: Estimator = "normalized") -> Floats:
        """Return each entry's standard error against having had every reading; NaN if never seen."""
        held = self._snapshot
        error = held.error
        if estimator != "normalized":
            # `unbiased` is the noisier of the two, so their difference is mostly its own further error.
            error = np.hypot(error, self._triangle(estimator) - held.normalized)
        return held.square(error)

    def relative_error(self, estimator: Estimator = "normalized") -> float | None:
        """Return the estimated relative error in the Frobenius norm; None while there is no variance."""
        covariance, error = self.covariance(), sum_of_squares(self.standard_error())
        diagonal = sum_of_squares(covariance.diagonal())
        if not diagonal or np.isnan(self._snapshot.error).all():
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
        """Rebuild the estimate that `to_arrays` gave, in this version of covnet or an earlier one."""
        if arrays.get("format") == 1:
            arrays = format1.upgrade_estimate(arrays)
        check_format(arrays, _FORMAT)
        stored = [arrays[field.name] for field in fields(Snapshot)]
        values: list[Any] = [array.copy() if array.ndim else array.item() for array in stored]
        return cls(Snapshot(*values))

    def _triangle(self, estimator: Estimator) -> Floats:
        check_choice("estimator", estimator, get_args(Estimator))
        return self._snapshot.unbiased if estimator == "unbiased" else self._snapshot.normalized


def sum_of_squares(entries: Floats) -> float:
    """Return the squared Frobenius norm, leaving out the gaps."""
    return float(np.fmax(np.square(entries), 0).sum())


def _stored(pairs: Pairs) -> tuple[slice, list[Floats]]:
    """Return the tile's rows, and its parts of the triangles."""
    errors = [pairs.standard_error, pairs.tails] if pairs.errors else []
    return pairs.tile.rows, [pairs.normalized, pairs.unbiased, *(np.minimum(part, 1e38) for part in errors)]


def _cells(n: int) -> int:
    return n * (n + 1) // 2
