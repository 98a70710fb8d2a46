"""One batch as the factors w·y^a, whose matrix products are its sums over pairs of sensors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats

MAX_ROUNDS = 2**24  # single precision counts exactly up to here
# Stands in for w − 1 where that is 0. It adds no error, yet the sums still tell how the pair would fare
# at a lower p.
NO_EXCESS = 2.0**-60
_SINGLE_RANGE = 1e18  # two numbers below this have a product that single precision can hold
# Once it has freed a block of this size (8 MB), glibc keeps freed memory for reuse. Otherwise it returns
# each temporary to the system, and faulting them in again takes a third of a small fold.
_LARGE_BLOCK = 2**20


class FramedBatch:
    """Readings in the sensors' frames, y = (x − shift) / scale, with their weights.

    Attributes:
        readings: the number from each sensor.
        own: each sensor's Σ w·y^k, by k: up to 2 at first, and up to 4 with error bars.
        square_line: with error bars, the intercept and slope of the least-squares line of y² on y.
    """

    def __init__(self, values: Floats, weights: Floats, shift: Floats, scale: Floats) -> None:
        np.empty(_LARGE_BLOCK)  # freed at once; see above
        memory = np.empty((4, *values.shape))
        self._y, weighted = memory[:2]
        single = memory[2:].view(np.float32).reshape(4, *values.shape)
        self._seen = single[0]
        self._spare: NDArray[Any] = single[1:]
        np.greater(weights, 0, out=self._seen)
        self.readings = (np.ones(len(values), dtype=np.float32) @ self._seen).astype(np.int64)
        self._weight = np.maximum(weights.max(axis=0), 1)
        np.subtract(values, shift, out=self._y)
        if (scale != 1).any():
            self._y *= 1 / scale
        self._absent_y = np.abs(shift / scale).max()  # the y of a missing reading, which must stay finite
        np.multiply(weights, self._y, out=weighted)
        self._factors: list[NDArray[Any]] = [weights, weighted]
        self._squared_weights: NDArray[Any] | None = None
        ones = np.ones(len(values))
        self.own = [ones @ weights, ones @ weighted, _column_dots(weighted, self._y)]
        # With one p for each sensor, the usual case, a pair's weight follows from a count.
        self._steady = (self.own[0] >= self.readings * self._weight * (1 - 1e-13)).all()

    def prepare_error_bars(self) -> None:
        """Make the factors that only error bars need. Single precision has digits enough, and is faster."""
        weights, weighted = self._factors
        sums = np.maximum(self.own[0], self.own[2]) * self._weight
        if max(sums.max(), self._absent_y) > _SINGLE_RANGE:
            self._spare = np.empty(self._spare.shape)
        square, y, cube = self._spare
        y[:] = self._y
        square[:] = weighted
        square *= y
        np.multiply(square, y, out=cube)
        self._factors.append(square)
        self.own += [_column_dots(square, y), _column_dots(cube, y)]
        self.square_line = _square_line(self.own)
        if not self._steady:
            self._weight = np.maximum(_column_dots(weights, weights) / np.maximum(self.own[0], 1), 1)
            self._squared_weights = np.square(weights, out=cube)

    def pair_weights(self, rows: slice, columns: slice, *, out: Floats) -> Floats:
        """Put each pair's Σ_t w in `out`, and return its w − 1: the weighted mean, if its p changed."""
        if self._steady:
            weight: Floats = np.dot(self._weight[rows, None], self._weight[None, columns])  # beats `outer`
            out[:] = self._seen[:, rows].T @ self._seen[:, columns]
            out *= weight
            _set_own(out, self.own[0], rows, columns)
        else:
            weight = np.maximum(self.product(0, 0, rows, columns, out=out), 1)
            if self._squared_weights is not None:
                squares = self._squared_weights
                np.divide(squares[:, rows].T @ squares[:, columns], weight, out=weight)
                np.maximum(weight, 1, out=weight)
        _set_own(weight, self._weight, rows, columns)
        weight -= 1
        weight += NO_EXCESS
        return weight

    def product(self, a: int, b: int, rows: slice, columns: slice, out: Floats | None = None) -> NDArray[Any]:
        """Return Σ_t w·y_i^a·y_j^b."""
        result: NDArray[Any] = np.matmul(self._factors[a][:, rows].T, self._factors[b][:, columns], out=out)
        _set_own(result, self.own[a + b], rows, columns)
        return result


def _square_line(own: list[Floats]) -> Floats:
    mean, square, cube = np.array(own[1:4]) / np.maximum(own[0], 1e-300)
    variance = square - mean**2
    # Where rounding hides the variance, the readings are as good as equal, and the tangent fits.
    slope = np.divide(cube - mean * square, variance, out=2 * mean, where=variance > 1e-4 * square)
    return np.array([square - slope * mean, slope])


def _set_own(pairs: NDArray[Any], own: Floats, rows: slice, columns: slice) -> None:
    if rows == columns:  # a sensor paired with itself tosses one coin, not two
        pairs.ravel()[:: len(pairs) + 1] = own[rows]


def _column_dots(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    dots: NDArray[Any] = np.einsum("ti,ti->i", left, right)
    return dots
