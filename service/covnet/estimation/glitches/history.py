"""What is remembered of each sensor's readings: the latest ones in full, and a summary of the rest.

A reading stays in the window, where the verdict on it can still change, until `WINDOW` newer ones have come.
It is then settled: added to the summary if it was sound, and otherwise forgotten. Every array here has
a row for each sensor, and NaN where there is no value.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats
from ..caching import cached_property

Integers: TypeAlias = NDArray[np.int64]
Booleans: TypeAlias = NDArray[np.bool_]

WINDOW = 64
TAIL = 12
"""The number of settled extremes kept on each side. They show how heavy a sensor's tails are."""
STRETCH = 16
"""The number of consecutive readings that show a sensor's present level and spread."""

ORDINARY, REAL, DOUBTFUL, OUTLIER = range(4)
"""Verdicts. A REAL reading looked wrong but was cleared. A DOUBTFUL one was cleared on evidence that may be
chance, so it is neither marked nor learned from."""


def quantiles(ordered: Floats, *shares: float) -> Floats:
    """Return a row of order statistics for each share, from rows that are sorted with NaN last."""
    last = np.maximum(np.count_nonzero(ordered == ordered, axis=1) - 1, 0)
    return ordered[np.arange(len(ordered)), np.rint(np.outer(shares, last)).astype(np.int64)]


def bounds(*parts: Floats) -> tuple[Floats, Floats]:
    """Return each row's lowest and highest value."""
    columns = np.empty((sum(part.shape[1] for part in parts), len(parts[0])))
    np.concatenate(parts, axis=1, out=columns.T)  # short rows are reduced several times faster as columns
    return np.fmin.reduce(columns), np.fmax.reduce(columns)


def runs_from(rows: NDArray[Any], first: Integers, count: int) -> NDArray[Any]:
    """Return `count` consecutive entries of each row, from that row's own place `first` on."""
    (n, width), step = rows.shape, rows.itemsize
    # As `sliding_window_view`, whose checks alone take longer than the copy.
    windows = np.ndarray((n, width - count + 1, count), rows.dtype, rows, strides=(width * step, step, step))
    return windows[np.arange(n), first]


@dataclass
class Recent:
    """Each sensor's window followed by its new readings, in order, with padding at both ends."""

    values: Floats
    rounds: Integers
    verdicts: NDArray[np.int8]
    start: Integers
    end: Integers

    def span(self, sensor: int) -> tuple[int, slice]:
        """Return the index of one sensor's readings, without the padding."""
        return sensor, slice(self.start[sensor], self.end[sensor])

    def sound(self, index: Any = slice(None)) -> Floats:
        """Return the values that may be learned from."""
        return np.where(self.verdicts[index] <= REAL, self.values[index], np.nan)

    @cached_property
    def range(self) -> tuple[Floats, Floats]:
        return np.fmin.reduce(self.values, axis=1), np.fmax.reduce(self.values, axis=1)

    @property
    def gravest(self) -> NDArray[np.int8]:
        """Each sensor's gravest verdict."""
        gravest: NDArray[np.int8] = self.verdicts.max(axis=1)
        return gravest

    @cached_property
    def quartiles(self) -> Floats:
        return quantiles(np.sort(self.values), 0.25, 0.5, 0.75)


class Table:
    """Named arrays with a row for each sensor. A subclass gives each one's blank row."""

    BLANK: "dict[str, Any]"

    def __init__(self, n: int) -> None:
        for name, blank in self.BLANK.items():
            setattr(self, name, np.full((n, *np.shape(blank)), blank))

    def grow(self, count: int) -> None:
        for name, added in type(self)(count).to_arrays().items():
            setattr(self, name, np.concatenate([getattr(self, name), added]))

    def clear(self, sensors: int | Integers) -> None:
        for name, blank in self.BLANK.items():
            getattr(self, name)[sensors] = blank

    def to_arrays(self) -> Arrays:
        return {name: getattr(self, name).copy() for name in self.BLANK}


class History(Table):
    """Each sensor's readings since its last lasting jump."""

    values: Floats
    """The window, with the newest reading last."""
    rounds: Integers
    verdicts: NDArray[np.int8]
    held: Integers
    """The number of readings in the window."""
    extremes: Floats
    """The lowest and the highest settled readings, sorted."""
    settled: Integers
    mean: Floats
    squares: Floats
    """Σ (x − mean)² over the settled readings."""
    calmest: Floats
    """The narrowest range that a stretch of its readings has had."""
    former: Floats
    """The lowest and the highest reading before the jump."""

    BLANK = {  # noqa: RUF012
        "values": np.full(WINDOW, np.nan),
        "rounds": np.zeros(WINDOW, dtype=np.int64),
        "verdicts": np.zeros(WINDOW, dtype=np.int8),
        "held": 0,
        "extremes": np.full(2 * TAIL, np.nan),
        "settled": 0,
        "mean": 0.0,
        "squares": 0.0,
        "calmest": np.nan,
        "former": np.full(2, np.nan),
    }

    @property
    def range(self) -> tuple[Floats, Floats]:
        """The lowest and the highest settled reading."""
        last = np.minimum(self.settled, 2 * TAIL) - 1
        return self.extremes[:, 0], self.extremes[np.arange(len(last)), last]

    def followed_by(self, rounds: Integers, values: Floats, seen: Booleans) -> Recent:
        """Append new readings, given as (rounds, n), to a copy of the windows."""
        n, cells = len(self.held), np.flatnonzero(seen.T)
        edges = cells.searchsorted(np.arange(n + 1) * len(rounds))
        count = edges[1:] - edges[:-1]
        sensor = np.arange(n).repeat(count)
        row = cells - sensor * len(rounds)
        width = WINDOW + max(int(count.max()), STRETCH)
        recent = Recent(
            values=np.full((n, width), np.nan),
            rounds=np.zeros((n, width), dtype=np.int64),
            verdicts=np.zeros((n, width), dtype=np.int8),
            start=WINDOW - self.held,
            end=WINDOW + count,
        )
        recent.values[:, :WINDOW], recent.rounds[:, :WINDOW] = self.values, self.rounds
        recent.verdicts[:, :WINDOW] = self.verdicts
        new = _first_places(count, width - WINDOW)
        recent.values[:, WINDOW:][new] = values.take(row * n + sensor)
        recent.rounds[:, WINDOW:][new] = rounds.take(row)
        return recent

    def settle(self, recent: Recent) -> None:
        """Keep the latest readings as the window, and add the sound ones before them to the summary."""
        added = recent.end - WINDOW
        most = int(added.max())
        leaves = _first_places(added, most) & (recent.verdicts[:, :most] <= REAL)
        leaving = np.where(leaves, recent.values[:, :most], np.nan)
        before = self.settled
        self.settled, self.mean, self.squares = self._moments_with(leaving)

        ordered = np.hstack([self.extremes, leaving])
        ordered.sort()
        surplus = np.maximum(np.minimum(before, 2 * TAIL) + self.settled - before - 2 * TAIL, 0)
        self.extremes = np.hstack([ordered[:, :TAIL], runs_from(ordered, surplus + TAIL, TAIL)])

        self.values, self.rounds, self.verdicts = (
            runs_from(rows, added, WINDOW) for rows in (recent.values, recent.rounds, recent.verdicts)
        )
        self.held = np.minimum(recent.end - recent.start, WINDOW)

    def restart(self, recent: Recent, sensor: int, first: int) -> None:
        """Forget all but the range of a sensor's readings before the place `first`."""
        former = bounds(self.extremes[[sensor]], recent.sound(np.s_[[sensor], :first]))
        self.clear(sensor)
        self.former[sensor] = np.ravel(former)
        recent.values[sensor, :first], recent.verdicts[sensor] = np.nan, ORDINARY
        recent.start[sensor] = first
        for stale in ("range", "quartiles"):
            vars(recent).pop(stale, None)

    def variances(self, more: Floats | None = None) -> Floats:
        """Return the variance of the settled readings and `more`, by default the window's sound ones."""
        if more is None:
            more = np.where(self.verdicts <= REAL, self.values, np.nan)
        count, _, squares = self._moments_with(more)
        return np.where(count > 1, squares / np.maximum(count, 1), np.nan)

    def _moments_with(self, more: Floats) -> tuple[Integers, Floats, Floats]:
        """Merge the counts, means and squares of two groups, each about its own mean to keep the digits."""
        seen = more == more
        added, more = np.add.reduce(seen, axis=1, dtype=np.int32), np.where(seen, more, 0)
        mean = more.sum(axis=1) / np.maximum(added, 1)
        deviations = np.subtract(more, mean[:, None], out=more, where=seen)
        count, step = self.settled + added, mean - self.mean
        share = added / np.maximum(count, 1)
        squares = self.squares + np.vecdot(deviations, deviations) + step**2 * self.settled * share
        return count, self.mean + step * share, squares


def _first_places(count: Integers, width: int) -> Booleans:
    """Mark the first `count` places of each row. Narrow integers compare several times faster."""
    narrow = np.min_scalar_type(width)
    return np.arange(width, dtype=narrow) < count.astype(narrow)[:, None]
