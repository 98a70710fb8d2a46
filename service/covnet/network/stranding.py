"""Noticing that a network has left its sensors behind, and finding the round to go back to.

A network follows its sensors when their rounds leap ahead, since at that moment a wrong clock cannot be told
from a true leap. The mistake shows later, when the sensors' readings keep coming too late. The network then
goes back to them, and folds the readings that it had set aside. It does so in two cases, in which they
cannot be repeats of readings that were folded:

- The readings are for rounds that it leapt over.
- The counters have started again: the network's first rounds come a second time, with other values.
"""

from typing import NamedTuple

import numpy as np

from covnet.network.batch import Arrays, Batch, Integers, Mask, Readings
from covnet.network.pending import Pending
from covnet.network.settings import Settings

_GAPS_KEPT = 16
_OPENING_READINGS = 1024
_LEAST_EVIDENCE = 8  # readings; fewer may be stragglers, or a careless resend
_RESTART_BATCHES = 2  # how long counters must run from their new start
MOST_SET_ASIDE = 1_000_000


class Gap(NamedTuple):
    """Rounds that the network leapt over, so that none of them was folded."""

    first: int
    last: int
    folded_before: int
    """The readings that the network had folded when it leapt."""
    absurd: bool
    """Whether the leap is so unlikely that any reading for the gap refutes it."""


class Stranding:
    def __init__(self) -> None:
        self.gaps: list[Gap] = []
        self.spent: list[tuple[int, int]] = []
        """The first and last round that it had folded, if it went back to take older data."""
        self.set_aside = Pending()
        """The readings that came too late since the network last kept pace with most of its sensors."""
        self.opening = Readings.joined([])
        """The first readings that the network folded, by which a restarted counter is known."""

    def note_gap(self, gap: Gap) -> None:
        self.gaps.append(gap)
        if len(self.gaps) > _GAPS_KEPT:
            self.gaps.remove(min(self.gaps[:-1], key=lambda gap: gap.last - gap.first))

    def is_spent(self, readings: Readings) -> Mask:
        """Which readings are for rounds that lie ahead, yet have been folded. They may be repeats."""
        spent = np.zeros(len(readings.key), bool)
        for first, last in self.spent:
            spent |= (readings.round >= first) & (readings.round <= last)
        return spent

    def note_batch(self, batch: Batch) -> None:
        if room := _OPENING_READINGS - len(self.opening.key):
            self.opening = Readings.joined([self.opening, batch.readings.select(slice(room))])

    def conflicts(self, n: int) -> Integers:
        """For each sensor, its readings set aside that give one of the first rounds another value."""
        count = self.set_aside.count_through(int(self.opening.round.max(initial=-1)))
        late = self.set_aside.readings.select(slice(count))
        return np.bincount(late.sensor[self.opening.compare(late)[1]], minlength=n)

    def round_to_go_back_to(self, settings: Settings, behind: float, folded: int, recent: int) -> int | None:
        """Weigh the readings that were set aside.

        Args:
            behind: the share of the sensors whose readings come too late; at least a half.
            folded: the readings that the network has folded.
            recent: how many of those are within `late_rounds`, which is the most that a leap counts for.
        """
        late = self.set_aside.readings
        for gap in reversed(self.gaps):
            through = self.set_aside.count_through
            inside = through(gap.last) - through(max(gap.first - settings.horizon, 0) - 1)
            # Half against half proves nothing about where a network should have started.
            believed = behind > 0.5 or gap.folded_before
            enough = inside >= min(folded - gap.folded_before, max(recent, _LEAST_EVIDENCE))
            if inside and (gap.absurd or (believed and enough)):
                return gap.first
        repeats, conflicts = self.opening.compare(late)
        if behind > 0.5 and conflicts.sum() >= max(_LEAST_EVIDENCE, repeats.sum() / 2):
            first, last = self.set_aside.round_at(0), self.set_aside.round_at(-1)
            if last + 1 - first >= _RESTART_BATCHES * settings.batch_size:
                return first - first % settings.batch_size
        return None

    def go_back(self, next_round: int, was: int, *, rounds_are_times: bool) -> Readings:
        """Go from round `was` back to `next_round`, and hand over the readings that were set aside."""
        self.spent = [  # this is older data, and it may run on into the newer
            (gap.last + 1, was - 1)
            for gap in self.gaps[:1]
            if rounds_are_times and gap.first == next_round and not (gap.folded_before or gap.absurd)
        ]
        self.gaps = [gap for gap in self.gaps if gap.last < next_round]
        self.opening = self.opening.select(self.opening.round < next_round)
        return self.set_aside.take_through()

    def to_arrays(self) -> Arrays:
        readings = {"opening": self.opening, "set_aside": self.set_aside.readings}
        columns = {f"{part}_{name}": a for part in readings for name, a in readings[part]._asdict().items()}
        return columns | {"gaps": np.array(self.gaps, np.int64), "spent": np.array(self.spent, np.int64)}

    def restore(self, arrays: Arrays) -> None:
        self.gaps = [
            Gap(first, last, folded, bool(absurd)) for first, last, folded, absurd in arrays["gaps"].tolist()
        ]
        self.spent = [(first, last) for first, last in arrays["spent"].tolist()]
        self.opening = Readings(*(arrays[f"opening_{name}"] for name in Readings._fields))
        self.set_aside.add(Readings(*(arrays[f"set_aside_{name}"] for name in Readings._fields)))
