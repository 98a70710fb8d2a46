"""Weighted sums over pairs of sensors, kept in square tiles of the lower triangle.

With y a reading in its sensor's frame (less a shift, over a scale) and w the pair weight, a tile holds

    sums[a, b]   = Σ_t w · y_i^a · y_j^b           for a, b ≤ 1: the covariance
    errors[a, b] = Σ_t w(w − 1) · y_i^a · y_j^b    for a, b ≤ 1 and for a = b = 2: its error bars

Tiles halve the work and the memory, and keep each product in the cache until it has been added.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats
from .batch import Batch
from .sensors import Move

Term: TypeAlias = tuple[int, int]

_SIDE = 256


class Table:
    """One tile's sums, by the powers of y_i and y_j."""

    def __init__(self, terms: list[Term], rows: slice, columns: slice) -> None:
        self.terms = terms
        self.data = np.zeros((len(terms), rows.stop - rows.start, columns.stop - columns.start))
        self._rows, self._columns = rows, columns

    def __getitem__(self, term: Term) -> Floats:
        if term not in self.terms:  # a tile on the diagonal is symmetric
            return self[term[1], term[0]].T
        stored: Floats = self.data[self.terms.index(term)]
        return stored

    def moved(self, move: Move) -> dict[Term, Floats]:
        """Return the sums about another origin. Up to the power 1 they are exact.

        To move Σ y_i²·y_j² exactly would take four more sums, and half as much time and memory again.
        So in the correction, a square stands for the line that fits it best. That is right on average
        where one sensor's mean is linear in the other's reading, and the step is small unless they drift.
        """
        if not (move.step[self._rows].any() or move.step[self._columns].any()):
            return {term: self[term] for term in self.terms}
        left, right = move.step[self._rows, None], move.step[self._columns]
        sums = {(0, 0): self[0, 0], (1, 0): self[1, 0] - left * self[0, 0]}
        sums[0, 1] = sums[1, 0].T if self._rows == self._columns else self[0, 1] - right * self[0, 0]
        sums[1, 1] = self[1, 1] - left * self[0, 1] - right * sums[1, 0]
        if (2, 2) in self.terms:
            # y_i²·y_j² − u_i²·u_j² = gap_i·(u_j² + gap_j) + u_i²·gap_j
            lefts = np.stack([move.gap, move.fitted_square], axis=2)[:, self._rows]
            rights = np.stack([move.fitted_square + move.gap, move.gap], axis=1)[..., self._columns]
            fourth = self[2, 2].copy()
            for (a, b), lower in sums.items():
                fourth -= lefts[a] @ rights[b] * lower
            sums[2, 2] = fourth
        return sums

    def reframe(self, ratio: Floats, move: Move) -> None:
        """Multiply each sensor's y by its ratio, and then move it."""
        for a, b in self.terms:
            stored = self[a, b]
            stored *= ratio[self._rows, None] ** a
            stored *= ratio[self._columns] ** b
        if self.terms:
            sums = self.moved(move)
            for term in self.terms:
                self[term][:] = sums[term]


class Tile:
    """The sums for the pairs of some consecutive sensors with some others."""

    def __init__(self, rows: slice, columns: slice, *, centred: bool, error_bars: bool) -> None:
        self.rows, self.columns, self.on_diagonal = rows, columns, rows == columns
        terms = [(0, 0), (1, 1)]
        if not centred:  # about a mean known to be zero, nothing is ever moved
            terms += [(1, 0)] if self.on_diagonal else [(1, 0), (0, 1)]
        self.sums = Table(terms, rows, columns)
        self.errors = Table([*terms, (2, 2)] if error_bars else [], rows, columns)

    def add(self, batch: Batch) -> None:
        total, excess = batch.pair_weights(self.rows, self.columns)
        for index, (a, b) in enumerate(self.errors.terms or self.sums.terms):
            term = batch.product(a, b, self.rows, self.columns) if index else total
            if a < 2:
                self.sums.data[index] += term
            if self.errors.terms:
                term *= excess
                self.errors.data[index] += term

    def fade(self, factor: float) -> None:
        self.sums.data *= factor
        self.errors.data *= factor**2

    def forget(self, sensors: NDArray[np.bool_]) -> None:
        for table in (self.sums, self.errors):
            table.data[:, sensors[self.rows]] = 0
            table.data[:, :, sensors[self.columns]] = 0


def lower_triangle(n: int, *, centred: bool, error_bars: bool) -> list[Tile]:
    """Return empty tiles for n sensors, row by row."""
    spans = [slice(start, min(start + _SIDE, n)) for start in range(0, n, _SIDE)]
    return [
        Tile(rows, columns, centred=centred, error_bars=error_bars)
        for index, rows in enumerate(spans)
        for columns in spans[: index + 1]
    ]
