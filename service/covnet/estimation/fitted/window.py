"""The latest rounds, from which the model is learnt."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats


@dataclass
class Window:
    """A ring of rounds.

    Attributes:
        values: (capacity, n), 0 where silent.
        weights: (capacity, n), 1/p, and 0 where silent.
        numbers: (capacity,), each round's number.
        stamps: (capacity,), the rounds folded by the end of each round's batch, which fades as one.
        count: the rounds ever appended.
    """

    values: Floats
    weights: Floats
    numbers: NDArray[np.int64]
    stamps: NDArray[np.int64]
    count: int = 0

    @classmethod
    def empty(cls, capacity: int, n: int) -> "Window":
        numbers = np.zeros(capacity, dtype=np.int64)
        return cls(np.zeros((capacity, n)), np.zeros((capacity, n)), numbers, numbers.copy())

    @property
    def capacity(self) -> int:
        return len(self.numbers)

    @property
    def last_round(self) -> int | None:
        return int(self.numbers[(self.count - 1) % self.capacity]) if self.count else None

    def append(self, first_round: int, values: Floats, weights: Floats, stamp: int) -> None:
        """Write at most `capacity` consecutive rounds over the oldest."""
        offsets = np.arange(len(values))
        rows = (self.count + offsets) % self.capacity
        self.values[rows], self.weights[rows] = np.where(weights > 0, values, 0), weights
        self.numbers[rows], self.stamps[rows] = first_round + offsets, stamp
        self.count += len(values)

    def add_sensors(self, count: int) -> None:
        self.values = np.pad(self.values, ((0, 0), (0, count)))
        self.weights = np.pad(self.weights, ((0, 0), (0, count)))

    def in_order(self) -> "Window":
        """Return a copy of the rounds held, oldest first."""
        rows = np.arange(max(self.count - self.capacity, 0), self.count) % self.capacity
        return Window(self.values[rows], self.weights[rows], self.numbers[rows], self.stamps[rows], len(rows))

    def to_arrays(self) -> Arrays:
        seen = self.weights > 0
        return {
            "shape": np.array([self.count, *seen.shape]),
            "seen": np.packbits(seen),
            "values": self.values[seen],
            "weights": self.weights[seen],
            "numbers": self.numbers.copy(),
            "stamps": self.stamps.copy(),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Window":
        count, capacity, n = arrays["shape"].tolist()
        seen = np.unpackbits(arrays["seen"], count=capacity * n).reshape(capacity, n) > 0
        values, weights = np.zeros((capacity, n)), np.zeros((capacity, n))
        values[seen], weights[seen] = arrays["values"], arrays["weights"]
        return cls(values, weights, arrays["numbers"].copy(), arrays["stamps"].copy(), count)
