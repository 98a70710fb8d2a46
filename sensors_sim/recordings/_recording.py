"""What a file is read into."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Recording:
    """Readings of a sensor network, in time order.

    Attributes:
        sensors: The n sensors' ids, all different.
        values: Shape (rounds, n), float64, with NaN where a sensor has no reading.
        period_seconds: The time from one round to the next, where the file tells it.
        notes: What the reader understood, a sentence each.
        warnings: What the user should check, a sentence each.
    """

    sensors: list[str]
    values: NDArray[np.float64]
    period_seconds: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def covariance(self) -> NDArray[np.float64]:
        """The pairwise covariance, shape (n, n). Without gaps it is `numpy.cov(bias=True)`.

        Entry (i, j) is the mean of (x_i − μ_i)(x_j − μ_j) over the rounds that hold both readings, or
        NaN if none does. Each μ is over all of that sensor's readings, whereas `pandas.DataFrame.cov`
        takes new means for each pair. With gaps it also differs from the `normalized` estimator, which
        multiplies a pair's correlation over its shared rounds by the two sensors' standard deviations.

        >>> Recording(["a", "b"], np.array([[0.0, 1.0], [2.0, 3.0], [np.nan, 2.0]])).covariance().round(2)
        array([[1.  , 1.  ],
               [1.  , 0.67]])
        """
        n = len(self.sensors)
        blocks = np.array_split(self.values, 1 + self.values.size // _BLOCK_CELLS)
        # Summing about one of the sensor's own readings loses no digits to a large offset, and gives a
        # constant sensor a variance of exactly 0.
        shift = np.fmin.reduce(self.values, axis=0)
        readings = sum(np.count_nonzero(~np.isnan(block), axis=0) for block in blocks)
        mean = sum(np.nansum(block - shift, axis=0) for block in blocks) / np.maximum(readings, 1)

        products, pairs = np.zeros((n, n)), np.zeros((n, n))
        for block in blocks:
            present = (~np.isnan(block)).astype(np.float64)
            deviations = np.nan_to_num(block - shift - mean, copy=False)
            products += deviations.T @ deviations
            pairs += present.T @ present
        return products / np.where(pairs > 0, pairs, np.nan)
