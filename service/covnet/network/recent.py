"""The latest folded batches, which a late reading can still join and from which the field is filled in."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from covnet import limits
from covnet.network.batch import HELD, Arrays, Batch, Mask, Readings, batches_from_arrays, batches_to_arrays
from covnet.network.holding import with_held_values
from covnet.network.settings import Settings


class RecentBatches:
    """The latest folded rounds, with their readings, oldest first. A reading takes 25 bytes."""

    def __init__(self) -> None:
        self.batches = deque[Batch]()
        self.first_round = 0
        """From this round on, every reading that was folded is in `batches`."""
        self.standing = Readings.joined([])
        """For each sensor that reports on change, its last reading before `batches`."""
        self._rounds = 0

    def insert(self, batch: Batch, at: int | None = None) -> None:
        self.batches.insert(len(self.batches) if at is None else at, batch)
        self._rounds += batch.rounds

    def trim(self, settings: Settings) -> None:
        """Skipped rounds do not count, so the leap of a wrong clock does not push out the true batches."""
        kept = max(settings.horizon, settings.series_rounds)
        while self.batches and self._rounds - self.batches[0].rounds >= kept:
            oldest = self.batches.popleft()
            self.standing = with_held_values(oldest, self.standing, settings.hold_rounds)[1]
            self._rounds, self.first_round = self._rounds - oldest.rounds, oldest.last_round + 1

    def go_back(self, next_round: int) -> None:
        """Forget the batches that reach this round, whose numbers are about to be used again."""
        while self.batches and self.batches[-1].last_round >= next_round:
            dropped = self.batches.pop()
            self._rounds -= dropped.rounds
            if dropped.first_round < next_round:
                self.batches.clear()
                self._rounds, self.first_round = 0, next_round
        self.first_round = min(self.first_round, next_round)
        self.standing = self.standing.select(self.standing.round < self.first_round)

    def reset_sensors(self, positions: list[int]) -> None:
        self.batches = deque(
            batch.select(~np.isin(batch.readings.sensor, positions)) for batch in self.batches
        )
        self.standing = self.standing.select(~np.isin(self.standing.sensor, positions))

    def compare(self, readings: Readings) -> tuple[Mask, Mask]:
        """Which readings repeat the round and sensor of a folded one, and which do so with another value."""
        repeats, conflicts = np.zeros((2, len(readings.key)), bool)
        rounds = readings.round
        first, last = int(rounds.min()), int(rounds.max())
        for batch in self.batches:
            if batch.first_round <= last and batch.last_round >= first:
                inside = (rounds >= batch.first_round) & (rounds <= batch.last_round)
                repeats[inside], conflicts[inside] = batch.without(HELD).readings.compare(
                    readings.select(inside)
                )
        return repeats, conflicts

    def place(self, late: Readings, next_round: int, settings: Settings) -> Iterator[tuple[int, bool, Batch]]:
        """Group sorted late readings by batch. The caller inserts each new batch before it takes the next.

        Yields:
            The batch's index, whether it is new because its rounds were skipped, and its late readings.
        """
        index, size, n = 0, settings.batch_size, len(settings.sensors)
        while len(late.key):
            round = int(late.key[0]) // limits.MAX_SENSORS
            while index < len(self.batches) and self.batches[index].last_round < round:
                index += 1
            following = self.batches[index] if index < len(self.batches) else None
            if following and following.first_round <= round:
                first, end, sampling = following.first_round, following.last_round + 1, following.sampling
            else:
                start = round - round % size
                first = max(start, self.batches[index - 1].last_round + 1 if index else self.first_round)
                if not index and not self.first_round and settings.starts_at_first_reading:
                    first = round
                end = min(start + size, following.first_round if following else next_round)
                following, sampling = None, settings.sampling
            count = int(np.searchsorted(late.key, end * limits.MAX_SENSORS))
            yield (
                index,
                following is None,
                Batch.of(first, end - first, n, late.select(slice(count)), sampling),
            )
            late = late.select(slice(count, None))

    def to_arrays(self) -> Arrays:
        standing = {f"standing_{name}": column for name, column in self.standing._asdict().items()}
        return batches_to_arrays(self.batches) | standing | {"first_round": np.array(self.first_round)}

    def restore(self, arrays: Arrays) -> None:
        self.first_round = int(arrays["first_round"])
        self.standing = Readings(*(arrays[f"standing_{name}"] for name in Readings._fields))
        for batch in batches_from_arrays(arrays):
            self.insert(batch)
