"""The running state behind the `normalized` and `unbiased` estimators."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import format1
from .arrays import Arrays, Estimator, Flags, Floats, Mean, check_choice, check_format
from .batch import SINGLE_RANGE, FramedBatch, SampledBatch
from .estimate import Estimate, Snapshot
from .fading import Fading
from .marginals import FORGOTTEN, Marginals, SensorSums
from .pairs import Pairs, read_pairs, relative_error
from .sampling import Sampling
from .tiles import lower_triangle

_FORMAT = 2  # of `to_arrays`, which includes the layout of the tiles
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
        error_bars: False folds a little faster and in less memory; standard errors are then NaN.

    >>> moments = Moments(2)
    >>> values = np.array([[1.0, 2.0], [3.0, 0.0], [5.0, 6.0], [7.0, 4.0]])
    >>> weights = np.array([[1.0, 2.0], [1.0, 0.0], [1.0, 2.0], [1.0, 2.0]])  # the second sensor has p = 0.5
    >>> moments.fold(values, weights)
    >>> moments.estimate().covariance("normalized").round(2).tolist()
    [[5.0, 2.39], [2.39, 2.67]]
    """

    def __init__(
        self, n: int, *, mean: Mean = "estimate", half_life: float | None = None, error_bars: bool = True
    ) -> None:
        check_choice("mean", mean, get_args(Mean))
        if n < 1:
            raise ValueError(f"there must be at least one sensor, not {n}")
        self.rounds = 0
        self.batches = 0
        self._centred = mean == "zero"
        self._error_bars = error_bars
        self._fading = Fading(np.empty(0), np.empty(0))
        self._fading.change(half_life, 0)
        self._faded_rounds = np.zeros(2)  # Σ g and Σ g² over the rounds, g being what fading has left
        self._reset_at = np.zeros(n, dtype=np.int64)  # `rounds` when each sensor was last reset
        # Readings are summed in a frame, as (x − shift) / scale. A shift near the mean keeps the digits
        # that a large offset would take, and the scale keeps fourth powers within range.
        self._shift = np.zeros(n)
        self._scale = np.ones(n)
        self._sensors = SensorSums.zeros(n)
        self._tiles = lower_triangle(n, centred=self._centred, error_bars=error_bars)
        self._unfinished: FramedBatch | None = None
        self._finishing: Future[None] | None = None

    def fold(
        self,
        values: ArrayLike,
        weights: ArrayLike,
        *,
        together: ArrayLike | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        """Add one batch of consecutive rounds.

        Args:
            values: shape (rounds, n), with 0 where there is no reading.
            weights: the same shape; 1/p for a reading, and 0 where there is none.
            together: booleans of shape (rounds, n) or (n,) that mark the readings drawn on the network's
                shared coin. Two marked readings have probability min(p_i, p_j), and any other two p_i·p_j.
                By default all are marked if `sampling` is "together", and none otherwise.
            sampling: "independent", the default, "together" or "staggered". The error bars depend on it.
        """
        self.start_fold(values, weights, together=together, sampling=sampling)
        self.finish_fold()

    def start_fold(
        self,
        values: ArrayLike,
        weights: ArrayLike,
        *,
        together: ArrayLike | None = None,
        sampling: Sampling | None = None,
        executor: Executor | None = None,
    ) -> None:
        """Fold as far as `variances` needs, in O(n) a round, so that a plan need not wait for the pairs.

        Those follow in `finish_fold`, or when first needed. Until then, `weights` must not be changed.
        Given an `executor`, one of its threads begins on them at once. The result is the same.
        """
        self.finish_fold()
        batch = self._framed(SampledBatch.checked(len(self._shift), values, weights, together, sampling))
        rounds = len(batch.y)
        self._fade(self._fading.left(self.rounds, self.rounds + rounds))
        self._forget_faded()
        batch = self._unfinished = self._fit_frames(batch, 1.0)
        self._sensors.add_moments(batch, 1.0, 1)
        self._sensors.rounds += rounds
        self._faded_rounds += rounds
        self.rounds += rounds
        self.batches += 1
        self._finishing = executor.submit(self._finish, batch) if executor else None

    def finish_fold(self) -> None:
        """Do what `start_fold` left undone, if anything."""
        batch, finishing = self._unfinished, self._finishing
        self._unfinished = self._finishing = None
        if finishing and not finishing.cancel():  # a job that is still in line is quicker done here
            finishing.result()
        elif batch:
            self._finish(batch)

    def revise(
        self,
        before: tuple[ArrayLike, ArrayLike] | None,
        after: tuple[ArrayLike, ArrayLike],
        *,
        age: int = 0,
        together: ArrayLike | None = None,
        sampling: Sampling | None = None,
        later: Iterable[tuple[Any, ...]] = (),
    ) -> None:
        """Fold late readings into a past batch. The estimates are then as if they had come on time.

        Args:
            before: the batch's values and weights as they were folded, less the readings of sensors that
                have been reset since; or None if the batch was skipped, so that its rounds are new too.
            after: the values and weights of the same rounds with the late readings in. A reading may be
                replaced, but not removed.
            age: the number of folded rounds that follow the batch.
            together, sampling: as in `fold`. Old readings with p below 1 must be marked as they were.
            later: the batches that follow, oldest first, each as (values, weights, together, sampling).
                They are read only to put in a skipped batch under a half-life: its rounds fade the
                batches before it and not these, which the sums alone cannot tell apart.
        """
        self.finish_fold()
        n = len(self._shift)
        new = self._framed(SampledBatch.checked(n, *after, together, sampling))
        if not 0 <= age <= self.rounds - (0 if before is None else len(new.y)):
            raise ValueError(f"age must count the folded rounds that follow the batch, so it cannot be {age}")
        old = None if before is None else self._framed(SampledBatch.checked(n, *before, together, sampling))
        if old is None:
            self._insert_rounds(new.given, age, later)
        elif old.y.shape != new.y.shape or (old.given.seen > new.given.seen).any():
            raise ValueError("after must have the same rounds as before, and every reading that before has")
        left = self._fading.left(self.rounds - age, self.rounds)
        new = self._fit_frames(new, left)
        changes = [(new, 1)] if old is None else [(new, 1), (self._framed(old.given), -1)]
        for batch, sign in changes:
            self._sensors.add_moments(batch, sign * left, sign)
        mean_squares = self._mean_squares(new)
        for batch, sign in changes:
            self._add_pairs(batch, mean_squares, sign * left, sign * left**2, sign)
        self._forget_faded()

    def add_sensors(self, count: int) -> None:
        """Append sensors that have no readings yet."""
        self.finish_fold()
        self._reset_at, self._shift = np.pad(self._reset_at, (0, count)), np.pad(self._shift, (0, count))
        self._scale = np.pad(self._scale, (0, count), constant_values=1)
        added = SensorSums.zeros(count)
        added.rounds += self._faded_rounds[0]
        for name, sums in vars(added).items():
            setattr(self._sensors, name, np.concatenate([getattr(self._sensors, name), sums], axis=-1))
        tiles = lower_triangle(len(self._shift), centred=self._centred, error_bars=self._error_bars)
        for old, new in zip(self._tiles, tiles, strict=False):
            more = [(0, more) for more in np.subtract(new["w"].shape, old["w"].shape)]
            new.sums = {name: np.pad(sums, more) for name, sums in old.sums.items()}
        self._tiles = tiles

    def reset_sensors(self, positions: ArrayLike) -> None:
        """Forget these sensors' past, and count their rounds from now. The other sensors' entries stay."""
        chosen, n = np.asarray(positions), len(self._shift)
        if chosen.size and (chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= n):
            raise ValueError(f"positions must be whole numbers from 0 to {n - 1}, not {chosen}")
        self.finish_fold()
        sensors = np.isin(np.arange(n), chosen)
        self._forget(sensors)
        self._sensors.rounds[sensors], self._reset_at[sensors] = 0, self.rounds

    def set_half_life(self, half_life: float | None) -> None:
        """Fade at another rate from now on, or with None not at all. What has faded does not come back."""
        self._fading.change(half_life, self.rounds)

    def variances(self, estimator: Estimator) -> Floats:
        """Return the estimate's diagonal in O(n), with NaN where there are too few readings for one."""
        check_choice("estimator", estimator, get_args(Estimator))
        sensors = self._sensors
        own = Marginals.of(sensors.own if estimator == "unbiased" else sensors.spaced, centred=self._centred)
        variances = own.variance * self._scale**2
        if estimator == "unbiased":
            variances *= own.weight / np.maximum(sensors.rounds, FORGOTTEN)
        return np.where(sensors.readings >= (1 if self._centred else 2), variances, np.nan)

    def relative_error(self) -> float | None:
        """Return `estimate().relative_error()` without building the estimate."""
        return relative_error(self._pairs(), self._scale) if self._error_bars else None

    def estimate(self) -> Estimate:
        """Return the estimate as it stands; later batches do not change it."""
        pairs, sensors = self._pairs(), self._sensors
        own = Marginals.of(sensors.spaced, centred=self._centred)
        snapshot = Snapshot.from_pairs(
            pairs,
            rounds=self.rounds,
            batches=self.batches,
            mean=np.where(own.weight > 0, self._shift + own.mean * self._scale, np.nan),
            scale=self._scale.copy(),
            faded_rounds=self._faded_rounds.copy(),
            half_life=self._fading.half_life_at(self.rounds),
            coverage=sensors.own[0] / np.maximum(sensors.rounds, FORGOTTEN),
            sensors=np.array(list(vars(sensors.errors(centred=self._centred)).values())),
        )
        return Estimate(snapshot)

    def to_arrays(self) -> Arrays:
        """Return a copy of the whole state, from which `from_arrays` goes on bit for bit."""
        self.finish_fold()
        arrays: Arrays = {
            "format": np.array(_FORMAT),
            "counts": np.array([self.rounds, self.batches], dtype=np.int64),
            "options": np.array([self._centred, self._error_bars]),
            "fading": np.array([self._fading.half_lives, self._fading.starts]),
        }
        return arrays | {name: array.copy() for name, array in self._stored().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Moments":
        """Rebuild the state that `to_arrays` gave, in this version of covnet or an earlier one."""
        if arrays.get("format") == 1:
            arrays = format1.upgrade_moments(arrays)
        check_format(arrays, _FORMAT)
        centred, error_bars = arrays["options"].tolist()
        moments = cls(len(arrays["shift"]), mean="zero" if centred else "estimate", error_bars=error_bars)
        moments.rounds, moments.batches = arrays["counts"].tolist()
        moments._fading = Fading(*arrays["fading"].copy())
        for index, tile in enumerate(moments._tiles):
            if f"shared_excess_{index}" in arrays:
                tile.sums["shared_excess"] = np.empty_like(tile["w"])
        for name, array in moments._stored().items():
            array[:] = arrays[name]
        return moments

    def _stored(self) -> Arrays:
        """Return the state's own arrays, by the names under which they are stored."""
        arrays: Arrays = {"faded_rounds": self._faded_rounds, "reset_at": self._reset_at}
        arrays |= {"shift": self._shift, "scale": self._scale, **vars(self._sensors)}
        for index, tile in enumerate(self._tiles):
            arrays |= {f"{name}_{index}": sums for name, sums in tile.sums.items()}
        return arrays

    def _pairs(self) -> Iterator[Pairs]:
        self.finish_fold()
        return read_pairs(self._tiles, self._sensors, centred=self._centred, error_bars=self._error_bars)

    def _finish(self, batch: FramedBatch) -> None:
        """This may run beside `variances`, and so must change nothing that it reads."""
        self._add_pairs(batch, self._mean_squares(batch), 1.0, 1.0, 1)

    def _add_pairs(
        self, batch: FramedBatch, mean_squares: Floats, once: float, twice: float, count: int
    ) -> None:
        """Add all that `SensorSums.add_moments` does not, with g = `once` and g² = `twice`."""
        squares = None
        if self._error_bars:
            squares = batch.centred_squares(mean_squares)
            self._sensors.add_errors(batch, mean_squares, once, twice)
        for run in batch.runs(squares):
            for tile in self._tiles:
                tile.add(run, once, twice, count)

    def _mean_squares(self, batch: FramedBatch) -> Floats:
        """Return each sensor's mean of y² so far, raised where the batch over it would overflow."""
        weight, _, second = self._sensors.own[:3]
        mean = np.maximum(second / np.maximum(weight, FORGOTTEN), batch.own[2] / SINGLE_RANGE)
        return np.where(mean > FORGOTTEN, mean, 1.0)

    def _insert_rounds(self, batch: SampledBatch, age: int, later: Iterable[tuple[Any, ...]]) -> None:
        """Count the rounds of a skipped batch, and let them fade the batches before it."""
        rounds, position = len(batch.values), self.rounds - age
        factor = 0.5 ** (rounds / self._fading.half_life_at(position))
        if factor < 1:
            following = [self._framed(SampledBatch.checked(len(self._shift), *each)) for each in later if age]
            if sum(len(each.y) for each in following) != age:
                raise ValueError(
                    f"under a half_life, `later` must hold the {age} rounds that follow the batch"
                )
            self._fade(factor)
            end = position
            for each in following:  # give back what was just taken from these
                end += len(each.y)
                left = self._fading.left(end, self.rounds)
                once, twice = left * (1 - factor), left**2 * (1 - factor**2)
                self._sensors.add_moments(each, once, 0)
                self._add_pairs(each, self._mean_squares(each), once, twice, 0)
                self._sensors.rounds += once * len(each.y) * (self._reset_at < end)
                self._faded_rounds += np.array([once, twice]) * len(each.y)
        left = self._fading.left(position, self.rounds)
        # A reset at the batch's very place came first if the batch has a reading from that sensor.
        counts = (self._reset_at < position) | (self._reset_at == 0) | (batch.readings > 0)
        self._sensors.rounds += left * rounds * counts
        self._reset_at[~counts] += rounds
        self._faded_rounds += np.array([left, left**2]) * rounds
        self._fading.insert(position, rounds)
        self.rounds += rounds
        self.batches += 1

    def _fade(self, factor: float) -> None:
        if factor < 1:
            self._faded_rounds *= factor, factor**2
            self._sensors.fade(factor)
            for tile in self._tiles:
                tile.fade(factor)

    def _forget_faded(self) -> None:
        """Forget the sensors whose weight has faded to almost nothing, before their sums underflow."""
        if (faded := (self._sensors.own[0] < FORGOTTEN) & (self._sensors.readings > 0)).any():
            self._forget(faded)

    def _forget(self, sensors: Flags) -> None:
        self._sensors.forget(sensors)
        self._shift[sensors], self._scale[sensors] = 0, 1
        for tile in self._tiles:
            tile.forget(sensors)

    def _framed(self, batch: SampledBatch) -> FramedBatch:
        return FramedBatch.of(batch, self._shift, self._scale)

    def _fit_frames(self, batch: FramedBatch, left: float) -> FramedBatch:
        """Move the frames to suit the past and the batch together, and return the batch in them."""
        given = batch.given
        if (new := np.flatnonzero((self._sensors.readings == 0) & (given.readings > 0))).size:
            if not self._centred:  # a reading, not a mean: a constant sensor's deviations are then exactly 0
                self._shift[new] = given.values[given.weights[:, new].argmax(axis=0), new]
            batch = self._framed(given)
        for _ in range(_MOST_MOVES):
            weight, first, second = self._sensors.own[:3] + left * batch.own
            total = np.maximum(weight, FORGOTTEN)
            spread = np.sqrt(np.maximum(second, 0) / total) * self._scale
            offset = first / total * self._scale * (not self._centred)
            shift = self._shift + offset
            scale = np.maximum(np.ldexp(1.0, np.frexp(spread)[1]), _LEAST_SCALE)
            strayed = (spread > 0) & (np.maximum(scale / self._scale, self._scale / scale) > _SCALE_SLACK)
            off_centre = (np.abs(offset) > _SHIFT_SLACK * spread) & (shift != self._shift)
            if not (strayed | off_centre).any():
                break
            scale = np.where(strayed, scale, self._scale)
            ratio, step = self._scale / scale, (shift - self._shift) / scale
            self._sensors.reframe(ratio, step)
            for tile in self._tiles:
                tile.reframe(ratio, step)
            self._shift, self._scale = shift, scale
            batch = self._framed(given)
        return batch
