"""The learnt model, which can fill in any rounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats, check_format
from .cycles import Cycles
from .dynamics import Dynamics
from .factors import Factors
from .kalman import Layers
from .sample import Completion, Flags, Indices, ScaledReadings, ratio
from .window import Window

_FORMAT = 1
_TRIMMED = 0.02  # The usual range leaves out this share of a sensor's readings at either end.
_FAR = 3.0  # Usual ranges from the middle, beyond which a reading is suspect: 12 sd of a normal distribution.
_TYPICAL = 0.25  # Most readings lie within so many usual ranges of the middle. If not, the round is an event.
_PER_SENSOR = "readings", "centre", "scale", "middle", "width"


@dataclass(frozen=True, eq=False, repr=False)
class Scaling:
    """Where each sensor's readings lay when the model was learnt. The arrays have shape (n,).

    The models see a sensor at mean 0 and variance 1, so that its units do not matter.

    Attributes:
        readings: how many there were, suspect ones aside.
        centre: their mean; NaN if there were none.
        scale: their standard deviation. The models cover only the sensors for which it is above 0.
        middle: of their usual range.
        width: of their usual range.
        cycles: the short cycles in them. `centre` and `scale` describe what is left without those.
    """

    readings: Floats
    centre: Floats
    scale: Floats
    middle: Floats
    width: Floats
    cycles: Cycles

    @classmethod
    def of(cls, window: Window, fade: Floats) -> "Scaling":
        """Measure a window. `fade` is each round's weight."""
        counts, columns = window.seen.sum(axis=0), np.arange(window.seen.shape[1])
        ordered = np.sort(np.where(window.seen, window.values, np.nan), axis=0)
        last = np.maximum(counts - 1, 0)
        cut = np.ceil(_TRIMMED * last).astype(int) * (counts > 8)
        low, high = ordered[cut, columns], ordered[last - cut, columns]
        # A sensor that nearly always reads the same, such as a switch, has its whole range for a width.
        width = np.nan_to_num(np.where(high > low, high - low, ordered[last, columns] - ordered[0]))
        ranges = cls(1.0 * counts, low, width, (low + high) / 2, width, Cycles.none(len(counts)))

        trusted = window.seen & ~ranges.suspect(window.values, window.seen)
        weights = window.weights * trusted * fade[:, None]
        # Subtracting one of the readings first makes a constant sensor's deviations exactly 0.
        deviations = np.where(trusted, window.values - low, 0)
        cycles = Cycles.of(window.numbers, deviations, trusted)
        deviations -= cycles.at(window.numbers)
        offset = ratio((weights * deviations).sum(axis=0), weights.sum(axis=0))
        scale = np.sqrt(ratio((weights * (deviations - offset) ** 2).sum(axis=0), weights.sum(axis=0)))
        return cls(trusted.sum(axis=0, dtype=float), low + offset, scale, ranges.middle, width, cycles)

    @cached_property
    def modelled(self) -> Indices:
        """The positions of the sensors that the models cover."""
        return np.flatnonzero(self.scale)

    def baseline(self, rounds: NDArray[np.int64]) -> Floats:
        """Return the centre plus the cycles in the rounds with these numbers, (rounds, n)."""
        return self.centre + self.cycles.at(rounds)

    def suspect(self, values: Floats, seen: Flags) -> Flags:
        """Return which readings of (rounds, n) must be kept from the models, lest they spoil other sensors.

        They are those far outside their sensor's usual range, unless most readings of the round are
        unusual too, and those of a sensor that was unknown or constant and now reads something else.
        """
        used = seen & (self.scale > 0)
        with np.errstate(over="ignore"):
            distance = np.where(used, ratio(np.abs(values - self.middle), self.width), np.inf)
        counts = used.sum(axis=1, keepdims=True)
        median = np.take_along_axis(np.sort(distance, axis=1), np.maximum(counts - 1, 0) // 2, axis=1)
        far = distance >= _FAR * np.where(counts > 1, np.maximum(median / _TYPICAL, 1), 1)
        return seen & np.where(self.scale > 0, far, values != self.centre)

    def scaled(self, window: Window, fade: Floats) -> ScaledReadings:
        """Return the readings that the models may see, in the models' units."""
        sensors = self.modelled
        weights = (window.weights * ~self.suspect(window.values, window.seen))[:, sensors]
        values = (
            (window.values - self.baseline(window.numbers))[:, sensors] * (weights > 0) / self.scale[sensors]
        )
        steps = np.diff(window.numbers, prepend=window.numbers[0] - 1).astype(np.float64)
        return ScaledReadings(values, weights, steps, fade, window.together[:, sensors] & (weights > 0))

    def cells(self, scaled: Floats, power: int = 1) -> Floats:
        """Turn (..., modelled) into (..., n) in the sensors' own units, with 0 for the other sensors."""
        full = np.zeros((*scaled.shape[:-1], len(self.scale)))
        full[..., self.modelled] = scaled * self.scale[self.modelled] ** power
        return full

    def matrix(self, scaled: Floats) -> Floats:
        """Do as `cells` along both axes of a covariance."""
        return self.cells(self.cells((scaled + scaled.T) / 2).T)


@dataclass(frozen=True, eq=False, repr=False)
class FieldParameters:
    """What `FieldModel` has learnt: enough to filter and smooth further rounds. It is `Fit.parameters`.

    Attributes:
        scaling: the sensors' units, and which readings are suspect.
        factors: the model of space alone, whether or not it won.
        dynamics: the model of space and time if it won, or else None.
        calibration: the factor on the winner's sd at which 95% intervals covered 95% of held-out readings.
        record: (2, modelled), the mean and variance of each sensor's z-scores under `factors`, from before
            any recent fault. The variance is 0 if there were too few.
        shortfall: None, or why the model is no more than each sensor's mean and variance.
    """

    scaling: Scaling
    factors: Factors
    dynamics: Dynamics | None
    calibration: float
    record: Floats
    shortfall: str | None

    @property
    def winner(self) -> Dynamics | Factors:
        return self.dynamics or self.factors

    @property
    def sd_factors(self) -> Floats:
        """(n,), the factors on the winner's sd: the calibration, and Student's allowance for few readings."""
        readings = self.scaling.readings
        return self.calibration * np.sqrt((readings + 1) / np.maximum(readings - 3, 0.1))

    def smooth(self, rounds: NDArray[np.int64], readings: Floats) -> tuple[Floats, Floats]:
        """Fill in rounds from all of their readings. Return the values and their sd, both (rounds, n).

        A reading stays as it is, with an sd of 0. Both are NaN for a sensor of which nothing is known, and
        the sd is NaN for one that was not yet known when the model was learnt.

        Args:
            rounds: the rounds' numbers, rising. They need not be consecutive.
            readings: (rounds, n), with NaN where there is none.
        """
        if readings.shape != (len(rounds), n := len(self.scaling.scale)) or not len(rounds):
            raise ValueError(f"readings must have shape (rounds, {n}), with a row for each of `rounds`")
        if (np.diff(rounds) <= 0).any():
            raise ValueError("rounds must rise; sort them, and give each once")
        window = replace(Window.of_batch(0, readings, 1.0 * np.isfinite(readings)), numbers=np.array(rounds))
        means, variances = self.winner.posterior(self.scaling.scaled(window, window.kept))
        return self.in_own_units(window, means, np.sqrt(np.maximum(variances, 0)))

    def in_own_units(self, window: Window, means: Floats, deviations: Floats) -> tuple[Floats, Floats]:
        """Return the values and calibrated sd of the window's last rounds, from the winner's for them."""
        rows, (held, readings) = slice(-len(means), None), self._held(window)
        predicted = self.scaling.baseline(window.numbers[rows]) + self.scaling.cells(means)
        values = np.where((held | window.seen)[rows], readings[rows], predicted)
        sd = np.hypot(self.scaling.cells(deviations) * self.sd_factors, values - predicted)
        return values, np.where(window.seen[rows], 0.0, np.where(self.scaling.readings > 1, sd, np.nan))

    def complete(self, window: Window, counted: Floats) -> Completion:
        """Fill in a window, in the sensors' own units. `counted` is each round's weight in the sums."""
        scaling, (held, readings) = self.scaling, self._held(window)
        done = self.winner.complete(scaling.scaled(window, counted), counted)
        predicted = scaling.baseline(window.numbers) + scaling.cells(done.filled)
        filled = np.where(held | window.seen, readings, predicted)
        # The model's uncertainty applies only to the cells that it filled.
        share = np.sqrt(1 - ratio(counted @ held, counted @ (held | ~window.seen)))
        groups = np.full(len(share), -1)
        groups[scaling.modelled] = 0 if done.groups is None else done.groups
        return replace(
            done,
            filled=filled,
            residuals=scaling.cells(done.residuals),
            variances=scaling.cells(done.variances, 2),
            spread=scaling.matrix(done.spread) * np.outer(share, share),
            expected=scaling.matrix(done.expected),
            groups=groups,
        )

    def with_sensors(self, count: int) -> "FieldParameters":
        """Return the parameters with further sensors, of which nothing is known."""
        blank = Scaling.of(Window.of_batch(0, np.zeros((1, count)), np.zeros((1, count))), np.ones(1))
        parts = {name: np.append(getattr(self.scaling, name), getattr(blank, name)) for name in _PER_SENSOR}
        cycles = self.scaling.cycles
        cycles = replace(cycles, amplitudes=np.pad(cycles.amplitudes, ((0, 0), (0, 0), (0, count))))
        return replace(self, scaling=Scaling(**parts, cycles=cycles))

    def to_arrays(self) -> Arrays:
        """Return a copy as plain arrays, for `from_arrays`."""
        arrays: dict[str, Any] = {name: getattr(self.scaling, name) for name in _PER_SENSOR}
        arrays |= {"mean": self.factors.mean, "loadings": self.factors.loadings, "noise": self.factors.noise}
        arrays |= {"calibration": self.calibration, "record": self.record, "shortfall": self.shortfall or ""}
        arrays |= vars(self.scaling.cycles)
        if self.dynamics:
            for k, (group, layers) in enumerate(zip(self.dynamics.groups, self.dynamics.layers, strict=True)):
                arrays |= {f"group_{k}": group, f"mean_{k}": layers.mean, f"decays_{k}": layers.decays}
                arrays[f"covariances_{k}"] = layers.covariances
        return {name: np.array(value) for name, value in (arrays | {"format": _FORMAT}).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "FieldParameters":
        """Rebuild the parameters that `to_arrays` gave."""
        check_format(arrays, _FORMAT)
        own = {name: np.array(array) for name, array in arrays.items()}
        groups = [own[f"group_{k}"] for k in range(sum(name.startswith("group_") for name in own))]
        layers = [
            Layers(own[f"mean_{k}"], own[f"decays_{k}"], own[f"covariances_{k}"]) for k in range(len(groups))
        ]
        return cls(
            Scaling(
                **{name: own[name] for name in _PER_SENSOR},
                cycles=Cycles(int(own["origin"]), own["periods"], own["amplitudes"]),
            ),
            Factors(own["mean"], own["loadings"], own["noise"]),
            Dynamics(groups, layers) if groups else None,
            float(own["calibration"]),
            own["record"],
            str(own["shortfall"]) or None,
        )

    def _held(self, window: Window) -> tuple[Flags, Floats]:
        """Return the cells that lie between suspect readings, and every cell's nearest reading.

        The model cannot follow a sensor there, so these cells take the nearest reading for their value.
        """
        before, after, nearest, _ = window.neighbours()
        suspect = self.scaling.suspect(window.values, window.seen)
        held = np.take_along_axis(suspect, before, axis=0) & np.take_along_axis(suspect, after, axis=0)
        return held, np.take_along_axis(window.values, nearest, axis=0)
