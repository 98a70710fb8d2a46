"""The readings of the rounds that are still open."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covnet import limits

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Readings(NamedTuple):
    """Readings as columns. A key is round × MAX_SENSORS + sensor, so keys sort by round."""

    key: Integers
    value: Floats
    p: Floats

    @property
    def round(self) -> Integers:
        return self.key // limits.MAX_SENSORS

    @property
    def sensor(self) -> Integers:
        return self.key - self.round * limits.MAX_SENSORS  # NumPy's % is several times slower

    def select(self, which: slice | NDArray[np.bool_] | Integers) -> "Readings":
        return Readings(self.key[which], self.value[which], self.p[which])


class Batch(NamedTuple):
    """Closed rounds and their readings, sorted and without repeats."""

    first_round: int
    rounds: int
    sensors: int
    readings: Readings

    def dense(self) -> tuple[Floats, Floats]:
        """The values and their weights 1/p, each (rounds, sensors) and 0 where there is no reading."""
        values, weights = np.zeros((2, self.rounds * self.sensors))
        cell = (self.readings.round - self.first_round) * self.sensors + self.readings.sensor
        values[cell], weights[cell] = self.readings.value, 1 / self.readings.p
        return values.reshape(self.rounds, -1), weights.reshape(self.rounds, -1)


class Pending:
    """Readings in a sorted array, so that memory does not depend on how far apart their rounds lie.

    New readings are only appended to a list. They are sorted, which also finds repeats, when first needed.
    """

    def __init__(self, readings: Readings | None = None, duplicates: int = 0) -> None:
        self._sorted = readings or Readings(np.empty(0, np.int64), np.empty(0), np.empty(0))
        self._arrivals: list[Readings] = []
        self._duplicates, self._taken = duplicates, 0
        self.at_most = len(self._sorted.key)
        """The number of readings held, counting repeats that are yet to be found."""

    def add(self, readings: Readings) -> None:
        self._arrivals.append(readings)
        self.at_most += len(readings.key)

    @property
    def readings(self) -> Readings:
        self._sort()
        return self._sorted

    @property
    def duplicates(self) -> int:
        self._sort()
        return self._duplicates

    def __len__(self) -> int:
        return len(self.readings.key)

    def count_through(self, last_round: int) -> int:
        return int(np.searchsorted(self.readings.key, (last_round + 1) * limits.MAX_SENSORS))

    def ever_through(self, last_round: int) -> int:
        """The readings held for rounds up to this one, plus all that were taken: a count that never falls."""
        return self._taken + self.count_through(last_round)

    def round_at(self, rank: int) -> int:
        return int(self.readings.key[rank]) // limits.MAX_SENSORS

    def take_through(self, last_round: int) -> Readings:
        count = self.count_through(last_round)
        self._taken += count
        # Copied, or a batch that waits to be fitted would keep all of the larger arrays alive.
        taken = Readings._make(column[:count].copy() for column in self._sorted)
        self._keep(self._sorted.select(slice(count, None)))
        return taken

    def drop_furthest(self, *, keep: int) -> None:
        self._keep(self.readings.select(slice(keep)))

    def _keep(self, readings: Readings) -> None:
        self._sorted, self.at_most = readings, len(readings.key)

    def _sort(self) -> None:
        if not self._arrivals:
            return
        joined = Readings(*map(np.concatenate, zip(self._sorted, *self._arrivals, strict=True)))
        self._arrivals.clear()
        if not (joined.key[1:] > joined.key[:-1]).all():
            order = np.argsort(joined.key, kind="stable")  # stable, so that the first copy counts
            first = order[np.diff(joined.key[order], prepend=-1) > 0]
            self._duplicates += len(order) - len(first)
            joined = joined.select(first)
        self._keep(joined)
