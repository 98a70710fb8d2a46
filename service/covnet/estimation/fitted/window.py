"""The latest rounds, from which the model is learnt."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats
from ..sampling import SAMPLINGS, Sampling
from .sample import Flags, Indices

_LONG_GAP = 2**32  # Rounds after which every model has forgotten the past.
_CELLS = "values", "weights", "together"
_ROWS = "numbers", "batches", "ways", "kept"


@dataclass(frozen=True)
class Window:
    """Rounds in order, oldest first. They need not be consecutive.

    Attributes:
        values: (rounds, n), 0 where there is no reading.
        weights: (rounds, n), 1/p, and 0 where there is no reading.
        together: (rounds, n), whether a reading was drawn on the shared coin.
        numbers: (rounds,), each round's number.
        batches: (rounds,), a label that the rounds of one batch share.
        ways: (rounds,), the position in `SAMPLINGS` of the batch's way of sampling.
        kept: (rounds,), what fading has left of each round's weight.
    """

    values: Floats
    weights: Floats
    together: Flags
    numbers: NDArray[np.int64]
    batches: NDArray[np.int64]
    ways: NDArray[np.int64]
    kept: Floats

    @classmethod
    def of_batch(
        cls,
        first_round: int,
        values: Floats,
        weights: Floats,
        together: Flags | bool = False,
        sampling: Sampling = "independent",
        label: int = 0,
    ) -> "Window":
        seen, ones = weights > 0, np.ones(len(values), dtype=np.int64)
        rows = first_round + np.arange(len(values)), label * ones, SAMPLINGS.index(sampling) * ones
        return cls(np.where(seen, values, 0.0), weights, seen & together, *rows, np.ones(len(values)))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice | Indices | Flags) -> "Window":
        return Window(*(getattr(self, name)[rows] for name in _CELLS + _ROWS))

    def __add__(self, later: "Window") -> "Window":
        return Window(
            *(np.concatenate([getattr(self, name), getattr(later, name)]) for name in _CELLS + _ROWS)
        )

    @cached_property
    def seen(self) -> Flags:
        return self.weights > 0

    def batches_in_order(self) -> Iterator[tuple[Floats, Floats, Flags, Sampling]]:
        """Yield each batch's values, weights, marks of the shared coin and way of sampling."""
        for rows in np.split(np.arange(len(self)), np.flatnonzero(np.diff(self.batches)) + 1):
            yield self.values[rows], self.weights[rows], self.together[rows], SAMPLINGS[self.ways[rows[0]]]

    def with_sensors(self, count: int) -> "Window":
        return replace(self, **{name: np.pad(getattr(self, name), ((0, 0), (0, count))) for name in _CELLS})

    def without_readings(self, cells: Flags) -> "Window":
        """Return the window as if there had been no reading in these cells, (rounds, n) or (n,)."""
        return replace(self, **{name: getattr(self, name) * ~cells for name in _CELLS})

    def long_ago(self) -> "Window":
        """Renumber the rounds so that they lie a long gap before round 0."""
        steps = np.diff(self.numbers, append=self.numbers[-1:] + _LONG_GAP).clip(max=_LONG_GAP)
        return replace(self, numbers=-np.cumsum(steps[::-1])[::-1])

    def around(self, start: int, stop: int, margin: int) -> Indices:
        """Return the rows from start to stop, and those that a smoother needs to fill them in.

        These are a margin on either side, and each sensor's nearest reading beyond, if it is rarely heard.
        """
        rows = np.arange(max(start - margin, 0), min(stop + margin, len(self)))
        before, after = self.seen[:start][::-1], self.seen[stop:]
        if len(before):
            rows = np.union1d(rows, start - 1 - before.argmax(axis=0))
        return np.union1d(rows, stop + after.argmax(axis=0)) if len(after) else rows

    def neighbours(self) -> tuple[Indices, Indices, Indices, Floats]:
        """For each cell, return the rows of its sensor's readings before and after it, and of the nearer.

        At either end one reading stands for both. Last comes the distance in rounds, infinite if none.
        """
        rows, last = np.arange(len(self))[:, None], len(self) - 1
        before = np.maximum.accumulate(np.where(self.seen, rows, -1), axis=0)
        after = np.minimum.accumulate(np.where(self.seen, rows, last + 1)[::-1], axis=0)[::-1]
        before = np.where(before < 0, after, before).clip(max=last)
        after = np.where(after > last, before, after)
        back, ahead = (np.abs(self.numbers[each] - self.numbers[:, None]) for each in (before, after))
        distances = np.where(self.seen.any(axis=0), np.minimum(back, ahead), np.inf)
        return before, after, np.where(back <= ahead, before, after), distances

    def to_arrays(self) -> Arrays:
        arrays = {name: getattr(self, name)[self.seen] for name in _CELLS}
        arrays |= {name: getattr(self, name).copy() for name in _ROWS}
        return arrays | {"shape": np.array(self.seen.shape), "seen": np.packbits(self.seen)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Window":
        rounds, n = arrays["shape"].tolist()
        seen = np.unpackbits(arrays["seen"], count=rounds * n).reshape(rounds, n) > 0
        parts = {name: np.zeros((rounds, n), dtype=arrays[name].dtype) for name in _CELLS}
        for name in _CELLS:
            parts[name][seen] = arrays[name]
        return cls(**parts, **{name: arrays[name].copy() for name in _ROWS})
