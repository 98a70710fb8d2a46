"""The decisions that need a clock: when grace has run out, and who has gone silent.

The timers live only in memory, so after a restart every wait starts afresh. The watcher changes nothing
itself: its commands take effect when the machine reads them from the stream.
"""

from math import inf

import numpy as np

from covnet.network.commands import Close, Command, Review
from covnet.network.grace import Grace
from covnet.network.pending import Floats
from covnet.network.state import NetworkState

_LEAST_SILENCE_SECONDS = 60.0
_FIRST_SILENCE_SECONDS = 3600.0  # until a batch's length is known


class _Pace:
    """How long a batch takes, from the times at which a count of batches rises."""

    def __init__(self, count: int, *, rises_needed: int) -> None:
        self._count, self._rises_needed = count, rises_needed
        self._last_rise, self._seconds = inf, 0.0

    @property
    def seconds(self) -> float | None:
        return None if self._rises_needed else self._seconds

    def note(self, count: int, now: float) -> None:
        if count > self._count:
            # A burst of old batches says little of the usual pace, so the figure falls only slowly.
            self._seconds = max((now - self._last_rise) / (count - self._count), 0.8 * self._seconds)
            self._count, self._last_rise, self._rises_needed = count, now, max(0, self._rises_needed - 1)


class Deadlines:
    """`now` is a monotonic time and `wall` the Unix time, both in seconds."""

    def __init__(self, machine: NetworkState, now: float) -> None:
        self._machine = machine
        self._heard = machine.sensors.heard.copy()
        self._seen = np.where(self._heard > 0, now, -inf)
        self._awake_since = np.full(len(self._heard), now)
        self._active = machine.settings.bounds.high > 0
        self._closing = _Pace(machine.moments.batches, rises_needed=2)
        # While no batch closes, the furthest progress tells the pace. It may start in the middle of a batch.
        self._leading = _Pace(0, rises_needed=3)
        # Nodes back off during an outage, and need time to deliver what they buffered.
        self._not_before = now + (2 * machine.settings.grace if self._heard.any() else 0)
        self._grace = Grace(machine, self._not_before)
        self.due = inf
        """When to look again if no entry arrives."""

    @property
    def silence(self) -> float:
        settings = self._machine.settings
        if settings.silence_seconds is not None:
            return settings.silence_seconds
        by_the_clock = settings.batch_size * (settings.period_seconds or 0)
        batch_seconds = by_the_clock or self._closing.seconds or self._leading.seconds
        return max(_LEAST_SILENCE_SECONDS, 3 * batch_seconds) if batch_seconds else _FIRST_SILENCE_SECONDS

    def look(self, now: float, wall: float) -> list[Command]:
        self.due = inf
        self._note_changes(now)
        return [command for command in (self._close(now, wall), self._review(now)) if command]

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
        self._closing.note(machine.moments.batches, now)
        self._leading.note(int(machine.sensors.declared.max() + 1) // machine.settings.batch_size, now)

    def _close(self, now: float, wall: float) -> Close | None:
        through = max(self._grace.expired(now, wall), self._abandoned(now))
        self.due = min(self.due, self._grace.due)
        return Close(through=through) if through >= self._machine.tally.next_round else None

    def _abandoned(self, now: float) -> int:
        """The end of the next batch, if some sensor has finished it and all the rest have long been unheard.

        Those who have finished may be waiting for the plan, and so give `_review` nothing to judge by.
        Only the next batch closes this way, since a far-off one may be the work of a fast clock.
        """
        machine = self._machine
        if not len(machine.pending):
            return -1
        end = machine.end_of_batch(machine.pending.round_at(0))
        finished = machine.sensors.declared >= end
        if machine.moments.batches and end != machine.end_of_batch(machine.tally.next_round):
            return -1
        if not (machine.live & finished).any():
            return -1
        deadline = self._silent_from().max(where=machine.live & ~finished, initial=-inf)
        if deadline <= now:
            return end
        self.due = min(self.due, deadline)
        return -1

    def _silent_from(self) -> Floats:
        """When each sensor will have been unheard for too long."""
        unheard_since: Floats = np.maximum(self._seen, self._awake_since)
        return np.maximum(unheard_since + self.silence, self._not_before)

    def _review(self, now: float) -> Review | None:
        """A sensor is judged silent only beside others that were heard well after it."""
        machine, silence = self._machine, self.silence
        behind = self._active & ~machine.sensors.silent & (self._seen < self._seen.max() - silence / 2)
        deadline = self._silent_from()
        self.due = min(self.due, deadline.min(where=behind & (deadline > now), initial=inf))
        silent = np.flatnonzero(behind & (deadline <= now)).tolist()
        if silent or (machine.sensors.silent != machine.planned_silent).any():
            return Review(silent=silent, heard_by=int(self._heard.max()))
        return None
