"""The grace that a batch gives to stragglers, once most sensors or the clock have moved past it."""

from collections import deque
from math import inf
from typing import NamedTuple

from covnet.network.state import NetworkState


class _Wait(NamedTuple):
    through: int
    deadline: float
    readings: int = 0
    """How many the network had for rounds up to `through` when the wait began."""


class Grace:
    """`now` is a monotonic time and `wall` the Unix time, both in seconds."""

    def __init__(self, machine: NetworkState, not_before: float) -> None:
        self._machine, self._not_before = machine, not_before
        self._passed, self._overdue = deque[_Wait](), deque[_Wait]()
        self.due = inf
        """When to ask again if no entry arrives."""

    def expired(self, now: float, wall: float) -> int:
        """The last round whose grace has run out, or -1."""
        machine, self.due, expired = self._machine, inf, -1
        deadline = max(now + machine.settings.grace, self._not_before)
        ended = self._ended_by_the_clock(now, wall)
        for waits, through in (self._passed, machine.passed_by_most), (self._overdue, ended):
            while waits and waits[0].through < machine.tally.next_round:
                waits.popleft()
            if through >= machine.tally.next_round and not (waits and through <= waits[-1].through):
                waits.append(_Wait(through, deadline, self._readings(through)))
            while waits and waits[0].deadline <= now:
                through, _, before = waits.popleft()
                if waits is self._overdue and (readings := self._readings(through)) > before:
                    waits.appendleft(_Wait(through, deadline, readings))  # old data is still being loaded
                else:
                    expired = max(expired, through)
            self.due = min(self.due, waits[0].deadline if waits else inf)
        return expired

    def _readings(self, through: int) -> int:
        return self._machine.tally.folded + self._machine.pending.count_through(through)

    def _ended_by_the_clock(self, now: float, wall: float) -> int:
        """The end of the last batch that holds a reading and whose time is over."""
        machine, settings = self._machine, self._machine.settings
        if settings.period_seconds is None:
            return -1
        current = settings.round_at(max(wall, settings.start))
        ended = machine.pending.count_through(machine.last_whole_batch(current - 1))
        if ended < len(machine.pending):
            end = machine.end_of_batch(machine.pending.round_at(ended))
            self.due = min(self.due, now + settings.start + (end + 1) * settings.period_seconds - wall)
        return machine.end_of_batch(machine.pending.round_at(ended - 1)) if ended else -1
