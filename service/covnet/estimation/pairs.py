"""From a tile's sums to each pair's covariance and error bar."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats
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
        unit = np.sqrt(variance_u * variance_v)
        if tile["count"].min() < _LEAST_ROUNDS:
            unit = np.where((tile["count"] < _LEAST_ROUNDS) & (unit > 0), self._units, unit)
        unit[unit == 0] = np.inf
        r: Floats = (self._covariance / unit).clip(-1, 1)
        return r

    @cached_property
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
        of_squares = (self.tile["squares"] * self._inverse_weight * self._outer(unit)).clip(-1, 1)
        measured = (1 + of_squares * self._outer(root)) / (1 + 2 * self.correlation**2)
        return towards_gaussian(measured.clip(0.1, np.inf), 1.0, self._noise)

    @property
    def squared_error(self) -> Floats:
        """The squared standard error of `normalized`."""
        assert self.errors
        tile, r, noise = self.tile, self.correlation, self._noise
        i, j = self.errors[self._rows], self.errors[tile.columns]
        of_r = clumped_noise(noise, i, j).clip(0, 1) if self.errors.staggered.any() else noise
        error = entry_error(r, self.tails, of_r, i, j, doubt=of_r)
        if "shared_excess" in tile.sums:
            # On one coin r and both variances come from much the same rounds, so the entry errs as the
            # mean of z_i·z_j does. Each of the two formulas counts by its share of the pair's noise.
            # Lost readings fall at random, so the schedule's noise is what it would be without them.
            weight = np.maximum(tile["w"], self._rounds)
            shared = (tile["shared_excess"] * self._inverse_weight / weight).clip(0, noise)
            error *= 1 - shared / (noise + 1e-300)
            error += shared * product_spread(r, self.tails) * rough_share(i, j)
        error *= self._units**2
        own = np.where(self.spaced.weight > 0, self.errors.error * self.spaced.variance**2, np.nan)
        return self._with_diagonal(error, own)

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
        return self.tile["u"] * self._inverse_weight, self.tile["v"] * self._inverse_weight

    @cached_property
    def _covariance(self) -> Floats:
        return self.tile["uv"] * self._inverse_weight - self._means[0] * self._means[1]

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
        lost = lost_noise(inverse, self._rounds, self._lesser(self.errors.freshness))
        return (self.tile["excess"] * inverse * inverse + lost).clip(0, 1)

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
    errors = sensors.errors(centred=centred) if error_bars else None
    return (Pairs(tile, sensors, spaced, plain, errors) for tile in tiles)


def relative_error(tiles: Iterable[Pairs], scale: Floats) -> float | None:
    """Return the expected Frobenius norm of the error of `normalized`, over that of the covariance."""
    units, totals = scale**2, np.zeros(3)
    for pairs in tiles:
        tile, squares = pairs.tile, pairs.normalized**2
        for index, terms in enumerate((pairs.squared_error, squares)):
            if np.isnan(total := units[tile.rows] @ terms @ units[tile.columns]):  # leave out the gaps
                total = units[tile.rows] @ np.fmax(terms, 0, out=terms) @ units[tile.columns]
            totals[index] += total if tile.on_diagonal else 2 * total
        if tile.on_diagonal:
            totals[2] += squares.diagonal() @ units[tile.rows] ** 2
    error, size, diagonal = totals
    return float(np.sqrt(error / true_size(size, error, diagonal))) if diagonal else None


def _variance(mean_square: Floats, mean: Floats | float, own_variance: Floats) -> Floats:
    """Return a sensor's variance over the shared rounds, and exactly 0 where only rounding is left of it."""
    variance = mean_square - mean * mean
    variance[variance <= _CONSTANT * (mean_square + own_variance)] = 0
    return variance
