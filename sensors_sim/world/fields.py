"""What the sensors measure: a Gaussian field or a recording, each with a known covariance."""

import functools
import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from covnet.estimation import RunningCovariance
from sensors_sim.recordings import Recording
from sensors_sim.scenarios.schema import FieldSpec
from sensors_sim.world.randomness import RandomStreams

Array = NDArray[np.float64]

_BLOCK = 256  # rounds drawn at a time
_MEMORY = 10  # time constants of AR(1) history to keep; older shocks hold under e⁻²⁰ of the variance


class Field(Protocol):
    def values(self, rounds: range) -> Array:
        """Shape (rounds, sensors); NaN where there is nothing to read. Any rounds, in any order."""

    def truth(self, round: int) -> Array:
        """The covariance in force in this round."""


class RecordedField:
    """A recording, played again from its start each time that it ends."""

    def __init__(self, recording: Recording) -> None:
        self._values = recording.values
        self._truth = RunningCovariance().fit(recording.values).covariance_  # what every reading would give

    def values(self, rounds: range) -> Array:
        return self._values[np.arange(rounds.start, rounds.stop) % len(self._values)]

    def truth(self, round: int) -> Array:
        return self._truth


class GaussianField:
    """A sequence of regimes, each keyed by its first round. The sequence repeats every `cycle` rounds."""

    def __init__(
        self, regimes: Mapping[int, FieldSpec], positions: Array, random: RandomStreams, cycle: int
    ) -> None:
        self._starts = list(regimes)
        self._regimes = [_Regime(spec, positions, random, start) for start, spec in regimes.items()]
        self._cycle = cycle
        self._sensors = len(positions)

    def values(self, rounds: range) -> Array:
        which = self._regime_of(np.arange(rounds.start, rounds.stop))
        values = np.empty((len(rounds), self._sensors))
        for index in np.unique(which):
            values[which == index] = self._regimes[index].values(rounds)[which == index]
        return values

    def truth(self, round: int) -> Array:
        return self._regimes[int(self._regime_of(np.array(round)))].covariance

    def _regime_of(self, rounds: NDArray[np.int64]) -> NDArray[np.intp]:
        return np.searchsorted(self._starts, rounds % self._cycle, side="right") - 1


class _Regime:
    """x_t = mean + sd ⊙ (√(1 − noise) L z_t + √noise e_t) + a wave that crosses the site once a cycle.

    L Lᵀ is the kernel, z_t is a unit AR(1) process and e_t is white.
    """

    def __init__(self, spec: FieldSpec, positions: Array, random: RandomStreams, key: int) -> None:
        self._spec, self._random, self._key = spec, random, key
        n = len(positions)
        rng = random.generator("spread", key)
        self._sd = spec.sd * np.exp(spec.sd_spread * rng.standard_normal(n))
        self._sd[rng.choice(n, spec.lively, replace=False)] *= spec.lively_gain
        self._phase = positions[:, 0] * np.pi / 2

        x, y = positions.T / spec.length
        distance = np.hypot(x[:, None] - x, y[:, None] - y)
        kernel = np.exp(-distance if spec.kernel == "exponential" else -(distance**2) / 2)
        # A Gaussian kernel is singular to rounding error.
        self._factor = np.linalg.cholesky(kernel + 1e-9 * np.eye(n))
        correlation = (1 - spec.noise) * kernel + spec.noise * np.eye(n)
        wave = spec.cycle_amplitude**2 / 2 * np.cos(self._phase[:, None] - self._phase)
        self.covariance: Array = correlation * np.outer(self._sd, self._sd) + wave

        self._decay = math.exp(-1 / spec.persistence) if spec.persistence else 0.0
        self._blocks_remembered = math.ceil(_MEMORY * spec.persistence / _BLOCK)
        self._block = functools.lru_cache(4)(self._draw_block)
        self._response = functools.lru_cache(self._blocks_remembered + 4)(self._draw_response)

    def values(self, rounds: range) -> Array:
        first, offset = divmod(rounds.start, _BLOCK)
        blocks = [self._block(index) for index in range(first, rounds[-1] // _BLOCK + 1)]
        return np.concatenate(blocks)[offset : offset + len(rounds)]

    def _draw_block(self, index: int) -> Array:
        spec = self._spec
        # z is the response to this block's shocks plus the decayed ends of the last few blocks'
        # responses. So any block can be drawn without playing all the rounds before it.
        ends = [self._response(index + back)[-1] for back in range(self._blocks_remembered)]
        state = sum(end * self._decay ** (_BLOCK * age) for age, end in enumerate(reversed(ends)))
        fading = self._decay ** np.arange(1, _BLOCK + 1)[:, None]
        z = self._response(index + self._blocks_remembered) + fading * state

        white = self._random.generator("noise", self._key, index).standard_normal(z.shape)
        unit = math.sqrt(1 - spec.noise) * z @ self._factor.T + math.sqrt(spec.noise) * white
        turn = (index * _BLOCK + np.arange(_BLOCK)[:, None]) % spec.cycle_rounds / spec.cycle_rounds
        values: Array = self._sd * unit + spec.cycle_amplitude * np.sin(2 * np.pi * turn - self._phase)
        return spec.mean + values

    def _draw_response(self, index: int) -> Array:
        """Return the AR(1) process over one block, started from zero."""
        z = self._random.generator("shocks", self._key, index).standard_normal((_BLOCK, len(self._sd)))
        z *= math.sqrt(1 - self._decay**2)
        for row in range(1, _BLOCK):
            z[row] += self._decay * z[row - 1]
        return z
