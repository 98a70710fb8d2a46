"""Random numbers that depend only on the seed, their purpose and the round.

No draw depends on an earlier one. So a process that plays a slice of the sensors, starts late or
takes steps of another length sees the very same world as any other with that seed.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class RandomStreams:
    seed: int
    sensors: int

    def generator(self, purpose: str, *key: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self._entropy(purpose, *key)))

    def uniform(self, purpose: str, rounds: range) -> NDArray[np.float64]:
        """A number in [0, 1) for each round and sensor, shape (rounds, sensors)."""
        bits = np.random.PCG64(self._entropy(purpose)).advance(rounds.start * self.sensors)
        return np.random.Generator(bits).random((len(rounds), self.sensors))

    def _entropy(self, purpose: str, *key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(zlib.crc32(purpose.encode()), *key))
