"""The state-space model of one group of n sensors, and the two steps of its Kalman filter.

The state α stacks K layers of n numbers. Each layer is a first-order autoregression, with one decay and a
full covariance between the sensors. A round is the mean, plus the sum of the layers, plus noise:

    α_t = T·α_{t−1} + η_t,      η_t ~ N(0, S − T·S·T)
    y_t = mean + Z·α_t + ε_t,   ε_t ~ N(0, H)

T is diagonal, S is the state's stationary covariance, and Z has a row for each sensor that reported. The
letters are Durbin and Koopman's (Time Series Analysis by State Space Methods, chapter 4). Every array that
`predict` and `update` take may have leading axes, along which several filters advance together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats


@dataclass(frozen=True)
class Layers:
    """The parameters of one group.

    Attributes:
        mean: (n,).
        decays: (K,), the share of each layer that is left after one round.
        covariances: (K + 1, n, n), each layer's stationary covariance, and last that of the noise.
    """

    mean: Floats
    decays: Floats
    covariances: Floats

    @cached_property
    def stationary(self) -> Floats:
        """S, (K·n, K·n). The layers are independent of each other, so it is block-diagonal."""
        blocks: Floats = np.eye(len(self.decays))[:, None, :, None] * self.covariances[:-1, :, None]
        return blocks.reshape(self.observation.shape[1], -1)

    @cached_property
    def observation(self) -> Floats:
        """Z for a round in which every sensor reports, (n, K·n)."""
        return np.tile(np.eye(len(self.mean)), len(self.decays))

    def transition(self, rounds: ArrayLike) -> Floats:
        """Return the diagonal of T over so many rounds, as a column (..., K·n, 1)."""
        return np.repeat(self.decays ** np.asarray(rounds)[..., None], len(self.mean), axis=-1)[..., None]


class StateEstimate(NamedTuple):
    """The state's mean a, (K·n, 1), and its covariance P, (K·n, K·n)."""

    mean: Floats
    covariance: Floats


class Innovation(NamedTuple):
    """What a round's m readings added to the filter's knowledge. The smoother needs it again."""

    precision: Floats  # F⁻¹, (m, m)
    gain: Floats  # F⁻¹·Z·P, (m, K·n), which is the transpose of the Kalman gain
    scaled: Floats  # F⁻¹·v, (m, 1)


def predict(state: StateEstimate, transition: Floats, stationary: Floats) -> StateEstimate:
    """Move the state forward in time: a ← T·a, and P ← T·(P − S)·T + S.

    Args:
        transition: (K·n, 1), the diagonal of T.
        stationary: (K·n, K·n), S.
    """
    covariance = state.covariance - stationary
    covariance *= transition * transition.mT
    covariance += stationary
    return StateEstimate(transition * state.mean, covariance)


def update(
    state: StateEstimate, observation: Floats, noise: Floats, readings: Floats
) -> tuple[StateEstimate, Innovation]:
    """Condition the state on a round's m readings.

        v = y − Z·a,           F = Z·P·Zᵀ + H
        a ← a + P·Zᵀ·F⁻¹·v,    P ← P − P·Zᵀ·F⁻¹·Z·P

    Args:
        observation: (m, K·n), Z.
        noise: (m, m), H.
        readings: (m, 1), y, less the sensors' means.
    """
    cross = observation @ state.covariance
    variance = cross @ observation.mT + noise
    # Rounding leaves P slightly asymmetric, and the asymmetry would grow if it were fed back.
    precision = np.asarray(np.linalg.inv((variance + variance.mT) / 2))
    gain, scaled = precision @ cross, precision @ (readings - observation @ state.mean)
    updated = StateEstimate(state.mean + cross.mT @ scaled, state.covariance - cross.mT @ gain)
    return updated, Innovation(precision, gain, scaled)
