"""The fitted model as the coordinator holds it: opaque bytes, and the batches that it has yet to see."""

from collections import deque
from math import inf
from typing import Self

import numpy as np

from covnet.network.pending import Batch, Readings
from covnet.store.archive import Arrays

_MOST_READINGS = 4_000_000
_BYTES_A_READING = 24
_READINGS_A_BATCH = 30  # what a batch's own objects weigh


class Backlog:
    """When batches close faster than the model takes them, the oldest are skipped."""

    def __init__(self, model: bytes = b"") -> None:
        self.model = model
        self.batches: deque[Batch] = deque()
        self._weight = 0

    @property
    def stored_bytes(self) -> int:
        """About what the batches add to a checkpoint."""
        return self._weight * _BYTES_A_READING

    def extend(self, batches: list[Batch]) -> None:
        self.batches.extend(batches)
        self._weight += sum(map(_weight, batches))
        while self._weight > _MOST_READINGS and len(self.batches) > 1:
            self._weight -= _weight(self.batches.popleft())

    def settle(self, model: bytes, last: Batch) -> None:
        """Take a model that has seen the batches up to `last`."""
        self.model = model
        while self.batches and self.batches[0].first_round <= last.first_round:
            self._weight -= _weight(self.batches.popleft())

    def copy(self, *, readings: float = inf) -> "Backlog":
        """A copy that stops at the batch which takes it past this many readings."""
        copied = Backlog(self.model)
        for batch in self.batches:
            copied.batches.append(batch)
            copied._weight += _weight(batch)
            if copied._weight > readings:
                break
        return copied

    def to_arrays(self) -> Arrays:
        shapes = [(*batch[:3], len(batch.readings.key)) for batch in self.batches]
        columns = zip(*(batch.readings for batch in self.batches), strict=True)
        return {
            "model": np.frombuffer(self.model, np.uint8),
            "shapes": np.array(shapes, np.int64),
            **dict(zip(Readings._fields, map(np.concatenate, columns), strict=False)),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        backlog, end = cls(arrays["model"].tobytes()), 0
        for first_round, rounds, sensors, count in arrays["shapes"].tolist():
            readings = Readings(*(arrays[column][end : end + count] for column in Readings._fields))
            backlog.extend([Batch(first_round, rounds, sensors, readings)])
            end += count
        return backlog


def _weight(batch: Batch) -> int:
    return len(batch.readings.key) + _READINGS_A_BATCH
