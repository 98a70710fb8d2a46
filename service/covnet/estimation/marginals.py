"""Each sensor's own sums, and the mean, variance and error figures that follow from them."""

from dataclasses import dataclass, fields
from math import comb
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Arrays, Flags, Floats
from .batch import FramedBatch
from .error_model import SensorErrors, lost_noise, towards_gaussian
from .spacing import Spacing

FORGOTTEN = 2.0**-200  # a weight that has faded below this counts as none
_PILOT_READINGS = 16  # of each sensor in a batch, from which an unsampled network's roughness is taken
_TINY = 1e-300
HANKEL = np.add.outer(range(3), range(3))  # picks the matrix Σ φ·φᵀ out of the sums of y⁰ … y⁴
_SHAPES = {
    "spaced": (3,),
    "own": (5,),
    "error": (3, 3),
    "rough": (3, 3),
    "rough_weight": (2,),
    "slow": (3, 3),
}
_FADE_TWICE = ("twice_faded", "excess", "staggered", "error")  # these are variances, in which g is squared


@dataclass(eq=False)
class SensorSums:
    """Sums over each sensor's readings. The last axis of every array runs over the sensors.

    Below, y is a reading in its sensor's frame, φ is (1, y, y²), w is 1/p, and g is what fading has left
    of the reading's batch. Without error bars, only the first three and `own[:3]` are kept up.
    """

    readings: NDArray[np.int64]
    rounds: Floats  # Σ g over the rounds since the sensor was reset, with or without a reading
    spaced: Floats  # Σ g·w·φ, with gap weights in place of w on the shared coin: for `normalized`
    own: Floats  # Σ g·w·y^k for k ≤ 4: for `unbiased`, and for the tails
    twice_faded: Floats  # Σ g²·w
    excess: Floats  # Σ g²·w·(w − 1)
    staggered: Floats  # the part of `excess` that comes from staggered batches
    error: Floats  # the 3 × 3 covariance matrix that sampling gives `spaced`
    squares: Floats  # Σ g·w·(y² / mean(y²) − 1)², the diagonal of the tiles' `squares`
    rough: Floats  # Σ g·w·`Spacing.roughness`, over the batches in which that was measured
    rough_weight: Floats  # Σ g·w and Σ g·w² over the same batches
    slow: Floats  # Σ g·w·m·mᵀ, where m is the mean of φ over the stretch of rounds around the reading
    slow_floor: Floats  # Σ g·w / (the readings in that stretch), the share of `slow` that chance gives

    @classmethod
    def zeros(cls, n: int) -> "SensorSums":
        arrays: Arrays = {field.name: np.zeros((*_SHAPES.get(field.name, ()), n)) for field in fields(cls)}
        arrays["readings"] = np.zeros(n, dtype=np.int64)
        return cls(**arrays)

    def add_moments(self, batch: FramedBatch, once: float, count: int) -> None:
        """Add what the means and variances need, with g = `once`, and `count` times the readings."""
        self.readings += count * batch.given.readings
        self.own[:3] += once * batch.own
        self.spaced += once * _spaced_sums(batch)

    def add_errors(self, batch: FramedBatch, mean_squares: Floats, once: float, twice: float) -> None:
        """Add what only the error bars need, with g = `once` and g² = `twice`."""
        given, spans, own = batch.given, batch.spans, np.concatenate([batch.own, batch.higher_sums])
        weight, excess = own[0], batch.weighting.mean - 1
        self.own[3:] += once * own[3:]
        self.twice_faded += twice * weight
        self.excess += twice * excess * weight
        if given.sampling == "staggered":
            self.staggered += twice * excess * weight
        self.squares += once * ((own[4] / mean_squares - 2 * own[2]) / mean_squares + weight)
        self.slow += once * np.einsum("ksi,lsi->kli", spans, spans / np.maximum(spans[0], 1))
        self.slow_floor += once * batch.weighting.mean * (spans[0] > 0).sum(axis=0)

        error = excess * own[HANKEL]  # Horvitz and Thompson's, for coins that are independent in time
        if given.sampling != "independent" or given.together is not None:
            # The error is what interpolation misses, and how far the sums are from the interpolated ones.
            spacing = given.spacing
            gaps, roughness = spacing.gap_weights, self._add_roughness(batch, spacing, once)
            missed = np.where(spacing.on_shared_coin, spacing.total(gaps * (gaps - 1)), excess * weight)
            uneven = (batch.own - batch.gap_sums) * ~spacing.on_shared_coin
            error = np.where(spacing.sensors, missed * roughness + uneven[:, None] * uneven, error)
        elif not excess.any():
            # With every p at 1 there is no error, but the roughness tells what a smaller budget would cost.
            rounds = _PILOT_READINGS * len(batch.y) // max(given.readings.mean(), 1)
            self._add_roughness(batch, Spacing.of(given.weights[: int(rounds)], None), once)
        self.error += twice * error

    def _add_roughness(self, batch: FramedBatch, spacing: Spacing, once: float) -> Floats:
        roughness, weight = spacing.roughness(batch.y), once * batch.own[0] * spacing.sensors
        self.rough += weight * roughness
        self.rough_weight += [weight, weight * batch.weighting.mean]
        return roughness

    def fade(self, factor: float) -> None:
        for name, array in vars(self).items():
            if name != "readings":
                array *= factor**2 if name in _FADE_TWICE else factor

    def forget(self, sensors: Flags) -> None:
        """Drop these sensors' readings, but go on counting their rounds."""
        for name, array in vars(self).items():
            if name != "rounds":
                array[..., sensors] = 0

    def reframe(self, ratio: Floats, step: Floats) -> None:
        """Put ratio·y − step in place of y. The binomial theorem gives each new power from the old ones."""
        change, offset = np.zeros((5, 5, len(step))), -step
        for k, m in zip(*np.tril_indices(5), strict=True):
            change[k, m] = comb(k, m) * offset ** (k - m)
        self.own = np.einsum("kmi,mi->ki", change, _rescaled(self.own, ratio))
        change = change[:3, :3]
        self.spaced = np.einsum("kmi,mi->ki", change, _rescaled(self.spaced, ratio))
        for matrix in (self.error, self.rough, self.slow):
            half = np.einsum("kmi,lmi->kli", change, _rescaled(matrix, ratio))
            matrix[:] = np.einsum("kmi,lmi->kli", change, _rescaled(half, ratio))

    def errors(self, *, centred: bool) -> SensorErrors:
        """Return what the error bars need to know of each sensor."""
        spaced, plain = Marginals.of(self.spaced, centred=centred), Marginals.of(self.own, centred=centred)
        inverse = 1 / np.maximum(plain.weight, FORGOTTEN)
        rough_weight = np.maximum(self.rough_weight[0], FORGOTTEN)
        moments = np.array([self.own[HANKEL] * inverse, self.rough / rough_weight, self.slow * inverse])
        spread, rough, slow = plain.variance_of_squares(moments)
        spread = np.maximum(spread, 1e-6)
        measured = self.rough_weight[0] > FORGOTTEN
        rough = np.minimum(rough / spread, 1)
        level = self.rough[1, 1].clip(0) / rough_weight / np.maximum(plain.variance, FORGOTTEN)
        floor = np.minimum(self.slow_floor * inverse, 1)
        slow = ((slow / spread - floor) / np.maximum(1 - floor, 0.1)).clip(0, 1)
        rough = np.where(measured, rough, 1 - slow)

        staggered = self.staggered * inverse**2
        freshness, noise = self.twice_faded / np.maximum(plain.weight, FORGOTTEN), self.excess * inverse**2
        inverse = 1 / np.maximum(spaced.weight, FORGOTTEN)
        lost = lost_noise(inverse, self.rounds, freshness)
        all_noise = np.minimum(noise + lost, 1)
        likely = towards_gaussian(spread, 2.0, all_noise)
        error = spaced.variance_of_squares(self.error * inverse**2)
        error += (likely - spread) * noise * np.where(measured, rough, 1) + likely * np.minimum(lost, 1)
        return SensorErrors(
            error=np.minimum(error, likely),
            spread=likely,
            rough=rough,
            rough_level=np.where(measured, np.minimum(level, 1), rough),
            slow=slow,
            spacing=np.where(measured, self.rough_weight[1] / rough_weight, np.nan),
            noise=all_noise,
            freshness=freshness,
            staggered=staggered,
        )


@dataclass(frozen=True)
class Marginals:
    """Each sensor's total weight, mean and variance, in its frame."""

    weight: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, sums: Floats, *, centred: bool) -> "Marginals":
        """Read them from Σ w, Σ w·y and Σ w·y². `centred` says that the mean is known to be zero."""
        mean, square = sums[1:3] / np.maximum(sums[0], FORGOTTEN)
        mean = np.zeros_like(mean) if centred else mean
        return cls(sums[0], mean, np.maximum(square - mean**2, 0))

    def variance_of_squares(self, matrix: Floats) -> Floats:
        """Turn second moments of φ = (1, y, y²) into those of (y − mean)² / variance − 1."""
        slope = np.array([self.mean**2 - self.variance, -2 * self.mean, np.ones_like(self.mean)])
        form: Floats = np.einsum("kli,...kli->...i", slope[:, None] * slope, matrix)
        with np.errstate(over="ignore"):
            return np.where(self.variance**2 > _TINY, form / (self.variance**2 + _TINY), 0).clip(0, 1e30)


def _spaced_sums(batch: FramedBatch) -> Floats:
    if batch.given.together is None:
        return batch.own
    return np.where(batch.given.spacing.on_shared_coin, batch.gap_sums, batch.own)


def _rescaled(sums: NDArray[Any], ratio: Floats) -> Floats:
    """Return the sums of (ratio·y)^k from those of y^k, where k runs along the last axis but one."""
    result = sums.copy()
    for k in range(1, sums.shape[-2]):  # a factor at a time, since ratio⁴ alone can overflow
        result[..., k:, :] *= ratio
    return result
