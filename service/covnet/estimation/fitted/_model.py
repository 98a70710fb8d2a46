"""The streaming model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats, Mean
from ..moments import Moments
from ._fit import Fit


class FieldModel:
    """Learns how sensors vary in space and time from batches of sampled readings."""

    def __init__(self, n: int, *, mean: Mean = "estimate", half_life: float | None = None) -> None:
        self._running = Moments(n, mean=mean, half_life=half_life, error_bars=False)
        self._span = np.zeros(2, dtype=np.int64)
        self._last = np.full(n, np.nan)

    @property
    def rounds(self) -> int:
        return self._running.rounds

    @property
    def batches(self) -> int:
        return self._running.batches

    def fold(self, first_round: int, values: Floats, weights: Floats) -> None:
        """Add one batch. Both arrays are (rounds, n), and 0 where a sensor was silent; a weight is 1/p."""
        self._running.fold(values, weights)
        self._span[:] = first_round if self.batches == 1 else self._span[0], first_round + len(values) - 1
        self._last = np.where(weights[-1] > 0, values[-1], np.nan)

    def add_sensors(self, count: int) -> None:
        """Append sensors that have no readings yet."""
        self._running.add_sensors(count)
        self._last = np.pad(self._last, (0, count), constant_values=np.nan)

    def fit(self) -> Fit:
        """Return the estimate and the field as they stand."""
        estimate = self._running.estimate()
        covariance = estimate.covariance("normalized")
        sd, observed = np.sqrt(np.abs(covariance.diagonal())), ~np.isnan(self._last)
        first, last = self._span.tolist() if self.rounds else (None, None)
        return Fit(
            self.rounds,
            self.batches,
            first,
            last,
            estimate.mean,
            covariance,
            rank=0,
            temporal=False,
            fallback="no model has been fitted",
            value=np.where(observed, self._last, estimate.mean),
            sd=np.where(observed, 0.0, sd),
            observed=observed,
            surprise=(self._last - estimate.mean) / np.where(sd > 0, sd, np.nan),
        )

    def to_arrays(self) -> Arrays:
        """Return a copy of the whole state."""
        return {**self._running.to_arrays(), "span": self._span.copy(), "last": self._last.copy()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "FieldModel":
        """Rebuild the state that `to_arrays` gave."""
        model = cls(1)
        model._running = Moments.from_arrays(arrays)
        model._span, model._last = arrays["span"].copy(), arrays["last"].copy()
        return model
