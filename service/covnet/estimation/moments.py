"""The running state behind the `normalized` and `unbiased` estimators."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from .arrays import Arrays, Estimator, Floats, Mean, check_choice
from .estimate import Estimate
from .pairs import FORGOTTEN, Pairs, Sensors, read_pairs, relative_error
from .tiles import Batch, lower_triangle

_SCALE_SLACK = 16.0  # how far a sensor's spread may stray from its scale
_LEAST_SCALE = 2.0**-300


class Moments:
    """Running moments of readings that were sampled with known probabilities.

    Time and memory per batch do not depend on the rounds so far. Every batch weighs by its rounds,
    which for equal batches is the paper's 1/(t + 1).

    Args:
        n: the number of sensors.
        mean: "estimate" takes deviations from the weighted mean; "zero" is the paper's assumption.
        half_life: the number of later rounds after which a batch counts half.
        error_bars: False folds faster and in a third of the memory; standard errors are then NaN.

    >>> moments = Moments(2)
    >>> values = np.array([[1.0, 2.0], [3.0, 0.0], [5.0, 6.0]])
    >>> weights = np.array([[1.0, 2.0], [1.0, 0.0], [1.0, 2.0]])  # the second sensor has p = 0.5
    >>> moments.fold(values, weights)
    >>> moments.estimate().covariance("normalized").round(2).tolist()
    [[2.67, 4.0], [4.0, 4.0]]
    """

    def __init__(
        self, n: int, *, mean: Mean = "estimate", half_life: float | None = None, error_bars: bool = True
    ) -> None:
        check_choice("mean", mean, get_args(Mean))
        if n < 1:
            raise ValueError(f"there must be at least one sensor, not {n}")
        if half_life is not None and not half_life > 0:
            raise ValueError(f"half_life must be a number of rounds above 0, or None; not {half_life}")
        self.rounds = 0
        self.batches = 0
        self._centred = mean == "zero"
        self._half_life = np.inf if half_life is None else float(half_life)
        self._error_bars = error_bars
        self._faded_rounds = np.zeros(2)  # Σ g and Σ g² over the rounds, g being what fading has left
        self._readings = np.zeros(n, dtype=np.int64)
        # Readings are summed as (x − shift) / scale. A shift near the mean keeps the digits that a large
        # offset would take, and the scale keeps fourth powers within single precision.
        self._shift = np.zeros(n)
        self._scale = np.ones(n)
        self._tiles = lower_triangle(n, error_bars=error_bars)

    def fold(self, values: Floats, weights: Floats) -> None:
        """Add one batch. Both arrays are (rounds, n), and 0 where a sensor was silent; a weight is 1/p."""
        n = len(self._shift)
        if values.ndim != 2 or values.shape[1] != n or weights.shape != values.shape or not len(values):
            raise ValueError(
                f"values and weights must both have shape (rounds, {n}) with at least one round, "
                f"not {values.shape} and {weights.shape}"
            )
        self._fade(len(values))
        y = self._standardize(values, weights)
        batch = Batch(y, weights, centred=self._centred, error_bars=self._error_bars)
        for tile in self._tiles:
            tile.add(batch)
        self._readings += np.count_nonzero(weights, axis=0)
        self._faded_rounds += len(values)
        self.rounds += len(values)
        self.batches += 1

    def add_sensors(self, count: int) -> None:
        """Append sensors that have no readings yet."""
        self._readings = np.pad(self._readings, (0, count))
        self._shift = np.pad(self._shift, (0, count))
        self._scale = np.pad(self._scale, (0, count), constant_values=1)
        tiles = lower_triangle(len(self._shift), error_bars=self._error_bars)
        for old, new in zip(self._tiles, tiles, strict=False):
            rows, columns = old.sums.shape[2:]
            new.sums[..., :rows, :columns] = old.sums
            new.errors[..., :rows, :columns] = old.errors
        self._tiles = tiles

    def variances(self, estimator: Estimator) -> Floats:
        """Return the estimate's diagonal in O(n), with NaN where there are too few readings for one."""
        check_choice("estimator", estimator, get_args(Estimator))
        sensors = self._sensors()
        variances = sensors.variance * self._scale**2
        if estimator == "unbiased" and self.rounds:
            variances *= sensors.weight / self._faded_rounds[0]
        return np.where(self._readings >= (1 if self._centred else 2), variances, np.nan)

    def relative_error(self) -> float | None:
        """Return `estimate().relative_error()` without building the estimate."""
        return relative_error(self._pairs())

    def estimate(self) -> Estimate:
        """Return the estimate as it stands; later batches do not change it."""
        sensors = self._sensors()
        mean = self._shift + sensors.offset * self._scale
        return Estimate.from_pairs(
            self._pairs(),
            rounds=self.rounds,
            batches=self.batches,
            mean=np.where(sensors.weight > 0, mean, np.nan),
            scale=self._scale.copy(),
            faded_rounds=self._faded_rounds.copy(),
            half_life=self._half_life,
        )

    def to_arrays(self) -> Arrays:
        """Return a copy of the whole state, from which `from_arrays` goes on bit for bit."""
        arrays: Arrays = {
            "counts": np.array([self.rounds, self.batches], dtype=np.int64),
            "options": np.array([self._centred, self._half_life, self._error_bars]),
            "faded_rounds": self._faded_rounds.copy(),
            "readings": self._readings.copy(),
            "shift": self._shift.copy(),
            "scale": self._scale.copy(),
        }
        for index, tile in enumerate(self._tiles):
            arrays[f"sums_{index}"] = tile.sums.copy()
            arrays[f"errors_{index}"] = tile.errors.copy()
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Moments":
        """Rebuild the state that `to_arrays` gave."""
        centred, half_life, error_bars = arrays["options"].tolist()
        mean: Mean = "zero" if centred else "estimate"
        moments = cls(len(arrays["shift"]), mean=mean, half_life=half_life, error_bars=bool(error_bars))
        moments.rounds, moments.batches = arrays["counts"].tolist()
        moments._faded_rounds[:] = arrays["faded_rounds"]
        moments._readings[:] = arrays["readings"]
        moments._shift[:] = arrays["shift"]
        moments._scale[:] = arrays["scale"]
        for index, tile in enumerate(moments._tiles):
            tile.sums[:] = arrays[f"sums_{index}"]
            tile.errors[:] = arrays[f"errors_{index}"]
        return moments

    def _own_sums(self) -> Floats:
        """Return Σ w, Σ w·y and Σ w·y² for each sensor."""
        sums = np.concatenate([t.sums.diagonal(axis1=2, axis2=3) for t in self._tiles if t.on_diagonal], -1)
        return np.stack([sums[0, 0], sums[1, 0], sums[1, 1]])

    def _sensors(self) -> Sensors:
        return Sensors.from_sums(self._own_sums(), self._scale)

    def _pairs(self) -> Iterator[Pairs]:
        sensors = self._sensors()
        return (read_pairs(tile, sensors, self._faded_rounds) for tile in self._tiles)

    def _fade(self, rounds: int) -> None:
        factor = 0.5 ** (rounds / self._half_life)
        if factor == 1:
            return
        self._faded_rounds *= factor, factor**2
        for tile in self._tiles:
            tile.fade(factor)
        # Left alone, a dead sensor's sums would sink into numbers that have no digits left.
        forgotten = (self._own_sums()[0] < FORGOTTEN) & (self._readings > 0)
        if forgotten.any():
            self._readings[forgotten] = 0
            for tile in self._tiles:
                tile.reframe(forgotten, np.zeros((len(forgotten), 3, 3)))

    def _standardize(self, values: Floats, weights: Floats) -> Floats:
        """Return the batch in the sensors' frames, first moving those that it would leave behind."""
        if not self._centred and (new := np.flatnonzero(self._readings == 0)).size:
            # A reading, not a mean: a constant sensor's deviations are then exactly 0.
            self._shift[new] = values[weights[:, new].argmax(axis=0), new]
        deviations = values - self._shift
        weighted = weights * deviations
        weight, first, second = self._own_sums()
        total = np.maximum(weight + weights.sum(axis=0), FORGOTTEN)
        spread = np.sqrt(
            np.maximum(second * self._scale**2 + np.einsum("ti,ti->i", weighted, deviations), 0) / total
        )
        offset = (first * self._scale + weighted.sum(axis=0)) / total * (not self._centred)
        scale = np.maximum(np.ldexp(1.0, np.frexp(spread)[1]), _LEAST_SCALE)
        strayed = np.maximum(scale / self._scale, self._scale / scale) > _SCALE_SLACK
        changed = (spread > 0) & (strayed | (2 * offset**2 > spread**2))
        if changed.any():
            self._reframe(changed, self._shift + offset, scale)
            np.subtract(values, self._shift, out=deviations)
        deviations *= 1 / self._scale
        return deviations

    def _reframe(self, changed: NDArray[np.bool_], shift: Floats, scale: Floats) -> None:
        """Move the changed sensors' sums to a new frame, in which y becomes ratio·y + step."""
        shift, scale = np.where(changed, shift, self._shift), np.where(changed, scale, self._scale)
        ratio, step = self._scale / scale, (self._shift - shift) / scale
        zero, one = np.zeros_like(step), np.ones_like(step)
        maps = np.array([[one, zero, zero], [step, ratio, zero], [step**2, 2 * step * ratio, ratio**2]])
        if self.batches:
            for tile in self._tiles:
                tile.reframe(changed, maps.transpose(2, 0, 1))
        self._shift, self._scale = shift, scale
