"""From a tile's sums to each pair's covariance and error bar.

The error bars are worked out in single precision, once every difference that could cancel has been taken.
They are estimates themselves, and the coordinator needs them after every batch.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from .arrays import Floats
from .caching import cached_property
from .error_model import (
    SensorErrors,
    clumped_noise,
    entry_error,
    lost_noise,
    product_spread,
    rough_share,
    towards_gaussian,
    true_size,
)
from .marginals import FORGOTTEN, Marginals, SensorSums
from .tiles import Tile

_LEAST_ROUNDS = 3  # that a pair must share for a correlation of its own
_CONSTANT = 1e-12  # a variance below this share of the mean square is taken for rounding


@dataclass(frozen=True)
class Pairs:
    """A tile's figures in the sensors' frames, each worked out when first read. NaN means never seen.

    Attributes:
        spaced, plain: the sensors' means and variances for `normalized` and for `unbiased`.
        errors: None without error bars.
    """

    tile: Tile
    sensors: SensorSums
    spaced: Marginals
    plain: Marginals
    errors: SensorErrors | None

    @cached_property
    def correlation(self) -> Floats:
        """The weighted correlation over the rounds that the pair shares, about those rounds' own means.

        It is 0 if either sensor is constant in those rounds, as it is in a single one. Two rounds would
        always give ±1, so their covariance is divided by the sensors' overall deviations, not their own.
        """
        tile, variance = self.tile, self.plain.variance
        (mean_u, mean_v), inverse = self._means, self._inverse_weight
        variance_u = _variance(tile["uu"] * inverse, mean_u, variance[self._rows])
        if tile.on_diagonal:
            variance_v = variance_u.T
        else:
            variance_v = _variance(tile["vv"] * inverse, mean_v, variance[tile.columns])
        unit = variance_u * variance_v
        np.sqrt(unit, out=unit)
        if tile["count"].min() < _LEAST_ROUNDS:
            unit = np.where((tile["count"] < _LEAST_ROUNDS) & (unit > 0), self._units, unit)
        if not unit.min() > 0:
            unit[unit == 0] = np.inf
        r: Floats = np.divide(self._covariance, unit, out=unit).clip(-1, 1, out=unit)
        return r

    @property
    def normalized(self) -> Floats:
        """r·s_i·s_j, where s² is a sensor's variance over all of its readings."""
        own = np.where(self.spaced.weight > 0, self.spaced.variance, np.nan)
        return self._with_diagonal(self.correlation * self._units, own)

    @property
    def unbiased(self) -> Floats:
        """Σ w·(u − mean_i)·(v − mean_j) over the number of rounds; 0 for a pair never seen."""
        (mean_u, mean_v), plain = self._means, self.plain
        offsets = (mean_u - plain.mean[self._rows]) * (mean_v - plain.mean[self.tile.columns])
        total = self._with_diagonal(
            (self._covariance + offsets) * self.tile["w"], plain.variance * plain.weight
        )
        return np.where(np.isnan(total), 0, total) / np.where(self._rounds > 0, self._rounds, np.nan)

    @cached_property
    def tails(self) -> Floats:
        """The mean of z_i²·z_j², over the 1 + 2r² of a Gaussian pair, where z is a standard score."""
        assert self.errors
        # The correlation of the squares hardly depends on the means that they were taken about.
        own = self.sensors.squares / np.maximum(self.plain.weight, FORGOTTEN)
        unit, root = 1 / np.sqrt(np.maximum(own, 1e-12)), np.sqrt(self.errors.spread)
        measured = _single(self.tile["squares"] * self._inverse_weight)
        measured *= self._outer(_single(unit))
        measured.clip(-1, 1, out=measured)  # the correlation of the squares
        measured *= self._outer(root)
        measured += 1
        measured /= 2 * self._r_squared + 1
        return towards_gaussian(measured.clip(0.1, np.inf, out=measured), 1.0, self._noise)

    @property
    def standard_error(self) -> Floats:
        """That of `normalized`."""
        assert self.errors
        own = np.where(self.spaced.weight > 0, np.sqrt(self.errors.error) * self.spaced.variance, np.nan)
        return self._with_diagonal(np.sqrt(self._squared_error) * self._units, own)

    def totals(self, variances: Floats) -> list[float]:
        """Return Σ standard_error² and Σ normalized² over the pairs of distinct sensors that were seen.

        `variances` are the sensors' own in any one unit, and at most 1.
        """
        left, right = variances[self.tile.rows], _single(variances[self.tile.columns])
        totals = []
        for terms in (self._squared_error, self._r_squared):
            terms = self._with_diagonal(terms, np.zeros(len(variances)))
            if np.isnan(total := left @ (terms @ right)):
                total = left @ (np.fmax(terms, 0) @ right)
            totals.append(float(total if self.tile.on_diagonal else 2 * total))
        return totals

    @property
    def _squared_error(self) -> Floats:
        """The squared standard error of `normalized`, over s_i²·s_j²."""
        assert self.errors
        tile, square, noise = self.tile, self._r_squared, self._noise
        i, j = self.errors[self._rows], self.errors[tile.columns]
        of_r = clumped_noise(noise, i, j).clip(0, 1) if self.errors.staggered.any() else noise
        error = entry_error(square, self.tails, of_r, i, j, doubt=of_r)
        if "shared_excess" in tile.sums:
            # On one coin r and both variances come from much the same rounds, so the entry errs as the
            # mean of z_i·z_j does. Each of the two formulas counts by its share of the pair's noise.
            # Lost readings fall at random, so the schedule's noise is what it would be without them.
            weight = np.maximum(tile["w"], self._rounds)
            shared = _single((tile["shared_excess"] * self._inverse_weight / weight).clip(0, 1))
            np.minimum(shared, noise, out=shared)
            error *= 1 - shared / (noise + 1e-30)
            error += shared * product_spread(square, self.tails) * rough_share(i, j)
        return error

    @cached_property
    def _r_squared(self) -> Floats:
        r = _single(self.correlation)
        return np.square(r, out=r)

    @property
    def _rows(self) -> tuple[slice, None]:
        return self.tile.rows, None

    @cached_property
    def _inverse_weight(self) -> Floats:
        weight = self.tile["w"]
        return 1 / (weight if weight.min() >= FORGOTTEN else np.where(weight < FORGOTTEN, np.nan, weight))

    @cached_property
    def _means(self) -> tuple[Floats | float, Floats | float]:
        """The two sensors' means over the shared rounds, unless they are known to be zero."""
        if "u" not in self.tile.sums:
            return 0.0, 0.0
        mean_u = self.tile["u"] * self._inverse_weight
        return mean_u, mean_u.T if self.tile.on_diagonal else self.tile["v"] * self._inverse_weight

    @cached_property
    def _covariance(self) -> Floats:
        covariance = self.tile["uv"] * self._inverse_weight
        covariance -= self._means[0] * self._means[1]
        return covariance

    @cached_property
    def _units(self) -> Floats:
        return self._outer(np.sqrt(self.spaced.variance))

    @cached_property
    def _rounds(self) -> Floats:
        return self._lesser(self.sensors.rounds)

    @cached_property
    def _noise(self) -> Floats:
        assert self.errors
        inverse = self._inverse_weight
        noise = self.tile["excess"] * inverse
        noise *= inverse
        noise += lost_noise(inverse, self._rounds, self._lesser(self.errors.freshness))
        return _single(noise.clip(0, 1, out=noise))

    def _outer(self, figure: Floats) -> Floats:
        product: Floats = np.dot(figure[self._rows], figure[None, self.tile.columns])
        return product

    def _lesser(self, figure: Floats) -> Floats:
        """Return the lesser of each pair's figures; a single number if all are the same, as is usual."""
        if figure.min() == figure.max():
            return figure[:1]
        return np.minimum(figure[self._rows], figure[self.tile.columns])

    def _with_diagonal(self, pairs: Floats, own: Floats) -> Floats:
        if self.tile.on_diagonal:
            np.fill_diagonal(pairs, own[self.tile.rows])
        return pairs


def read_pairs(
    tiles: Iterable[Tile], sensors: SensorSums, *, centred: bool, error_bars: bool
) -> Iterator[Pairs]:
    spaced, plain = (Marginals.of(sums, centred=centred) for sums in (sensors.spaced, sensors.own))
    errors = sensors.errors(centred=centred).map(_single) if error_bars else None
    return (Pairs(tile, sensors, spaced, plain, errors) for tile in tiles)


def relative_error(tiles: Iterable[Pairs], scale: Floats) -> float | None:
    """Return the expected Frobenius norm of the error of `normalized`, over that of the covariance."""
    totals = np.zeros(2)
    for pairs in tiles:
        variances = pairs.spaced.variance * scale**2
        if not variances.any():
            return None
        variances /= variances.max()
        totals += pairs.totals(variances)
    assert pairs.errors
    diagonal = float(variances @ variances)
    error, size = totals + np.array([pairs.errors.error @ variances**2, diagonal])
    return float(np.sqrt(error / true_size(size, error, diagonal)))


def _variance(mean_square: Floats, mean: Floats | float, own_variance: Floats) -> Floats:
    """Return a sensor's variance over the shared rounds, and exactly 0 where only rounding is left of it."""
    variance = mean_square - mean * mean
    if not variance.min() > _CONSTANT * (mean_square.max() + own_variance.max()):
        variance[variance <= _CONSTANT * (mean_square + own_variance)] = 0
    return variance


def _single(figures: Floats) -> Floats:
    return cast(Floats, figures.astype(np.float32))
