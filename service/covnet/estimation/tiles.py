"""Weighted sums over pairs of sensors, kept in square tiles of the lower triangle.

With y a reading in its sensor's frame (less a shift, over a scale) and w the pair weight, a tile holds

    sums[a, b]   = Σ_t w · y_i^a · y_j^b           for a, b ≤ 1: the covariance
    errors[a, b] = Σ_t w(w − 1) · y_i^a · y_j^b    for a, b ≤ 2: its error bars

The mixed powers are what lets either be moved to another mean. Tiles halve the work and the memory, and
keep each product in the cache until it has been added.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats
from .batch import Batch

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

    def moved(self, term: Term, step: Floats) -> Floats:
        """Return one of the sums with y − step in place of y."""
        left, right = step[self._rows, None], step[self._columns]
        if not (left.any() or right.any()):
            return self[term]
        a, b = term
        return shifted([shifted([self[c, d] for c in range(a + 1)], left) for d in range(b + 1)], right)

    def reframe(self, ratio: Floats, step: Floats) -> None:
        """Put ratio·y − step in place of y."""
        for (a, b), stored in zip(self.terms, self.data, strict=True):
            stored *= ratio[self._rows, None] ** a
            stored *= ratio[self._columns] ** b
        for term in sorted(self.terms, key=sum, reverse=True):  # a sum takes from the lower powers only
            self[term][:] = self.moved(term, step)


class Tile:
    """The sums for the pairs of some consecutive sensors with some others."""

    def __init__(self, rows: slice, columns: slice, *, centred: bool, error_bars: bool) -> None:
        self.rows, self.columns, self.on_diagonal = rows, columns, rows == columns
        # About a mean known to be zero nothing is ever moved, so the mixed powers are not needed.
        terms = [(0, 0), (1, 1), (2, 2)] + ([] if centred else [(1, 0), (2, 0), (1, 2)])
        if not self.on_diagonal:
            terms += [(b, a) for a, b in terms if a != b]
        self.sums = Table([term for term in terms if max(term) < 2], rows, columns)
        self.errors = Table(terms if error_bars else [], rows, columns)

    def add(self, batch: Batch) -> None:
        total, excess = batch.pair_weights(self.rows, self.columns)
        terms = {term: batch.product(*term, self.rows, self.columns) for term in self.sums.terms[1:]}
        terms[0, 0] = total
        for term, stored in zip(self.sums.terms, self.sums.data, strict=True):
            stored += terms[term]
        if self.errors.terms:
            self._add_errors(batch, terms, excess)

    def _add_errors(self, batch: Batch, terms: dict[Term, Floats], excess: Floats) -> None:
        terms[2, 2] = batch.product(2, 2, self.rows, self.columns)
        for term in terms.values():
            term *= excess
        # Where only one side is squared, the line that best fits y² over the batch stands in for it, which
        # saves a third of the products. These sums only move the error bars to another mean: the line is
        # close when readings drift, and the move is short when they do not.
        for (a, b), stored in zip(self.errors.terms, self.errors.data, strict=True):
            if (a, b) in terms:
                stored += terms[a, b]
            elif a == 2:
                for power, line in enumerate(batch.square_line):
                    stored += np.multiply(terms[power, b], line[self.rows, None], out=excess)
            else:
                for power, line in enumerate(batch.square_line):
                    stored += np.multiply(terms[a, power], line[self.columns], out=excess)

    def fade(self, factor: float) -> None:
        self.sums.data *= factor
        self.errors.data *= factor**2

    def forget(self, sensors: NDArray[np.bool_]) -> None:
        for table in (self.sums, self.errors):
            table.data[:, sensors[self.rows]] = 0
            table.data[:, :, sensors[self.columns]] = 0


def shifted(powers: Sequence[Floats], step: Floats) -> Floats:
    """Return the sum of (y − step)^k from the sums of y^0 … y^k, for k up to 2, by Horner's rule."""
    if len(powers) == 1:
        return powers[0]
    result: Floats = powers[0] * -step
    result += powers[1]
    if len(powers) == 3:
        result += powers[1]
        result *= -step
        result += powers[2]
    return result


def lower_triangle(n: int, *, centred: bool, error_bars: bool) -> list[Tile]:
    """Return empty tiles for n sensors, row by row, each row from the diagonal leftwards."""
    spans = [slice(start, min(start + _SIDE, n)) for start in range(0, n, _SIDE)]
    return [
        Tile(rows, columns, centred=centred, error_bars=error_bars)
        for index, rows in enumerate(spans)
        for columns in spans[index::-1]
    ]
