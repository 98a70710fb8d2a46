"""Weighted sums over pairs of sensors, kept in square tiles of the lower triangle.

With y a reading in its sensor's frame (less a shift, over a scale) and w the pair weight, a tile holds

    sums[a, b]   = Σ_t w · y_i^a · y_j^b           for a, b ≤ 1: the covariance
    errors[a, b] = Σ_t w(w − 1) · y_i^a · y_j^b    for a, b ≤ 2: its error bars

The mixed powers are what lets either be moved to another mean. Tiles halve the work and the memory, and
keep each product in the cache until it has been added.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats
from .batch import FramedBatch

Term: TypeAlias = tuple[int, int]

# These three are part of the stored format of `Moments`.
_SIDE = 256
_TERMS = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (1, 2), (2, 1), (2, 2)]
_MIRRORED = [(0, 1), (0, 2), (2, 1)]  # on the diagonal, these are the transposes of others


class PowerSums:
    """One tile's sums, by the powers of y_i and y_j."""

    def __init__(self, terms: list[Term], rows: slice, columns: slice) -> None:
        self.terms = terms
        self.data = np.zeros((len(terms), rows.stop - rows.start, columns.stop - columns.start))
        self._rows, self._columns = rows, columns

    def __getitem__(self, term: Term) -> Floats:
        stored: Floats = self.data[self.terms.index(term)]
        return stored

    def moved(self, term: Term, step: Floats) -> Floats:
        """Return one of the sums with y − step in place of y."""
        if not (step[self._rows].any() or step[self._columns].any()):
            return self[term]
        a, b = term
        part = self._stored_part(a, b, step)
        if self._rows != self._columns:
            return part
        return part + (part if a == b else self._stored_part(b, a, step)).T

    def reframe(self, ratio: Floats, step: Floats) -> None:
        """Put ratio·y − step in place of y."""
        if (ratio != 1).any():
            for (a, b), stored in zip(self.terms, self.data, strict=True):
                stored *= ratio[self._rows, None] ** a
                stored *= ratio[self._columns] ** b
        for term in reversed(self.terms):  # a sum takes only from those before it
            self[term][:] = self.moved(term, step)

    def _stored_part(self, a: int, b: int, step: Floats) -> Floats:
        """Return what the stored sums add to a moved one. On the diagonal, a transpose has the rest."""
        left, right = binomial(a, step[self._rows]), binomial(b, step[self._columns])
        used = self.terms.index((a, b) if (a, b) in self.terms else (b, a)) + 1
        # One small matrix product for each row moves y_i, in a single pass over all the terms.
        mixing = np.zeros((self.data.shape[1], b + 1, used))
        for k, (c, d) in enumerate(self.terms[:used]):
            if c <= a and d <= b:
                mixing[:, d, k] = left[c] / 2 if c == d and self._rows == self._columns else left[c]
        part: Floats = np.einsum("idj,dj->ij", mixing @ self.data[:used].swapaxes(0, 1), right)
        return part


class Tile:
    """The sums for the pairs of some consecutive sensors with some others."""

    def __init__(self, rows: slice, columns: slice, *, centred: bool, error_bars: bool) -> None:
        self.rows, self.columns, self.on_diagonal = rows, columns, rows == columns
        # About a mean known to be zero nothing is ever moved, so the mixed powers are not needed.
        terms = [(a, b) for a, b in _TERMS if a == b or not centred]
        terms = [term for term in terms if not (self.on_diagonal and term in _MIRRORED)]
        self.sums = PowerSums([term for term in terms if max(term) < 2], rows, columns)
        self.errors = PowerSums(terms if error_bars else [], rows, columns)

    def add(self, batch: FramedBatch) -> None:
        products = np.empty((2, 2, *self.sums.data.shape[1:]))
        excess = batch.pair_weights(self.rows, self.columns, out=products[0, 0])
        for term, stored in zip(self.sums.terms, self.sums.data, strict=True):
            if term != (0, 0):
                batch.product(*term, self.rows, self.columns, out=products[term])
            stored += products[term]
            if self.errors.terms:
                products[term] *= excess
                np.add(self.errors[term], products[term], out=self.errors[term])
        if self.errors.terms:
            self._add_squares(batch, products, excess)

    def _add_squares(self, batch: FramedBatch, products: Floats, excess: Floats) -> None:
        """Add the errors' terms that have a y², given those that have none."""
        excess *= batch.product(2, 2, self.rows, self.columns)
        np.add(self.errors[2, 2], excess, out=self.errors[2, 2])
        # Where only one side is squared, the line that best fits y² over the batch stands in for it, which
        # saves a third of the products. These sums only move the error bars to another mean: the line is
        # close when readings drift, and the move is short when they do not.
        line = batch.square_line
        for (a, b), stored in zip(self.errors.terms, self.errors.data, strict=True):
            if a == 2 > b:
                stored += np.einsum("kij,ki->ij", products[:, b], line[:, self.rows], out=excess)
            elif b == 2 > a:
                stored += np.einsum("kij,kj->ij", products[a], line[:, self.columns], out=excess)

    def fade(self, factor: float) -> None:
        self.sums.data *= factor
        self.errors.data *= factor**2

    def forget(self, sensors: NDArray[np.bool_]) -> None:
        for table in (self.sums, self.errors):
            table.data[:, sensors[self.rows]] = 0
            table.data[:, :, sensors[self.columns]] = 0


def binomial(power: int, step: Floats) -> Floats:
    """Return the coefficients of y⁰ … y^power in (y − step)^power, a row each, for a power up to 2."""
    lower = [step * step, -2 * step] if power == 2 else [-step] * power
    return np.array([*lower, np.ones(len(step))])


def lower_triangle(n: int, *, centred: bool, error_bars: bool) -> list[Tile]:
    """Return empty tiles for n sensors, row by row, each row from the diagonal leftwards."""
    spans = [slice(start, min(start + _SIDE, n)) for start in range(0, n, _SIDE)]
    return [
        Tile(rows, columns, centred=centred, error_bars=error_bars)
        for index, rows in enumerate(spans)
        for columns in spans[index::-1]
    ]
