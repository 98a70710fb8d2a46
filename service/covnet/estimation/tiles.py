"""Weighted sums over pairs of sensors, kept in square tiles of the lower triangle.

With y a reading in its sensor's frame (less a shift, over a scale) and w the pair weight, a tile holds

    sums[a, b]   = Σ_t w · y_i^a · y_j^b           for a, b ≤ 1: the covariance
    errors[a, b] = Σ_t w(w − 1) · y_i^a · y_j^b    for a, b ≤ 2: its error bars

The mixed powers are what lets either be moved to another mean exactly. Tiles halve the work and the
memory, and keep each product in the cache until it has been added.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats

SIDE = 256
# Stands in for w − 1 where that is 0. It adds no error, yet the sums still tell how the pair would fare
# at a lower p.
NO_EXCESS = 1e-40


class Batch:
    """One batch as the factors w·y^a, whose products the tiles add up."""

    def __init__(self, y: Floats, weights: Floats, *, centred: bool, error_bars: bool) -> None:
        powers = range(3 if error_bars else 2)
        # About a mean known to be zero nothing is ever moved, so the mixed powers are not needed.
        self.terms = [(a, b) for a, b in product(powers, powers) if a == b or not centred]
        self.double = [weights, weights * y]
        self.own = [weights.sum(axis=0), self.double[1].sum(axis=0), _column_dots(self.double[1], y)]
        if not error_bars:
            return
        square = self.double[1] * y
        # Error bars need few digits, and single precision takes half the time.
        self.single = [factor.astype(np.float32) for factor in (*self.double, square)]
        self.own += [_column_dots(square, y), np.einsum("ti,ti,ti->i", square, y, y)]
        largest = weights.max(axis=0)
        self.weight = np.divide(
            _column_dots(weights, weights), self.own[0], out=np.ones_like(largest), where=largest > 0
        )
        steady = (self.weight >= largest * (1 - 1e-9)).all()
        if steady:
            self.weight = np.maximum(largest, 1)
        self.squared_weights = None if steady else weights * weights

    def product(self, a: int, b: int, rows: slice, columns: slice) -> NDArray[Any]:
        """Return Σ_t w·y_i^a·y_j^b."""
        factors = self.double if max(a, b) < 2 else self.single
        result: NDArray[Any] = factors[a][:, rows].T @ factors[b][:, columns]
        if rows == columns:  # a sensor paired with itself tosses one coin, not two
            np.fill_diagonal(result, self.own[a + b][rows])
        return result

    def excess(self, pair_weights: Floats, rows: slice, columns: slice) -> Floats:
        """Return each pair's w − 1; where its p changed within the batch, the weighted mean."""
        if self.squared_weights is None:
            weight = np.outer(self.weight[rows], self.weight[columns])
        else:
            weight = self.squared_weights[:, rows].T @ self.squared_weights[:, columns]
            weight /= np.maximum(pair_weights, 1)
        if rows == columns:
            np.fill_diagonal(weight, self.weight[rows])
        weight -= 1
        return np.maximum(weight, NO_EXCESS, out=weight)


@dataclass
class Tile:
    """The sums for the pairs of some consecutive sensors with some others."""

    rows: slice
    columns: slice
    sums: Floats
    errors: Floats

    @classmethod
    def zeros(cls, rows: slice, columns: slice, *, error_bars: bool) -> "Tile":
        shape = rows.stop - rows.start, columns.stop - columns.start
        powers = 3 if error_bars else 0
        return cls(rows, columns, np.zeros((2, 2, *shape)), np.zeros((powers, powers, *shape)))

    @property
    def on_diagonal(self) -> bool:
        return self.rows == self.columns

    def add(self, batch: Batch) -> None:
        excess = None
        for a, b in batch.terms:
            term = batch.product(a, b, self.rows, self.columns)
            if max(a, b) < 2:
                self.sums[a, b] += term
            if self.errors.size:
                if excess is None:
                    excess = batch.excess(term, self.rows, self.columns)
                self.errors[a, b] += excess * term

    def fade(self, factor: float) -> None:
        self.sums *= factor
        self.errors *= factor**2

    def reframe(self, changed: NDArray[np.bool_], maps: Floats) -> None:
        """Replace the changed sensors' (1, y, y²) by maps[sensor] @ (1, y, y²)."""
        for moments in (self.sums, self.errors):
            k = len(moments)
            for side, view in ((self.rows, moments), (self.columns, moments.transpose(1, 0, 3, 2))):
                if (which := np.flatnonzero(changed[side])).size:
                    matrices = maps[side][which, :k, :k]
                    view[:, :, which] = np.einsum("iac,cbij->abij", matrices, view[:, :, which])


def lower_triangle(n: int, *, error_bars: bool) -> list[Tile]:
    """Return empty tiles for n sensors, row by row."""
    spans = [slice(start, min(start + SIDE, n)) for start in range(0, n, SIDE)]
    return [
        Tile.zeros(rows, columns, error_bars=error_bars)
        for index, rows in enumerate(spans)
        for columns in spans[: index + 1]
    ]


def _column_dots(left: Floats, right: Floats) -> Floats:
    dots: Floats = np.einsum("ti,ti->i", left, right)
    return dots
