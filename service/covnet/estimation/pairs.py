"""From a tile's sums to each pair's covariance and error bar."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .batch import NO_EXCESS
from .tiles import Tile

FORGOTTEN = 2.0**-200  # a weight that has faded below this counts as none
_ROUNDING = 1e-13
_PRIOR_READINGS = 40.0  # a pair's own spread counts half once it has about this many
_TAIL_RANGE = 2**0.5


@dataclass(frozen=True)
class Sensors:
    """Each sensor's own figures, in its frame."""

    weight: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def from_sums(cls, own: Floats) -> "Sensors":
        mean, square = own[1:] / np.maximum(own[0], FORGOTTEN)
        return cls(own[0], mean, np.maximum(square - mean**2, 0))


@dataclass(frozen=True)
class Pairs:
    """A tile's figures in the sensors' frames. The covariance is a weighted mean of d = u_i·u_j."""

    tile: Tile
    covariance: Floats  # NaN where the pair was never seen, as are spread and noise
    coverage: Floats  # Σ w over the rounds: 1 on average, less where readings were lost
    spread: Floats  # the variance of d from round to round
    noise: Floats  # the covariance's squared standard error, over the spread


def read_pairs(tiles: Iterable[Tile], sensors: Sensors, rounds: float, freshness: Floats) -> Iterator[Pairs]:
    """Centre the tiles' sums on the sensors' means, and divide them by their weights.

    Args:
        rounds: what fading has left of them; at least 1.
        freshness: the mean share that fading has left of each sensor's readings.
    """
    tails = np.empty_like(sensors.variance)  # a row's first tile, on the diagonal, fills these in
    for tile in tiles:
        weight = tile.sums[0, 0]
        inverse = np.divide(1, weight, out=np.full_like(weight, np.nan), where=weight >= FORGOTTEN)
        covariance, coverage = tile.sums.moved((1, 1), sensors.mean) * inverse, weight * (1 / rounds)
        if tile.on_diagonal:
            np.fill_diagonal(covariance, np.where(sensors.weight > 0, sensors.variance, np.nan)[tile.rows])
        if not tile.errors.terms:
            unknown = np.full_like(covariance, np.nan)
            yield Pairs(tile, covariance, coverage, unknown, unknown)
            continue
        excess, first, second = (tile.errors.moved((k, k), sensors.mean) for k in range(3))
        # Σ w(w − 1) / (Σ w)², with a term for the rounds whose readings did not arrive.
        missed = np.maximum(1 - coverage, 0) * np.minimum(freshness[tile.rows, None], freshness[tile.columns])
        noise = np.minimum((excess * inverse + missed) * inverse, 1)
        noise[noise < _ROUNDING / rounds + 2 * NO_EXCESS] = 0
        spread = np.maximum((second - 2 * covariance * first) / (excess + 1e-300) + covariance**2, 0)
        if tile.on_diagonal:
            own = sensors.variance[tile.rows]
            tails[tile.rows] = np.clip(np.sqrt(spread.diagonal() / 2), own / _TAIL_RANGE, own * _TAIL_RANGE)
        pairs = Pairs(tile, covariance, coverage, spread, noise)
        _allow_for_few_readings(pairs, sensors.variance, tails)
        yield pairs


def _allow_for_few_readings(pairs: Pairs, variances: Floats, tails: Floats) -> None:
    """Products are skewed, so a few of them mostly understate their spread, and a single one shows none.

    A Gaussian pair's spread is v_i·v_j·(1 + ρ²). Where a pair shows less, draw it towards that, with
    each variance v replaced by its `tails`: what the sensor's own squares suggest, which are many more.
    """
    rows, columns, spread = (pairs.tile.rows, None), pairs.tile.columns, pairs.spread
    squared_correlation = pairs.covariance**2 / (variances[rows] * variances[columns] + 1e-100)
    expected = tails[rows] * tails[columns] * (1 + np.minimum(squared_correlation, 1))
    doubt = _PRIOR_READINGS * pairs.noise  # the noise is about one over the number of readings
    spread += np.maximum(expected - spread, 0) * doubt / (1 + doubt)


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
