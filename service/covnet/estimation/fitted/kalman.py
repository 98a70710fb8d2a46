"""The state-space model of one group of n sensors, and the two steps of its Kalman filter.

The state α stacks K layers of n numbers. Each layer is a first-order autoregression, with one decay and a
full covariance between the sensors. A round is the mean, plus the sum of the layers, plus noise:

    α_t = T·α_{t−1} + η_t,      η_t ~ N(0, Q), where Q = S − T·S·T
    y_t = mean + Z·α_t + ε_t,   ε_t ~ N(0, H)

T is diagonal, S is the state's stationary covariance, and Z has a row for each sensor that reported. The
letters are Durbin and Koopman's.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats


class StateEstimate(NamedTuple):
    """The state's mean a, (K·n,), and its covariance P, (K·n, K·n)."""

    mean: Floats
    covariance: Floats


class Transition(NamedTuple):
    """One step forward in time."""

    decay: Floats  # the diagonal of T, (K·n,)
    retained: Floats  # its outer product, by which T·P·T multiplies each entry of P
    drive: Floats  # Q, (K·n, K·n)


class Innovation(NamedTuple):
    """What a round's m readings added to the filter's knowledge. The smoother needs it again."""

    precision: Floats  # F⁻¹, (m, m)
    gain: Floats  # F⁻¹·Z·P, (m, K·n), which is the transpose of the Kalman gain
    scaled: Floats  # F⁻¹·v, (m,)
    errors: Floats  # v, (m,)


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

    def transition(self, rounds: float) -> Transition:
        """Return how the state changes over so many rounds."""
        decay = np.repeat(self.decays**rounds, len(self.mean))
        retained = np.outer(decay, decay)
        return Transition(decay, retained, self.stationary * (1 - retained))

    def prior(self) -> StateEstimate:
        """Return what is known of the state before any reading."""
        return StateEstimate(np.zeros(len(self.stationary)), self.stationary)


def predict(state: StateEstimate, transition: Transition) -> StateEstimate:
    """Move the state forward in time: a ← T·a, and P ← T·P·T + Q."""
    covariance = state.covariance * transition.retained
    covariance += transition.drive
    return StateEstimate(transition.decay * state.mean, covariance)


def update(
    state: StateEstimate, observation: Floats, noise: Floats, readings: Floats
) -> tuple[StateEstimate, Innovation]:
    """Condition the state on a round's m readings, of which there must be at least one.

        v = y − Z·a,           F = Z·P·Zᵀ + H
        a ← a + P·Zᵀ·F⁻¹·v,    P ← P − P·Zᵀ·F⁻¹·Z·P

    Args:
        observation: (m, K·n), Z.
        noise: (m, m), H.
        readings: (m,), y, less the sensors' means.
    """
    # On matrices this small, `dot` takes markedly less time than `@`.
    cross = observation.dot(state.covariance)
    precision = inverse(cross.dot(observation.T) + noise)
    errors = readings - observation.dot(state.mean)
    gain, scaled = precision.dot(cross), precision.dot(errors)
    updated = StateEstimate(state.mean + scaled.dot(cross), state.covariance - cross.T.dot(gain))
    return updated, Innovation(precision, gain, scaled, errors)


def inverse(covariance: Floats) -> Floats:
    """Invert a small covariance, in half of NumPy's time. The result is exactly symmetric."""
    lapack = _lapack()
    root, failed = lapack.dpotrf(covariance)
    if failed:  # Rounding has left it indefinite.
        return np.linalg.pinv(covariance, hermitian=True).astype(np.float64)
    root = lapack.dtrtri(root, overwrite_c=True)[0]
    return np.asarray(root.dot(root.T))


@cache
def _lapack() -> Any:
    """SciPy takes long to import, so it waits until it is needed."""
    from scipy.linalg import lapack

    return lapack
