"""Which sensors have gone unheard for so long that they are taken for dead."""

from math import inf

import numpy as np

from covnet.network.batch import Floats
from covnet.network.commands import Review
from covnet.network.progress import SensorProgress
from covnet.network.settings import Settings

_LEAST_SECONDS = 60.0
_GAPS_ALLOWED = 3  # of the gaps that a device with its own timer has shown between its readings
_FIRST_SECONDS = 3600.0  # until it is known how long a batch takes


class _BatchDuration:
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


class Silence:
    """A timer for each sensor. Times are monotonic seconds, and none runs out before `not_before`."""

    def __init__(self, progress: SensorProgress, batches: int, now: float, not_before: float) -> None:
        self._progress, self._started, self._not_before = progress, now, not_before
        self._times_heard, self._active = np.zeros(0, np.int64), np.zeros(0, bool)
        self._heard_at, self._awake_since, self._holds, self._gaps = np.zeros((4, 0))
        self._closing = _BatchDuration(batches, rises_needed=2)
        # While no batch closes, the furthest progress tells the pace. It may start in the middle of a batch.
        self._leading = _BatchDuration(0, rises_needed=3)
        self.seconds = _FIRST_SECONDS
        """How long a sensor may go unheard."""

    @property
    def allowed(self) -> Floats:
        """How long each sensor may go unheard: longer if it reports on change, or keeps a slow timer."""
        return np.maximum(self.seconds, np.maximum(self._holds, _GAPS_ALLOWED * self._gaps))

    @property
    def deadlines(self) -> Floats:
        """When each sensor will have been unheard for too long."""
        unheard_since: Floats = np.maximum(self._heard_at, self._awake_since)
        return np.maximum(unheard_since + self.allowed, self._not_before)

    def last_heard(self, now: float, wall: float) -> Floats:
        """When each sensor was last heard, in Unix seconds; 0 for never.

        Redis's clock tells, unless the timer knows of a much later time because that clock has stepped back.
        """
        by_redis, by_timer = self._progress.heard / 1000, np.zeros(len(self._progress.heard))
        by_timer[: len(self._heard_at)] = np.where(
            self._heard_at > self._started, wall - now + self._heard_at, 0
        )
        return np.where(by_timer > by_redis + _LEAST_SECONDS / 2, by_timer, by_redis)

    def note(self, settings: Settings, batches: int, now: float) -> None:
        """Restart the timers of the sensors that were heard, added or brought back since the last call."""
        if added := len(settings.sensors) - len(self._times_heard):
            self._times_heard, self._active = (
                np.pad(self._times_heard, (0, added)),
                np.pad(self._active, (0, added)),
            )
            self._heard_at = np.pad(self._heard_at, (0, added), constant_values=-inf)
            self._awake_since, self._gaps = np.pad([self._awake_since, self._gaps], ((0, 0), (0, added)))
        active = settings.bounds.high > 0
        self._awake_since[active & ~self._active] = now
        self._active, self._holds = active, settings.holds
        if (spoke := self._progress.times_heard != self._times_heard).any():
            if now - self._heard_at.max(initial=-inf) > self.seconds:
                self._awake_since[:] = now  # the whole network was off, which is no sensor's fault
            if settings.policy == "listen" and settings.silence_seconds is None:
                known = spoke & np.isfinite(self._heard_at)
                self._gaps[known] = np.maximum(now - self._heard_at[known], 0.8 * self._gaps[known])
            self._heard_at[spoke], self._times_heard = now, self._progress.times_heard.copy()
        self._closing.note(batches, now)
        self._leading.note(int(self._progress.declared.max(initial=-1) + 1) // settings.batch_size, now)
        by_the_clock = settings.batch_size * (settings.period_seconds or 0)
        batch = by_the_clock or self._closing.seconds or self._leading.seconds
        default = max(_LEAST_SECONDS, 3 * batch) if batch else _FIRST_SECONDS
        self.seconds = settings.silence_seconds or default

    def review(self, now: float) -> tuple[Review | None, float]:
        """The command that updates who is silent, if one is needed, and the time at which to ask again.

        A sensor is judged silent only if others were heard well after it.
        """
        progress, deadlines = self._progress, self.deadlines
        behind = (
            self._active
            & ~progress.silent
            & (self._heard_at < self._heard_at.max(initial=-inf) - self.seconds / 2)
        )
        due = deadlines.min(where=behind & (deadlines > now), initial=inf)
        silent = np.flatnonzero(behind & (deadlines <= now)).tolist()
        if silent or (progress.silent != progress.planned_silent).any():
            return Review(silent=silent, heard_by=int(progress.heard.max())), due
        return None, due
