"""When a batch closes. It closes at the first of these events:

    event                                                          decided by
    every live sensor has declared its last round                  OpenRounds.declared_by_all
    a flush                                                        OpenRounds.furthest
    too many readings are waiting, and most sensors have passed    OpenRounds.passed_by_most
    the grace has run out since most sensors passed it             Deadlines._grace_expired
    the grace has run out since its time ended, on the clock       Deadlines._grace_expired
    one sensor has declared it, and the others are silent          Deadlines._abandoned

The first three follow from the stream alone. The others depend on the time, so `Deadlines` only proposes a
`Close` command. The coordinator writes that to the stream, and it takes effect when it is read back.
"""

from collections import deque
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covnet.network.commands import Close, Command
from covnet.network.packed import EVERY_SENSOR
from covnet.network.pending import Batch, Pending
from covnet.network.progress import SensorProgress
from covnet.network.settings import Settings
from covnet.network.silence import Silence


class OpenRounds:
    """The rounds from `next_round` on, with their readings and each sensor's progress through them."""

    AHEAD = 1_000_000
    """Readings that may wait for rounds that most sensors have not passed, before senders are held back."""
    RESERVE = 2_500_000
    """Further room, for the readings that the API accepted before it began to hold senders back."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.next_round, self.closed_batches = settings, 0, 0
        self.pending, self.progress = Pending(), SensorProgress(len(settings.sensors))
        self._awaited: set[int] | None = None

    @property
    def live(self) -> NDArray[np.bool_]:
        return (self.settings.bounds.high > 0) & ~self.progress.silent

    @property
    def declared_by_all(self) -> int:
        """The end of the last batch that every live sensor has declared."""
        self._awaited = None
        return self.last_whole_batch(int(self.progress.declared[self.live].min()))

    @property
    def passed_by_most(self) -> int:
        """The end of the last batch that more than half of the live sensors have moved past."""
        reached = np.sort(np.maximum(self.progress.declared, self.progress.last_round - 1)[self.live])
        return self.last_whole_batch(int(reached[(len(reached) - 1) // 2]))

    @property
    def furthest(self) -> int:
        """The last round that any sensor has reported or declared."""
        return int(max(self.progress.declared.max(), self.progress.last_round.max()))

    @property
    def capacity(self) -> int:
        """The most readings that may be pending."""
        return max(self.AHEAD, self.settings.batch_size * len(self.settings.sensors)) + self.RESERVE

    @property
    def admission_limit(self) -> int | None:
        """The round beyond which senders should wait, if too many readings are ahead of the rest."""
        if self.pending.at_most <= (ahead := self.capacity - self.RESERVE):
            return None
        rank = self.pending.count_through(self.passed_by_most) + ahead
        return self.pending.round_at(rank) if rank < len(self.pending) else None

    def last_whole_batch(self, last_round: int) -> int:
        """The last round, up to this one, that ends a batch."""
        return last_round - (last_round + 1) % self.settings.batch_size

    def end_of_batch(self, round: int) -> int:
        return self.last_whole_batch(round - 1) + self.settings.batch_size

    def declare(self, last_round: int, sensor: int, at: int) -> bool:
        """Note a sensor's progress, and say whether `declared_by_all` may have reached the open batch."""
        everyone = sensor == EVERY_SENSOR
        self.progress.note_declaration(slice(None) if everyone else sensor, last_round, at)
        if last_round < (end := self.end_of_batch(self.next_round)):
            return False
        if self._awaited is None:  # kept between calls, so that n declarations do not take n² steps
            self._awaited = set(np.flatnonzero(self.live & (self.progress.declared < end)).tolist())
        self._awaited.discard(sensor)
        return everyone or not self._awaited

    def close(self, through: int) -> Iterator[Batch]:
        """Close the rounds up to this one, and give those of their batches that hold a reading."""
        settings = self.settings
        while through >= self.next_round and self.pending.count_through(through):
            earliest = self.pending.round_at(0)
            end = self.end_of_batch(earliest)
            first, last = max(end + 1 - settings.batch_size, self.next_round), min(end, through)
            if not self.closed_batches and settings.period_seconds and not settings.start_time:
                first = earliest  # such a network starts in the middle of a batch, whenever it is switched on
            self.closed_batches += 1
            yield Batch(first, last + 1 - first, len(settings.sensors), self.pending.take_through(last))
        self.next_round, self._awaited = max(self.next_round, through + 1), None


class _Grace(NamedTuple):
    through: int
    deadline: float
    readings: int
    """How many readings the network had for rounds up to `through` when this grace began."""


class Deadlines:
    """Proposes the commands that depend on the time. Its timers start afresh after a restart.

    `now` is a monotonic time and `wall` is the Unix time, both in seconds.
    """

    def __init__(self, rounds: OpenRounds, now: float) -> None:
        # Nodes back off during an outage of the service, and need time to deliver what they buffered.
        self._not_before = now + (2 * rounds.settings.grace if rounds.progress.heard.any() else 0)
        self._rounds, self.silence = rounds, Silence(rounds.progress, rounds.closed_batches, self._not_before)
        self._passed, self._overdue = deque[_Grace](), deque[_Grace]()
        self.silence.note(rounds.settings, rounds.closed_batches, now)
        self.due = inf
        """When to look again if no entry arrives."""

    def look(self, now: float, wall: float) -> list[Command]:
        self.silence.note(self._rounds.settings, self._rounds.closed_batches, now)
        review, self.due = self.silence.review(now)
        through = max(self._grace_expired(now, wall), self._abandoned(now))
        close = Close(through=through) if through >= self._rounds.next_round else None
        return [command for command in (close, review) if command]

    def _grace_expired(self, now: float, wall: float) -> int:
        """The last round whose grace has run out, or -1."""
        rounds, expired = self._rounds, -1
        deadline = max(now + rounds.settings.grace, self._not_before)
        ended = self._ended_by_the_clock(now, wall)
        for graces, through in (self._passed, rounds.passed_by_most), (self._overdue, ended):
            while graces and graces[0].through < rounds.next_round:
                graces.popleft()
            if through >= rounds.next_round and not (graces and through <= graces[-1].through):
                graces.append(_Grace(through, deadline, rounds.pending.ever_through(through)))
            while graces and graces[0].deadline <= now:
                through, _, before = graces.popleft()
                if graces is self._overdue and (readings := rounds.pending.ever_through(through)) > before:
                    graces.appendleft(_Grace(through, deadline, readings))  # old data is still being loaded
                else:
                    expired = max(expired, through)
            self.due = min(self.due, graces[0].deadline if graces else inf)
        return expired

    def _ended_by_the_clock(self, now: float, wall: float) -> int:
        """The end of the last batch that holds a reading and whose time is over, or -1."""
        rounds, settings = self._rounds, self._rounds.settings
        if settings.period_seconds is None:
            return -1
        current = settings.round_at(max(wall, settings.start))
        ended = rounds.pending.count_through(rounds.last_whole_batch(current - 1))
        if ended < len(rounds.pending):
            end = rounds.end_of_batch(rounds.pending.round_at(ended))
            self.due = min(self.due, now + settings.start + (end + 1) * settings.period_seconds - wall)
        return rounds.end_of_batch(rounds.pending.round_at(ended - 1)) if ended else -1

    def _abandoned(self, now: float) -> int:
        """The end of the next batch, if some sensor has declared it and all the rest have long been unheard.

        The sensors that have declared it may be waiting for the next plan. Then nobody is heard, and so
        `Silence` blames nobody. Only the next batch closes this way: a later one may come from a fast clock.
        """
        rounds = self._rounds
        if not len(rounds.pending):
            return -1
        end = rounds.end_of_batch(rounds.pending.round_at(0))
        finished = rounds.progress.declared >= end
        is_next = not rounds.closed_batches or end == rounds.end_of_batch(rounds.next_round)
        if not (is_next and (rounds.live & finished).any()):
            return -1
        deadline = self.silence.deadlines.max(where=rounds.live & ~finished, initial=-inf)
        if deadline <= now:
            return end
        self.due = min(self.due, deadline)
        return -1
