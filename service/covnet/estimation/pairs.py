"""From a tile's sums to each pair's covariance and error bar."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .tiles import NO_EXCESS, Tile

FORGOTTEN = 2.0**-200  # a weight that has faded below this counts as none


@dataclass(frozen=True)
class Sensors:
    """Each sensor's own figures, in its frame."""

    weight: Floats
    offset: Floats
    variance: Floats
    scale: Floats

    @classmethod
    def from_sums(cls, sums: Floats, scale: Floats) -> "Sensors":
        offset, square = sums[1:] / np.maximum(sums[0], FORGOTTEN)
        return cls(sums[0], offset, np.maximum(square - offset**2, 0), scale)


@dataclass(frozen=True)
class Pairs:
    """A tile's figures. With d = (x_i − μ_i)(x_j − μ_j), the covariance is a weighted mean of d."""

    tile: Tile
    covariance: Floats  # NaN where the pair was never seen
    coverage: Floats  # Σ w over the rounds: 1 on average, less where readings were lost
    spread: Floats  # the standard deviation of d from round to round
    noise: Floats  # the covariance's squared standard error, over spread²


def read_pairs(tile: Tile, sensors: Sensors, faded_rounds: Floats) -> Pairs:
    """Centre the tile's sums on the sensors' means, and divide them by their weights."""
    rows, columns = (tile.rows, None), (None, tile.columns)
    left, right = sensors.offset[rows], sensors.offset[columns]
    rounds, squared_rounds = np.maximum(faded_rounds, 1)
    weight = np.where(tile.sums[0, 0] >= FORGOTTEN, tile.sums[0, 0], np.nan)
    covariance = _centred_product(tile.sums, left, right) / weight
    if tile.on_diagonal:
        np.fill_diagonal(covariance, np.where(sensors.weight > 0, sensors.variance, np.nan)[tile.rows])
    coverage = tile.sums[0, 0] / rounds
    if tile.errors.size:
        errors = tile.errors
        excess = np.maximum(errors[0, 0], 1e-300)
        by_row = errors[2] - 2 * left * errors[1] + left**2 * errors[0]
        square = by_row[2] - 2 * right * by_row[1] + right**2 * by_row[0]
        scatter = (square - 2 * covariance * _centred_product(errors, left, right)) / excess + covariance**2
        noise = (excess / weight + np.maximum(1 - coverage, 0) * (squared_rounds / rounds)) / weight
        noise[noise < NO_EXCESS**0.5] = 0
        prior = sensors.variance[rows] * sensors.variance[columns] + covariance**2
        spread = np.sqrt(np.maximum(scatter, 0) + 2 * noise * prior)
    else:
        spread = noise = np.full_like(covariance, np.nan)
    scale = sensors.scale[rows] * sensors.scale[columns]
    return Pairs(tile, covariance * scale, coverage, spread * scale, noise)


def relative_error(tiles: Iterable[Pairs]) -> float | None:
    """Return the expected Frobenius norm of the error over that of the covariance."""
    error = size = 0.0
    for pairs in tiles:
        copies = 1 if pairs.tile.on_diagonal else 2
        error += copies * np.nansum(pairs.spread**2 * pairs.noise)
        size += copies * np.nansum(pairs.covariance**2)
    return float(np.sqrt(error / size)) if size else None


def _centred_product(sums: Floats, left: Floats, right: Floats) -> Floats:
    return sums[1, 1] - left * sums[0, 1] - right * (sums[1, 0] - left * sums[0, 0])
