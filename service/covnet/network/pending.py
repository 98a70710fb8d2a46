"""Readings that wait to be folded."""

from collections import Counter

import numpy as np

from covnet import limits
from covnet.network.batch import Arrays, Integers, Mask, Readings


class Pending:
    """Readings in a sorted array, so that memory does not depend on how far apart their rounds lie.

    New readings are only appended to a list. They are sorted, which also finds repeats, when first needed.
    Of several readings for one round the first counts, so that a sender can always retry.
    """

    def __init__(self) -> None:
        self._sorted = Readings.joined([])
        self._arrivals: list[Readings] = []
        self._duplicates, self._conflicts, self._taken = 0, Counter[int](), 0
        self._last_counts: Integers = np.empty(0, np.int64)
        self.at_most = 0
        """The number of readings held, counting repeats that are yet to be found."""

    def add(self, readings: Readings) -> None:
        if len(readings.key):
            self._arrivals.append(readings)
            self.at_most += len(readings.key)

    def keep_last_of(self, sensors: Integers) -> None:
        """For these sensors, which report on change, let the last reading of a round count from now on."""
        self.sort()
        self._last_counts = sensors

    @property
    def readings(self) -> Readings:
        self.sort()
        return self._sorted

    @property
    def duplicates(self) -> int:
        self.sort()
        return self._duplicates

    @property
    def conflicts(self) -> Counter[int]:
        """For each sensor, the duplicates whose value differed from that of the first reading."""
        self.sort()
        return self._conflicts

    def __len__(self) -> int:
        return len(self.readings.key)

    def count_through(self, last_round: int) -> int:
        return int(np.searchsorted(self.readings.key, (last_round + 1) * limits.MAX_SENSORS))

    def ever_through(self, last_round: int) -> int:
        """The readings held for rounds up to this one, plus all that were taken: a count that never falls."""
        return self._taken + self.count_through(last_round)

    def round_at(self, rank: int) -> int:
        return int(self.readings.key[rank]) // limits.MAX_SENSORS

    def take_through(self, last_round: int = limits.MAX_ROUND) -> Readings:
        count = self.count_through(last_round)
        self._taken += count
        # Copied, or a batch that is kept would keep all of the larger arrays alive.
        taken = Readings._make(column[:count].copy() for column in self._sorted)
        self._keep(self._sorted.select(slice(count, None)))
        return taken

    def drop(self, which: slice | Mask) -> Readings:
        """Remove some readings, chosen by their places in `readings`, and return them."""
        kept = np.ones(len(self), bool)
        kept[which] = False
        dropped = self._sorted.select(~kept)
        self._keep(self._sorted.select(kept))
        return dropped

    def to_arrays(self) -> Arrays:
        conflicts = np.array(sorted(self.conflicts.items()), np.int64).reshape(-1, 2)
        return self.readings._asdict() | {"duplicates": np.array(self.duplicates), "conflicts": conflicts}

    def restore(self, arrays: Arrays) -> None:
        self._keep(Readings(*(arrays[column] for column in Readings._fields)))
        self._duplicates = int(arrays["duplicates"])
        self._conflicts = Counter(dict(arrays["conflicts"].tolist()))

    def _keep(self, readings: Readings) -> None:
        self._sorted, self.at_most = readings, len(readings.key)

    def sort(self) -> None:
        if not self._arrivals:
            return
        joined = Readings.joined([self._sorted, *self._arrivals])
        self._arrivals.clear()
        if not (joined.key[1:] > joined.key[:-1]).all():
            joined = joined.select(
                np.argsort(joined.key, kind="stable")
            )  # stable, to keep the order of copies
            if not (is_first := np.diff(joined.key, prepend=-1) > 0).all():
                joined = self._without_repeats(joined, is_first)
        self._keep(joined)

    def _without_repeats(self, readings: Readings, is_first: Mask) -> Readings:
        on_change, is_last = np.isin(readings.sensor, self._last_counts), np.append(is_first[1:], True)
        first_values = readings.value[is_first][np.cumsum(is_first) - 1]
        self._duplicates += int((~is_first).sum())
        self._conflicts.update(readings.sensor[(readings.value != first_values) & ~on_change].tolist())
        return readings.select(np.where(on_change, is_last, is_first))
