"""A first look at time: how long each sensor, taken alone, remembers its past."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .sample import LEAST_VARIANCE, Indices, ScaledReadings, ratio

# Time constants that double from half a round to a window, and two decays for a sensor that alternates.
_DECAYS = np.concatenate([np.exp(-(0.5 ** np.arange(-1, 12))), [-0.5, -0.9]])
_NOISE_SHARES = np.array([1e-4, 3e-3, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0])  # The last means no memory.
_SMALL_LOSS = 10.0  # Nats. Losses below this count in full when sensors agree on a decay.
_CLEAR_GAIN = 5.0  # Nats that a sensor without memory gains less than once in a hundred times.
_MAX_READINGS = 192  # Each sensor's latest. The grid is coarse, so more would not change the choice.


@dataclass(frozen=True)
class SensorMemory:
    """The likelihood of an autoregression plus noise, for each sensor and each decay on a grid.

    Attributes:
        gains: (decays, n), nats gained over a sensor without memory.
        signal: (decays, n), the autoregression's variance.
        noise: (decays, n), the noise's variance.
    """

    gains: Floats
    signal: Floats
    noise: Floats

    @classmethod
    def of(cls, sample: ScaledReadings) -> "SensorMemory":
        """Run a scalar Kalman filter over each sensor's readings, at every point of the grid at once."""
        seen = sample.seen[::-1]  # a stationary series looks the same backwards
        rows = np.argsort(~seen, axis=0, kind="stable")[: min(seen.sum(axis=0).max(), _MAX_READINGS)]
        weights = np.take_along_axis(seen, rows, axis=0) * sample.training[::-1][rows]
        values = np.take_along_axis(sample.values[::-1], rows, axis=0)
        times = np.cumsum(sample.steps)[::-1][rows]
        gaps = np.abs(np.diff(times, axis=0, prepend=times[:1]))

        noise = _NOISE_SHARES[:, None, None]
        state, known, squares, logs = np.zeros((4, len(noise), len(_DECAYS), seen.shape[1]))
        for value, weight, gap in zip(values, weights, gaps, strict=True):
            decay = _DECAYS[:, None] ** gap
            state *= decay
            known *= decay**2
            variance, error = 1 - known, value - state
            gain = 1 - noise / variance
            state += gain * error
            known += gain**2 * variance
            squares += weight * error**2 / variance
            logs += weight * np.log(variance)
        counts = weights.sum(axis=0)
        scale = ratio(squares, counts, 1) + LEAST_VARIANCE
        loss = (counts * np.log(scale) + logs) / 2
        best = loss.argmin(axis=0)
        scale = np.take_along_axis(scale, best[None], axis=0)[0]
        share = _NOISE_SHARES[best]
        return cls(loss[-1] - loss.min(axis=0), scale * (1 - share), scale * share)

    @property
    def evident(self) -> bool:
        """Whether time is worth a model. By chance alone a sensor gains about 0.25 ± 0.6 nats."""
        n = self.gains.shape[1]
        return bool(self.gains.sum(axis=1).max() > 0.3 * n + 2 * n**0.5 + 3)

    @property
    def typical(self) -> bool:
        """Whether most sensors show memory by themselves, so that not even identical ones could by chance."""
        return bool(np.median(self.gains, axis=1).max() > _CLEAR_GAIN)

    def shared_by(self, sensors: Indices) -> tuple[float, Floats, Floats]:
        """Return the decay that suits these sensors best, and their signal and noise variances at it.

        A stuck sensor gains thousands of nats from a decay near 1, and must not outvote the others. So
        each sensor's vote is only the logarithm of what it would lose against its own best decay.
        """
        gains = self.gains[:, sensors]
        best = np.log1p((gains.max(axis=0) - gains) / _SMALL_LOSS).sum(axis=1).argmin()
        return float(_DECAYS[best]), self.signal[best, sensors], self.noise[best, sensors]
