"""A node's unsent readings and progress, and the uploads that they are cut into. No I/O."""

import uuid
from collections import deque
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_UPLOAD_READINGS = 2000  # small enough for a slow link to carry within a time-out


class Reading(NamedTuple):
    sensor: str
    round: int
    value: float
    p: float


@dataclass(frozen=True)
class Upload:
    """One request. It is fixed once made, so a resend has the same key and the same body."""

    readings: tuple[Reading, ...]
    progress: int | None
    sensors: tuple[str, ...]  # for whom `progress` speaks
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `Client.observe`."""
        columns = dict(zip(Reading._fields, zip(*self.readings, strict=True), strict=False))
        # By sensor, since a bare number would speak for other nodes' sensors too.
        progress = None if self.progress is None else dict.fromkeys(self.sensors, self.progress)
        return columns | {"progress": progress, "idempotency_key": self.key}


class Outbox:
    """Holds at most `capacity` readings, the upload under way included, and drops the oldest."""

    def __init__(self, capacity: int) -> None:
        self.upload: Upload | None = None
        self.finished: int | None = None  # the last round sampled
        self.declared: int | None = None  # the last progress that the service answered
        self.sent = self.dropped = self.refused = 0
        self._capacity = capacity
        self._queue: deque[Reading] = deque()
        # The first `_suspects` readings of the queue were in a refused upload, and go `_probe` at a time.
        self._suspects = 0
        self._probe = 1

    def __len__(self) -> int:
        return len(self._queue) + (len(self.upload.readings) if self.upload else 0)

    def add(self, round: int, readings: Iterable[Reading]) -> None:
        """Take all of one round's readings."""
        self._queue.extend(readings)
        self.finished = round
        while len(self) > self._capacity:
            self._queue.popleft()
            self.dropped += 1

    def discard(self, sensors: Container[str]) -> None:
        """Drop the queued readings of sensors that the network does not have."""
        kept = deque(reading for reading in self._queue if reading.sensor not in sensors)
        self.dropped += len(self._queue) - len(kept)
        self._queue = kept

    def forget_rounds(self) -> None:
        """Drop everything, as rounds are now numbered in another way."""
        self.dropped += len(self)
        self._queue.clear()
        self.upload = self.finished = None

    def skip_progress(self) -> None:
        """Take the progress as declared, when there is no sensor to declare it for."""
        self.upload = None
        self.declared = self.finished

    def is_due(self, every: int) -> bool:
        """Whether there are readings to send, or a multiple of `every` rounds is newly complete."""
        if self.upload or self._queue:
            return True
        if self.finished is None:
            return False
        # The first round is declared at once, or the first batch could close without this node.
        return self.declared is None or (self.finished + 1) // every != (self.declared + 1) // every

    def next_upload(self, sensors: Sequence[str]) -> Upload:
        """The upload under way, or else a new one, with progress for `sensors`."""
        if self.upload is None:
            self._suspects = min(self._suspects, len(self._queue))
            # At most half the room, so that a stuck upload leaves some for newer readings.
            room = min(_UPLOAD_READINGS, max(self._capacity // 2, 1), len(self._queue))
            count = min(self._probe, self._suspects) or room
            readings = tuple(self._queue.popleft() for _ in range(count))
            # Suspects travel without progress, so that a refusal can only be about them.
            progress = None if self._suspects else self._progress()
            self.upload = Upload(readings, progress, tuple(sensors))
        return self.upload

    def acknowledge(self, upload: Upload) -> None:
        """The service has stored the upload."""
        self.sent += len(upload.readings)
        self._probe *= 2 if self._suspects else 1
        self._settle(upload)

    def refuse(self, upload: Upload) -> bool:
        """The service will never take the upload as it is. Return whether it was given up.

        A request is refused whole, so it is halved until what is at fault stands alone.
        """
        count = len(upload.readings)
        if count + (upload.progress is not None) <= 1:
            self.refused += count
            self._settle(upload)
            return True
        self.upload = None
        self._queue.extendleft(reversed(upload.readings))
        self._suspects = max(self._suspects, count)
        self._probe = max(count // 2, 1)
        return False

    def _settle(self, upload: Upload) -> None:
        self.upload = None
        self._suspects = max(self._suspects - len(upload.readings), 0)
        if upload.progress is not None:
            self.declared = upload.progress

    def _progress(self) -> int | None:
        """The last round of which nothing is left in the queue."""
        if self.finished is None:
            return None
        # Not simply the head's round: a clock that was set back leaves the queue out of order.
        waiting = min((reading.round for reading in self._queue), default=self.finished + 1)
        return min(self.finished, waiting - 1) if waiting else None
