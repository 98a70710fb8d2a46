"""From a tile's sums to each pair's covariance and error bar."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .batch import NO_EXCESS
from .sensors import FORGOTTEN, Sensors
from .tiles import Tile

_PRIOR_READINGS = 2.0


@dataclass(frozen=True)
class Pairs:
    """A tile's figures in the sensors' frames. The covariance is a weighted mean of d = u_i·u_j."""

    tile: Tile
    covariance: Floats  # NaN where the pair was never seen, as are spread and noise
    coverage: Floats  # Σ w over the rounds: 1 on average, less where readings were lost
    spread: Floats  # the variance of d from round to round
    noise: Floats  # the covariance's squared standard error, over the spread


def read_pairs(tile: Tile, sensors: Sensors, faded_rounds: Floats) -> Pairs:
    """Centre the tile's sums on the sensors' means, and divide them by their weights."""
    move = sensors.move(sensors.mean)
    rounds, squared_rounds = np.maximum(faded_rounds, 1)
    weight = tile.sums[0, 0]
    with np.errstate(divide="ignore"):
        inverse = 1 / weight
    inverse[weight < FORGOTTEN] = np.nan
    covariance = tile.sums.moved(move)[1, 1] * inverse
    if tile.on_diagonal:
        np.fill_diagonal(covariance, np.where(sensors.weight > 0, sensors.variance, np.nan)[tile.rows])
    coverage = weight * (1 / rounds)
    if not tile.errors.terms:
        unknown = np.full_like(covariance, np.nan)
        return Pairs(tile, covariance, coverage, unknown, unknown)

    errors, square = tile.errors.moved(move), covariance**2
    # Σ w(w − 1) / (Σ w)², with a term for the rounds whose readings did not arrive.
    noise = (errors[0, 0] * inverse + np.maximum(1 - coverage, 0) * (squared_rounds / rounds)) * inverse
    noise[noise < 1e-13 / rounds + 2 * NO_EXCESS] = 0
    spread = (errors[2, 2] - 2 * covariance * errors[1, 1]) / (errors[0, 0] + 1e-300) + square
    # A few readings understate the spread, and a single one shows none. Noise is about one over their
    # number, so this adds the spread of a few readings from a Gaussian pair.
    prior = sensors.variance[tile.rows, None] * sensors.variance[tile.columns] + square
    spread = np.maximum(spread, 0) + _PRIOR_READINGS * noise * prior
    return Pairs(tile, covariance, coverage, spread, noise)


def relative_error(tiles: Iterable[Pairs], scale: Floats) -> float | None:
    """Return the expected Frobenius norm of the error over that of the covariance."""
    units, totals = scale**2, np.zeros(3)
    for pairs in tiles:
        tile, squares = pairs.tile, pairs.covariance**2
        for index, terms in enumerate((pairs.spread * pairs.noise, squares)):
            total = units[tile.rows] @ np.fmax(terms, 0) @ units[tile.columns]
            totals[index] += total if tile.on_diagonal else 2 * total
        if tile.on_diagonal:
            totals[2] += np.fmax(squares.diagonal(), 0) @ units[tile.rows] ** 2
    error, size, diagonal = totals
    return float(np.sqrt(error / true_size(size, error, diagonal))) if diagonal else None


def true_size(size: float, error: float, diagonal: float) -> float:
    """Return ‖Σ‖² from the estimate's, which its squared error inflates; at least the variances' share."""
    return max(size - error, diagonal)
