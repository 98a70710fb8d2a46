"""Readings as arrays, and the closed batches that they make up."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covnet import limits
from covnet.estimation.sampling import SAMPLINGS, Sampling

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]

# The marks that a reading in a batch can carry.
TOGETHER = 1
"""It was drawn on the schedule that the sensors share."""
REJECTED = 2
"""It is an outlier that was not folded. It is kept so that a resend is known for a repeat."""
HELD = 4
"""It was not sent: it stands in for the last value of a sensor that reports on change."""


class Readings(NamedTuple):
    """Readings as columns. A key is round × MAX_SENSORS + sensor, so keys sort by round."""

    key: Integers
    value: Floats
    p: Floats

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        if not parts:
            return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def round(self) -> Integers:
        return self.key // limits.MAX_SENSORS

    @property
    def sensor(self) -> Integers:
        return self.key & (limits.MAX_SENSORS - 1)  # a power of two; NumPy's % is many times slower

    def select(self, which: slice | Mask | Integers) -> "Readings":
        return Readings(self.key[which], self.value[which], self.p[which])

    def compare(self, others: "Readings") -> tuple[Mask, Mask]:
        """Which others repeat the round and sensor of one of these, and which do so with another value.

        These readings must be sorted.
        """
        if not len(self.key):
            return np.zeros(len(others.key), bool), np.zeros(len(others.key), bool)
        at = np.searchsorted(self.key, others.key).clip(max=len(self.key) - 1)
        repeats = self.key[at] == others.key
        return repeats, repeats & (self.value[at] != others.value)


class Batch(NamedTuple):
    """Closed rounds and their readings, sorted and without repeats."""

    first_round: int
    rounds: int
    sensors: int
    readings: Readings
    marks: NDArray[np.uint8]
    sampling: Sampling

    @classmethod
    def of(
        cls, first_round: int, rounds: int, sensors: int, readings: Readings, sampling: Sampling
    ) -> "Batch":
        return cls(first_round, rounds, sensors, readings, np.zeros(len(readings.key), np.uint8), sampling)

    @property
    def last_round(self) -> int:
        return self.first_round + self.rounds - 1

    @property
    def cells(self) -> Integers:
        """Each reading's place in a flattened (rounds, sensors) array."""
        return (self.readings.round - self.first_round) * self.sensors + self.readings.sensor

    def select(self, which: Mask | Integers) -> "Batch":
        return self._replace(readings=self.readings.select(which), marks=self.marks[which])

    def without(self, marks: int) -> "Batch":
        marked = (self.marks & marks).astype(bool)
        return self.select(~marked) if marked.any() else self

    def merged(self, other: "Batch") -> "Batch":
        """This batch with the readings of another for the same rounds, none of which it has already."""
        readings = Readings.joined([self.readings, other.readings])
        both = self._replace(readings=readings, marks=np.concatenate([self.marks, other.marks]))
        return both.select(np.argsort(readings.key, kind="stable"))

    def dense(self) -> tuple[Floats, Floats]:
        """The values and their weights 1/p, each (rounds, sensors) and 0 where there is nothing to fold."""
        used = self.without(REJECTED)
        (values, weights), cells = np.zeros((2, self.rounds, self.sensors)), used.cells
        values.ravel()[cells], weights.ravel()[cells] = used.readings.value, 1 / used.readings.p
        return values, weights

    def together(self) -> Mask:
        """Which readings were drawn on the shared schedule, in a shape that the estimators take."""
        if not (marked := self.marks == TOGETHER).any():
            return np.zeros(self.sensors, bool)
        mask = np.zeros((self.rounds, self.sensors), bool)
        mask.ravel()[self.cells[marked]] = True
        return mask


def batches_to_arrays(batches: Sequence[Batch]) -> Arrays:
    shapes = [(*batch[:3], len(batch.marks)) for batch in batches]
    return {
        "shapes": np.array(shapes, np.int64),
        "sampling": np.array([SAMPLINGS.index(batch.sampling) for batch in batches], np.uint8),
        "marks": np.concatenate([np.empty(0, np.uint8), *(batch.marks for batch in batches)]),
        **Readings.joined([batch.readings for batch in batches])._asdict(),
    }


def batches_from_arrays(arrays: Mapping[str, NDArray[Any]]) -> list[Batch]:
    batches, end = [], 0
    for i, (first_round, rounds, sensors, count) in enumerate(arrays["shapes"].tolist()):
        part, end = slice(end, end + count), end + count
        readings = Readings(*(arrays[column][part] for column in Readings._fields))
        batch = Batch.of(first_round, rounds, sensors, readings, "independent")
        if "marks" in arrays:  # format 1 has none
            batch = batch._replace(marks=arrays["marks"][part], sampling=SAMPLINGS[arrays["sampling"][i]])
        batches.append(batch)
    return batches
