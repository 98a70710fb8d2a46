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
class Marginals:
    """Each sensor's own figures, in its frame."""

    weight: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def from_sums(cls, own: Floats) -> "Marginals":
        mean, square = own[1:] / np.maximum(own[0], FORGOTTEN)
        return cls(own[0], mean, np.maximum(square - mean**2, 0))


@dataclass(frozen=True)
class Pairs:
    """A tile's figures in the sensors' frames. The covariance is a weighted mean of d = u_i·u_j."""

    tile: Tile
    covariance: Floats  # NaN where the pair was never seen, as are spread and noise
    spread: Floats  # the variance of d from round to round
    noise: Floats  # the covariance's squared standard error, over the spread
    rounds: float

    @property
    def coverage(self) -> Floats:
        """Σ w over the rounds: 1 on average, less where readings were lost."""
        return self.tile.sums[0, 0] * (1 / self.rounds)


def read_pairs(
    tiles: Iterable[Tile], sensors: Marginals, rounds: float, freshness: Floats
) -> Iterator[Pairs]:
    """Centre the tiles' sums on the sensors' means, and divide them by their weights.

    Args:
        rounds: what fading has left of them; at least 1.
        freshness: the mean share that fading has left of each sensor's readings.
    """
    tails = np.empty_like(sensors.variance)  # a row's first tile, on the diagonal, fills these in
    for tile in tiles:
        weight = tile.sums[0, 0]
        inverse = 1 / (weight if weight.min() >= FORGOTTEN else np.where(weight < FORGOTTEN, np.nan, weight))
        covariance = tile.sums.moved((1, 1), sensors.mean) * inverse
        if tile.on_diagonal:
            np.fill_diagonal(covariance, np.where(sensors.weight > 0, sensors.variance, np.nan)[tile.rows])
        if tile.errors.terms:
            noise = _noise(tile, inverse, rounds, freshness)
            spread = _spread(tile, sensors, covariance, noise, tails)
        else:
            spread = noise = np.broadcast_to(np.nan, covariance.shape)
        yield Pairs(tile, covariance, spread, noise, rounds)


# The service calls these two after every batch, so they work in place, and with `clip`, which is twice as
# fast as `maximum` with a scalar.


def _noise(tile: Tile, inverse: Floats, rounds: float, freshness: Floats) -> Floats:
    """Return Σ w(w − 1) / (Σ w)², with a term for the rounds whose readings did not arrive."""
    lost = inverse - 1 / rounds
    lost.clip(0, np.inf, out=lost)
    if freshness[freshness > 0].min(initial=1) < 1:
        lost *= np.minimum(freshness[tile.rows, None], freshness[tile.columns])
    noise: Floats = tile.errors[0, 0] * inverse
    noise *= inverse
    noise += lost
    noise -= _ROUNDING / rounds + 2 * NO_EXCESS
    return noise.clip(0, 1, out=noise)


def _spread(tile: Tile, sensors: Marginals, covariance: Floats, noise: Floats, tails: Floats) -> Floats:
    """Return the variance of d, and note the `tails` of a tile on the diagonal."""
    square = covariance**2
    spread = tile.errors.moved((1, 1), sensors.mean) * covariance
    spread *= -2
    spread += tile.errors.moved((2, 2), sensors.mean)
    spread /= tile.errors[0, 0] + 1e-300
    spread += square
    spread.clip(0, np.inf, out=spread)

    # Products are skewed, so a few of them mostly understate their spread, and a single one shows none.
    # A Gaussian pair's spread is v_i·v_j + covariance². Where a pair shows less, draw it towards that,
    # times the sensors' tails: how their own squares, which are many more, compare with Gaussian ones.
    rows, columns, variance = tile.rows, tile.columns, sensors.variance
    if tile.on_diagonal:
        own = np.sqrt(spread.diagonal() / 2) / (variance[rows] + 1e-100)
        tails[rows] = np.clip(own, 1 / _TAIL_RANGE, _TAIL_RANGE)
    shortfall = np.dot(variance[rows, None], variance[None, columns])
    shortfall += np.minimum(square, shortfall, out=square)
    shortfall *= tails[rows, None]
    shortfall *= tails[columns]
    np.maximum(shortfall, spread, out=shortfall)
    shortfall -= spread
    shortfall *= noise  # which is about one over the number of readings
    shortfall /= np.add(noise, 1 / _PRIOR_READINGS, out=square)
    spread += shortfall
    return spread


def relative_error(tiles: Iterable[Pairs], scale: Floats) -> float | None:
    """Return the expected Frobenius norm of the error over that of the covariance."""
    units, totals = scale**2, np.zeros(3)
    for pairs in tiles:
        tile, squares = pairs.tile, pairs.covariance**2
        for index, terms in enumerate((pairs.spread * pairs.noise, squares)):
            if np.isnan(total := units[tile.rows] @ terms @ units[tile.columns]):  # leave out the gaps
                total = units[tile.rows] @ np.fmax(terms, 0, out=terms) @ units[tile.columns]
            totals[index] += total if tile.on_diagonal else 2 * total
        if tile.on_diagonal:
            totals[2] += squares.diagonal() @ units[tile.rows] ** 2
    error, size, diagonal = totals
    return float(np.sqrt(error / true_size(size, error, diagonal))) if diagonal else None


def true_size(size: float, error: float, diagonal: float) -> float:
    """Return ‖Σ‖² from the estimate's, which its squared error inflates; at least the variances' share."""
    return max(size - error, diagonal)
