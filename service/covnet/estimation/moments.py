"""The running state behind the `normalized` and `unbiased` estimators."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Arrays, Estimator, Floats, Mean, check_choice, check_format
from .batch import MAX_ROUNDS, FramedBatch
from .estimate import Estimate, Snapshot
from .pairs import FORGOTTEN, Marginals, Pairs, read_pairs, relative_error
from .tiles import binomial, lower_triangle

_FORMAT = 1  # of `to_arrays`, which includes the layout of the tiles
_SCALE_SLACK = 1024.0  # how far a sensor's spread may stray from its scale
_SHIFT_SLACK = 0.3  # how far its mean may stray from its shift, in spreads
_LEAST_SCALE = 2.0**-300
_MOST_MOVES = 4  # a move gains some 15 digits, so only a vast jump in the readings takes a second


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
        self._own = np.zeros((3, n))  # each sensor's Σ g·w·y^k
        self._twice_faded = np.zeros(n)  # and its Σ g²·w
        self._tiles = lower_triangle(n, centred=self._centred, error_bars=error_bars)
        self._unfinished: FramedBatch | None = None

    def fold(self, values: ArrayLike, weights: ArrayLike) -> None:
        """Add one batch. Both arrays are (rounds, n), and 0 where there is no reading; a weight is 1/p."""
        self.start_fold(values, weights)
        self.finish_fold()

    def start_fold(self, values: ArrayLike, weights: ArrayLike) -> None:
        """Fold as far as `variances` needs, in O(n) a round, so that a plan need not wait for the pairs.

        Those follow in `finish_fold`, or when first needed. Until then, `weights` must not be changed.
        """
        self.finish_fold()
        values, weights = np.asarray(values, dtype=np.float64), np.asarray(weights, dtype=np.float64)
        n = len(self._shift)
        if values.shape[1:] != (n,) or weights.shape != values.shape or not 0 < len(values) <= MAX_ROUNDS:
            raise ValueError(
                f"values and weights must both have shape (rounds, {n}), with 1 to {MAX_ROUNDS} rounds, "
                f"not {values.shape} and {weights.shape}"
            )
        batch = self._unfinished = self._admit(values, weights)
        self._own += batch.own[:3]
        self._twice_faded += batch.own[0]
        if self._centred:
            self._own[1] = 0
        self._readings += batch.readings
        self._faded_rounds += len(values)
        self.rounds += len(values)
        self.batches += 1

    def finish_fold(self) -> None:
        """Do what `start_fold` left undone, if anything."""
        batch, self._unfinished = self._unfinished, None
        if batch:
            if self._error_bars:
                batch.prepare_error_bars()
            for tile in self._tiles:
                tile.add(batch)

    def add_sensors(self, count: int) -> None:
        """Append sensors that have no readings yet."""
        self.finish_fold()
        self._readings = np.pad(self._readings, (0, count))
        self._own = np.pad(self._own, ((0, 0), (0, count)))
        self._twice_faded = np.pad(self._twice_faded, (0, count))
        self._shift = np.pad(self._shift, (0, count))
        self._scale = np.pad(self._scale, (0, count), constant_values=1)
        tiles = lower_triangle(len(self._shift), centred=self._centred, error_bars=self._error_bars)
        for old, new in zip(self._tiles, tiles, strict=False):
            rows, columns = old.sums.data.shape[1:]
            new.sums.data[:, :rows, :columns] = old.sums.data
            new.errors.data[:, :rows, :columns] = old.errors.data
        self._tiles = tiles

    def variances(self, estimator: Estimator) -> Floats:
        """Return the estimate's diagonal in O(n), with NaN where there are too few readings for one."""
        check_choice("estimator", estimator, get_args(Estimator))
        sensors = Marginals.from_sums(self._own)
        variances = sensors.variance * self._scale**2
        if estimator == "unbiased" and self.rounds:
            variances *= sensors.weight / self._faded_rounds[0]
        return np.where(self._readings >= (1 if self._centred else 2), variances, np.nan)

    def relative_error(self) -> float | None:
        """Return `estimate().relative_error()` without building the estimate."""
        return relative_error(self._pairs(), self._scale) if self._error_bars else None

    def estimate(self) -> Estimate:
        """Return the estimate as it stands; later batches do not change it."""
        sensors = Marginals.from_sums(self._own)
        mean = self._shift + sensors.mean * self._scale
        snapshot = Snapshot.from_pairs(
            self._pairs(),
            rounds=self.rounds,
            batches=self.batches,
            mean=np.where(sensors.weight > 0, mean, np.nan),
            scale=self._scale.copy(),
            faded_rounds=self._faded_rounds.copy(),
            half_life=self._half_life,
        )
        return Estimate(snapshot)

    def to_arrays(self) -> Arrays:
        """Return a copy of the whole state, from which `from_arrays` goes on bit for bit."""
        self.finish_fold()
        arrays: Arrays = {
            "format": np.array(_FORMAT),
            "counts": np.array([self.rounds, self.batches], dtype=np.int64),
            "options": np.array([self._centred, self._half_life, self._error_bars]),
            "faded_rounds": self._faded_rounds.copy(),
            "readings": self._readings.copy(),
            "own": self._own.copy(),
            "twice_faded": self._twice_faded.copy(),
            "shift": self._shift.copy(),
            "scale": self._scale.copy(),
        }
        for index, tile in enumerate(self._tiles):
            arrays[f"sums_{index}"] = tile.sums.data.copy()
            arrays[f"errors_{index}"] = tile.errors.data.copy()
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Moments":
        """Rebuild the state that `to_arrays` gave."""
        check_format(arrays, _FORMAT)
        centred, half_life, error_bars = arrays["options"].tolist()
        mean: Mean = "zero" if centred else "estimate"
        moments = cls(len(arrays["shift"]), mean=mean, half_life=half_life, error_bars=bool(error_bars))
        moments.rounds, moments.batches = arrays["counts"].tolist()
        moments._faded_rounds[:] = arrays["faded_rounds"]
        moments._readings[:] = arrays["readings"]
        moments._own[:] = arrays["own"]
        moments._twice_faded[:] = arrays["twice_faded"]
        moments._shift[:] = arrays["shift"]
        moments._scale[:] = arrays["scale"]
        for index, tile in enumerate(moments._tiles):
            tile.sums.data[:] = arrays[f"sums_{index}"]
            tile.errors.data[:] = arrays[f"errors_{index}"]
        return moments

    def _pairs(self) -> Iterator[Pairs]:
        self.finish_fold()
        freshness = self._twice_faded / np.maximum(self._own[0], FORGOTTEN)
        return read_pairs(
            self._tiles, Marginals.from_sums(self._own), max(self._faded_rounds[0], 1), freshness
        )

    def _fade(self, rounds: int) -> None:
        factor = 0.5 ** (rounds / self._half_life)
        if factor == 1:
            return
        self._faded_rounds *= factor, factor**2
        self._own *= factor
        self._twice_faded *= factor**2
        for tile in self._tiles:
            tile.fade(factor)
        # Left alone, a dead sensor's sums would sink into numbers that have no digits left.
        forgotten = (self._own[0] < FORGOTTEN) & (self._readings > 0)
        if forgotten.any():
            self._readings[forgotten] = self._own[:, forgotten] = 0
            for tile in self._tiles:
                tile.forget(forgotten)

    def _admit(self, values: Floats, weights: Floats) -> FramedBatch:
        """Fade the past, and return the batch in frames that suit the past and the batch together."""
        # NaN and infinity show in the sums, so they are refused without a pass of their own.
        with np.errstate(invalid="ignore", over="ignore"):
            batch = FramedBatch(values, weights, self._shift, self._scale)
        if not np.isfinite(batch.own).all():
            raise ValueError("values and weights must be finite; give 0 in both for a missing reading")
        if (batch.own[0] < batch.readings * (1 - 1e-9)).any():
            raise ValueError("weights must be 1/p, which is at least 1, and not p itself")
        self._fade(len(values))
        if not self._centred and (new := np.flatnonzero((self._readings == 0) & (batch.readings > 0))).size:
            # A reading, not a mean: a constant sensor's deviations are then exactly 0.
            self._shift[new] = values[weights[:, new].argmax(axis=0), new]
            batch = FramedBatch(values, weights, self._shift, self._scale)
        for _ in range(_MOST_MOVES):
            weight, first, second = self._own + batch.own
            total = np.maximum(weight, FORGOTTEN)
            spread = np.sqrt(np.maximum(second, 0) / total) * self._scale
            offset = first / total * self._scale * (not self._centred)
            shift = self._shift + offset
            scale = np.maximum(np.ldexp(1.0, np.frexp(spread)[1]), _LEAST_SCALE)
            strayed = (spread > 0) & (np.maximum(scale / self._scale, self._scale / scale) > _SCALE_SLACK)
            off_centre = (np.abs(offset) > _SHIFT_SLACK * spread) & (shift != self._shift)
            if not (strayed | off_centre).any():
                break
            self._reframe(shift, np.where(strayed, scale, self._scale))
            batch = FramedBatch(values, weights, self._shift, self._scale)
        return batch

    def _reframe(self, shift: Floats, scale: Floats) -> None:
        """Move every sum to new frames, in which y becomes ratio·y − step."""
        ratio, step = self._scale / scale, (shift - self._shift) / scale
        own = self._own * ratio ** np.arange(3)[:, None]
        self._own = np.array([(binomial(k, step) * own[: k + 1]).sum(axis=0) for k in range(3)])
        if self.batches:
            for tile in self._tiles:
                tile.sums.reframe(ratio, step)
                tile.errors.reframe(ratio, step)
        self._shift, self._scale = shift, scale
