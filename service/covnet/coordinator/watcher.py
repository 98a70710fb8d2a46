"""The decisions that need a clock: when grace has run out, and who has gone silent.

The timers live only in memory, so after a restart every wait starts afresh. The watcher changes nothing
itself: its commands take effect when the machine reads them from the stream.
"""

from collections import deque
from math import floor, inf

import numpy as np

from covnet.coordinator.machine import Machine
from covnet.store.commands import Close, Command, Review

_LEAST_SILENCE_SECONDS = 60.0
_FIRST_SILENCE_SECONDS = 3600.0  # until a batch's length is known


class Watcher:
    """`now` is a monotonic time and `wall` the Unix time, both in seconds."""

    def __init__(self, machine: Machine, now: float) -> None:
        self._machine = machine
        self._passed: deque[tuple[int, float]] = deque()
        self._heard = machine.sensors.heard.copy()
        self._seen = np.where(self._heard > 0, now, -inf)
        self._awake_since = np.full(len(self._heard), now)
        self._active = machine.settings.bounds.high > 0
        self._batches, self._last_close = machine.moments.batches, -inf
        self._batch_seconds: float | None = None
        # Nodes back off during an outage, and need time to deliver what they buffered.
        self._not_before = now + (2 * machine.settings.grace if self._heard.any() else 0)
        self.due = inf
        """When to look again if no entry arrives."""

    @property
    def silence(self) -> float:
        settings = self._machine.settings
        if settings.silence_seconds is not None:
            return settings.silence_seconds
        batch_seconds = settings.batch_size * (settings.period_seconds or 0) or self._batch_seconds
        return max(_LEAST_SILENCE_SECONDS, 3 * batch_seconds) if batch_seconds else _FIRST_SILENCE_SECONDS

    def look(self, now: float, wall: float) -> list[Command]:
        self.due = inf
        self._note_changes(now)
        return [command for command in (self._grace(now, wall), self._review(now)) if command]

    def _note_changes(self, now: float) -> None:
        machine = self._machine
        if added := len(machine.plan) - len(self._heard):
            self._heard, self._active = np.pad(self._heard, (0, added)), np.pad(self._active, (0, added))
            self._seen = np.pad(self._seen, (0, added), constant_values=-inf)
            self._awake_since = np.pad(self._awake_since, (0, added))
        active = machine.settings.bounds.high > 0
        self._awake_since[active & ~self._active] = now
        self._active = active
        if (spoke := machine.sensors.heard != self._heard).any():
            if now - self._seen.max() > self.silence:
                self._awake_since[:] = now  # the whole network was off, which is no sensor's fault
            self._seen[spoke], self._heard = now, machine.sensors.heard.copy()
        if closed := machine.moments.batches - self._batches:
            if self._last_close > -inf:
                # A burst of old batches says little of the usual pace, so the figure falls only slowly.
                lasted = (now - self._last_close) / closed
                self._batch_seconds = max(lasted, 0.8 * (self._batch_seconds or 0.0))
            self._batches, self._last_close = machine.moments.batches, now

    def _grace(self, now: float, wall: float) -> Close | None:
        machine, passed = self._machine, self._passed
        through = max(machine.passed_by_most, self._ended_by_the_clock(now, wall))
        if through >= machine.tally.next_round and not (passed and through <= passed[-1][0]):
            passed.append((through, max(now + machine.settings.grace, self._not_before)))
        expired = -1
        while passed and (passed[0][1] <= now or passed[0][0] < machine.tally.next_round):
            expired = passed.popleft()[0]
        if passed:
            self.due = min(self.due, passed[0][1])
        return Close(through=expired) if expired >= machine.tally.next_round else None

    def _ended_by_the_clock(self, now: float, wall: float) -> int:
        """The end of the last batch that holds a reading and whose time is over."""
        machine, settings = self._machine, self._machine.settings
        if settings.period_seconds is None:
            return -1
        current = floor((wall - settings.start) / settings.period_seconds)
        ended = machine.pending.count_through(machine.last_whole_batch(max(current, 0) - 1))
        if ended < len(machine.pending):
            end = machine.end_of_batch(machine.pending.round_at(ended))
            self.due = min(self.due, now + settings.start + (end + 1) * settings.period_seconds - wall)
        return machine.end_of_batch(machine.pending.round_at(ended - 1)) if ended else -1

    def _review(self, now: float) -> Review | None:
        """A sensor is judged silent only beside others that were heard well after it."""
        machine, silence = self._machine, self.silence
        behind = self._active & ~machine.sensors.silent & (self._seen < self._seen.max() - silence / 2)
        deadline = np.maximum(np.maximum(self._seen, self._awake_since) + silence, self._not_before)
        self.due = min(self.due, deadline.min(where=behind & (deadline > now), initial=inf))
        silent = np.flatnonzero(behind & (deadline <= now)).tolist()
        if silent or (machine.sensors.silent != machine.planned_silent).any():
            return Review(silent=silent, heard_by=int(self._heard.max()))
        return None
