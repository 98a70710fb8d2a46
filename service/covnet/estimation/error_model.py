"""The formulas behind the error bars, which the estimates and the advice share.

The error of an entry r·s_i·s_j is linearised in the errors of r, s_i² and s_j². Each of those is a weighted
mean over the sampled rounds, so its variance is a *spread* times a *noise*. The spread is the variance, from
round to round, of what is averaged. The noise is Σ w(w − 1) / (Σ w)² for independent coins, which is about
one over the number of readings, and 0 when every reading was taken.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Floats

SPAN = 50  # about the rounds for which two staggered sensors keep meeting, or keep missing each other
_ROUNDING = 1e-12
_PRIOR_READINGS = 40.0  # a measured spread counts half once it rests on about this many


@dataclass(frozen=True)
class SensorErrors:
    """What the error bars know of each sensor. Here z is its standard score.

    Attributes:
        error: the squared relative error of its variance.
        spread: the variance of z², which is its kurtosis less 1.
        rough: the share of `spread` that interpolating between its readings misses.
        rough_level: the same share of the variance of z itself.
        slow: the share of `spread` that lies between stretches of about `SPAN` rounds, not within them.
        spacing: the rounds between the readings at which `rough` was measured; NaN if it was not.
        noise: as it would be for independent coins, with the readings that were lost.
        freshness: the mean share that fading has left of its readings.
        staggered: the part of `noise` that comes from staggered batches.
    """

    error: Floats
    spread: Floats
    rough: Floats
    rough_level: Floats
    slow: Floats
    spacing: Floats
    noise: Floats
    freshness: Floats
    staggered: Floats

    def __getitem__(self, index: object) -> "SensorErrors":
        return SensorErrors(**{name: array[index] for name, array in vars(self).items()})

    def map(self, change: Callable[[Floats], Floats]) -> "SensorErrors":
        return SensorErrors(*map(change, vars(self).values()))


def entry_error(
    square: Floats, tails: Floats, noise: Floats, i: SensorErrors, j: SensorErrors, doubt: Floats | float
) -> Floats:
    """Return the squared standard error of r·s_i·s_j over s_i²·s_j², for sensors with coins of their own.

    With e a sensor's `error` and n = e / `spread` its noise, that is

        tails·(1 − r²)·[(1 − r²)·noise + r²·(n_i + n_j)]  +  r²·(e_i + e_j) / 4

    The first term holds the error of r and its covariance with the errors of the variances, as they are for
    an elliptical distribution. The second holds the errors of the variances, which are independent.

    Args:
        square: r².
        tails: the pair's mean of z_i²·z_j², over the 1 + 2r² of a Gaussian pair.
        doubt: the least that 1 − r² is trusted to be, since a few readings often lie near a line by chance.
    """
    rest = 1 - square
    error: Floats = np.square(rest + doubt * square) * noise
    rest *= square
    rest *= i.error / i.spread + j.error / j.spread
    error += rest
    error *= tails
    error += square * (i.error / 4 + j.error / 4)
    return error


def product_spread(square: Floats, tails: Floats) -> Floats:
    """Return the variance of z_i·z_j from round to round, given r². It is 1 + r² for a Gaussian pair."""
    spread: Floats = np.maximum(tails * (1 + 2 * square) - square, tails / 2)
    return spread


def rough_share(i: SensorErrors, j: SensorErrors) -> Floats:
    """Return the share of the variance of z_i·z_j that is left when the pair's rounds are evenly spaced.

    The product is smooth only where both factors are. The pair's rounds are those of the sensor that is
    read less often, and the other's roughness is taken to grow with the spacing, as a random walk's does.
    """
    spacing = np.fmax(i.spacing, j.spacing)
    first, second = (np.fmin(each.rough_level * spacing / each.spacing, 1) for each in (i, j))
    share: Floats = first + second - first * second
    return share


def clumped_noise(noise: Floats, i: SensorErrors, j: SensorErrors, slow: float | None = None) -> Floats:
    """Raise a pair's noise for the way in which staggered sensors meet: for a span, and then not at all.

    The slow part of the field is then sampled once a span, with the larger p of the two.
    """
    clumps = SPAN * np.minimum(i.staggered, j.staggered)
    raised: Floats = noise + (clumps - noise).clip(0, np.inf) * (slow or (i.slow + j.slow) / 2)
    return raised


def lost_noise(inverse_weight: Floats, rounds: Floats, freshness: Floats) -> Floats:
    """Return 1 / Σ w − 1 / rounds, the noise from the rounds whose readings did not arrive."""
    lost: Floats = (inverse_weight - (1 + _ROUNDING) / np.maximum(rounds, 1)).clip(0, np.inf)
    return lost * freshness


def towards_gaussian(measured: Floats, gaussian: float, noise: Floats) -> Floats:
    """Draw a fourth moment that is below the Gaussian one towards it, the more the fewer its readings.

    Products are skewed, so a few of them mostly understate their spread, and a single one shows none.
    """
    drawn: Floats = measured + (gaussian - measured).clip(0, np.inf) * (noise / (noise + 1 / _PRIOR_READINGS))
    return drawn


def true_size(size: float, error: float, diagonal: float) -> float:
    """Return ‖Σ‖² from the estimate's, which its squared error inflates; at least the variances' share."""
    return max(size - error, diagonal)
