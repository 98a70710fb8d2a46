"""Where in a batch each sensor's readings lie, and what follows from that when they are evenly spaced."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Flags, Floats

LEAST_READINGS = 4  # with fewer in a batch, a sensor's readings are treated as if they fell at random


@dataclass(frozen=True, eq=False)
class Spacing:
    """The readings of the sensors that have enough of them, sensor by sensor and in order of time.

    Attributes:
        sensors: shape (n,); which sensors those are.
        on_shared_coin: shape (n,); those of them whose readings were all drawn on the shared coin.
        starts: where each of them starts in the arrays below, which have an entry for each reading.
        cells: its index in the flattened batch.
        weights: its 1/p.
        gap_weights: the number of rounds to which it is the sensor's nearest reading.
        before, after: the rounds since the sensor's previous reading, and until its next one.
        inner: whether it has both of those in the batch.
    """

    sensors: Flags
    on_shared_coin: Flags
    starts: NDArray[np.intp]
    cells: NDArray[np.intp]
    weights: Floats
    gap_weights: Floats
    before: Floats
    after: Floats
    inner: Flags

    @classmethod
    def of(cls, weights: Floats, together: Flags | None) -> "Spacing":
        (rounds, n), seen = weights.shape, weights > 0
        counts = np.count_nonzero(seen, axis=0)
        sensors = counts >= LEAST_READINGS
        # A reading with p = 1 is due on any coin, so its mark does not matter.
        shared = sensors & (together is not None and ~((weights > 1) & ~together).any(axis=0))
        sensor = np.repeat(np.flatnonzero(sensors), counts[sensors])
        time = np.flatnonzero((seen & sensors).T) - sensor * rounds
        ends = np.cumsum(counts[sensors])
        starts, cells = ends - counts[sensors], time * n + sensor
        before, after = np.empty((2, len(time)))
        before[1:] = after[:-1] = np.diff(time)
        # A first or last reading stands for all rounds up to the batch's edge, as if mirrored in it.
        before[starts], after[ends - 1] = 2 * time[starts] + 1, 2 * (rounds - time[ends - 1]) - 1
        inner = np.ones(len(time), dtype=bool)
        inner[starts] = inner[ends - 1] = False
        # A gap far longer than the schedule leaves is an outage, which one reading must not stand for.
        # The limit is 1 at p = 1, where every reading keeps its weight of 1.
        own_weights = weights.take(cells)
        longest = 4 * own_weights - 3
        gap_weights = (np.minimum(before, longest) + np.minimum(after, longest)) / 2
        return cls(sensors, shared, starts, cells, own_weights, gap_weights, before, after, inner)

    def total(self, terms: NDArray[Any]) -> Floats:
        """Add up the last axis, which has an entry for each reading, to one entry for each sensor."""
        sums = np.zeros((*terms.shape[:-1], len(self.sensors)))
        sums[..., self.sensors] = np.add.reduceat(terms, self.starts, axis=-1)
        return sums

    def gap_sums(self, y: Floats) -> Floats:
        """Return Σ gap_weight·y^k for k = 0, 1, 2: the trapezoidal rule for the sums over every round."""
        values = y.take(self.cells)
        weighted = self.gap_weights * values
        return np.array([self.total(terms) for terms in (self.gap_weights, weighted, weighted * values)])

    def roughness(self, y: Floats) -> Floats:
        """Return the mean of e·eᵀ, shape (3, 3, n), where e is what interpolation misses of (1, y, y²).

        Each inner reading is compared with the straight line between its two neighbours. The miss is scaled
        so that, for readings that are independent in time, the result is their covariance matrix (Gasser,
        Sroka and Jennen-Steinmetz, Biometrika 73, 1986).
        """
        values = y.take(self.cells)
        share = (self.after / (self.before + self.after))[1:-1]  # of the earlier neighbour in the line
        scale = self.inner[1:-1] / np.sqrt(2 - 2 * share * (1 - share))
        level, square = misses = np.zeros((2, len(values)))
        for miss, power in zip(misses, (values, values * values), strict=True):
            steps = np.diff(power)
            miss[1:-1] = scale * (share * (steps[:-1] + steps[1:]) - steps[1:])
        result = np.zeros((3, 3, len(self.sensors)))
        result[1, 1], result[2, 2] = self.total(level * level), self.total(square * square)
        result[1, 2] = result[2, 1] = self.total(level * square)
        result[..., self.sensors] /= np.diff(self.starts, append=len(values)) - 2
        return result
