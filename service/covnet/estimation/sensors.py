"""Each sensor's own figures, from its sums Σ w·y^k."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats

FORGOTTEN = 2.0**-200  # a weight that has faded below this counts as none


@dataclass(frozen=True)
class Sensors:
    """Figures in the sensors' frames, each of shape (n,).

    Attributes:
        lean: the third central moment over the variance, which is the slope of u² on u = y − mean.
    """

    weight: Floats
    mean: Floats
    variance: Floats
    lean: Floats

    @classmethod
    def from_sums(cls, own: Floats) -> "Sensors":
        mean, square, cube = own[1:] / np.maximum(own[0], FORGOTTEN)
        variance = np.maximum(square - mean**2, 0)
        third = cube - mean * (3 * variance + mean**2)
        # A variance that is lost in the rounding of the square gives no slope.
        lean = np.divide(third, variance, out=np.zeros_like(third), where=variance > 1e-4 * square)
        return cls(own[0], mean, variance, lean)

    def move(self, step: Floats) -> "Move":
        """Return the move from y to u = y − step."""
        mean = self.mean - step
        fitted_square = np.stack([self.variance - mean * (self.lean + mean), self.lean + 2 * mean])
        return Move(step, fitted_square, np.stack([step**2, 2 * step]))


@dataclass(frozen=True)
class Move:
    """A change of origin, u = y − step. Lines in u are (2, n): the intercept and the slope.

    Attributes:
        fitted_square: the line that is closest to u² over the sensor's readings.
        gap: the line y² − u².
    """

    step: Floats
    fitted_square: Floats
    gap: Floats
