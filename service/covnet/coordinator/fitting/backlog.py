"""The fitted model as the coordinator holds it: opaque bytes, and the steps that it has yet to take."""

from collections import deque
from math import inf
from typing import Self

import numpy as np
import orjson

from covnet import limits
from covnet.network.batch import batches_from_arrays, batches_to_arrays
from covnet.network.folding import Folding, ModelUpdate
from covnet.store.archive import Arrays

_MOST_READINGS = 4_000_000
_CHECKPOINTED_READINGS = 250_000
_READINGS_A_BATCH = 30  # what a batch's own objects weigh


class Backlog:
    """When batches close faster than the model takes them, the oldest are skipped. Repairs never are."""

    def __init__(self, model: bytes = b"") -> None:
        self.model = model
        self.updates = deque[ModelUpdate]()
        self._weight = 0

    @property
    def is_long(self) -> bool:
        return self._weight > _CHECKPOINTED_READINGS

    def extend(self, updates: list[ModelUpdate]) -> None:
        """Queue the updates, unless the network has outgrown the model."""
        updates = [update for update in updates if update.batch.sensors <= limits.MAX_FITTED_SENSORS]
        self.updates.extend(updates)
        self._weight += sum(map(_weight, updates))
        self._skip_down_to(_MOST_READINGS)

    def shortened(self) -> "Backlog":
        """A copy that is short enough for every checkpoint to hold. After a crash, the rest is skipped."""
        copied = self.copy()
        copied._skip_down_to(_CHECKPOINTED_READINGS)
        return copied

    def _skip_down_to(self, readings: int) -> None:
        repairs = []
        while self._weight > readings and len(self.updates) > 1:
            if (oldest := self.updates.popleft()).batch.rounds:
                self._weight -= _weight(oldest)
            else:
                repairs.append(oldest)
        self.updates.extendleft(reversed(repairs))

    def settle(self, model: bytes, version: int) -> None:
        """Take a model that has made the updates up to this version."""
        self.model = model
        while self.updates and self.updates[0].version <= version:
            self._weight -= _weight(self.updates.popleft())

    def copy(self, *, readings: float = inf) -> "Backlog":
        """A copy that stops at the update which takes it past this many readings."""
        copied = Backlog(self.model)
        for update in self.updates:
            copied.updates.append(update)
            copied._weight += _weight(update)
            if copied._weight > readings:
                break
        return copied

    def to_arrays(self) -> Arrays:
        steps = orjson.dumps([(update.action, *update[2:]) for update in self.updates])
        packed = {"model": np.frombuffer(self.model, np.uint8), "steps": np.frombuffer(steps, np.uint8)}
        return packed | batches_to_arrays([update.batch for update in self.updates])

    @classmethod
    def from_arrays(cls, arrays: Arrays, folding: Folding | None = None) -> Self:
        """`folding` is needed for format 1, which holds only folds: the network's latest."""
        backlog, batches = cls(arrays["model"].tobytes()), batches_from_arrays(arrays)
        if folding and "steps" not in arrays:
            version = folding.moments.batches - len(batches)
            rounds = folding.moments.rounds - sum(batch.rounds for batch in batches)
            for batch in batches:
                version, rounds = version + 1, rounds + batch.rounds
                backlog.extend([ModelUpdate("fold", batch, [], folding.settings.half_life, version, rounds)])
        else:
            steps = zip(orjson.loads(arrays["steps"].tobytes()), batches, strict=True)
            backlog.extend([ModelUpdate(action, batch, *rest) for (action, *rest), batch in steps])
        return backlog


def _weight(update: ModelUpdate) -> int:
    return len(update.batch.marks) + _READINGS_A_BATCH
