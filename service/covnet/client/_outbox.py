"""Queues a node's unsent readings and progress, and splits them into uploads."""

import uuid
from collections import deque
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from covnet.client._models import NodeReading

if TYPE_CHECKING:
    from covnet.client._spool import Spool

_UPLOAD_READINGS = 2000  # small enough for a slow link to carry within a time-out


@dataclass(frozen=True)
class PendingUpload:
    """One request. It is fixed once made, so a resend has the same key and the same body."""

    readings: tuple[NodeReading, ...]
    progress: int | None
    sensors: tuple[str, ...]  # the sensors that `progress` applies to
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `Client.observe`."""
        columns = dict(zip(NodeReading._fields, zip(*self.readings, strict=True), strict=False))
        # Progress names each sensor, since a bare number would apply to other nodes' sensors too.
        progress = (
            None if self.progress is None or not self.sensors else dict.fromkeys(self.sensors, self.progress)
        )
        return columns | {"progress": progress, "idempotency_key": self.key}


class Outbox:
    """Holds at most `capacity` readings, the upload under way included, and drops the oldest.

    While it has a `spool`, every reading that it holds is in the spool too.
    """

    def __init__(self, capacity: int) -> None:
        self.upload: PendingUpload | None = None
        self.finished: int | None = None  # the last round sampled
        self.declared: int | None = None  # the last progress that the service has acknowledged
        self.spool: Spool | None = None
        self.sent = self.dropped = self.refused = 0
        self._capacity = capacity
        self._queue: deque[NodeReading] = deque()
        # The first `_suspects` readings of the queue were in a refused upload. They are sent again in
        # groups of `_probe`, to find the one that caused the refusal.
        self._suspects = 0
        self._probe = 1

    def __len__(self) -> int:
        return len(self._queue) + (len(self.upload.readings) if self.upload else 0)

    def add(self, round: int, readings: Sequence[NodeReading]) -> None:
        """Queue a round's readings, and mark the round as finished."""
        if self.spool:
            self.spool.add(readings)
        self._queue.extend(readings)
        self.finished = round
        self._drop([self._queue.popleft() for _ in range(len(self) - self._capacity)])

    def restore(self, spool: "Spool", readings: Sequence[NodeReading]) -> None:
        """Queue what an earlier run left in the spool, and keep the spool up to date from now on."""
        self.spool = spool
        self._queue.extend(readings)
        self._drop([self._queue.popleft() for _ in range(len(self) - self._capacity)])

    def discard(self, sensors: Container[str]) -> None:
        """Drop the queued readings of sensors that the network does not have."""
        self._drop([reading for reading in self._queue if reading.sensor in sensors])
        self._queue = deque(reading for reading in self._queue if reading.sensor not in sensors)

    def forget_rounds(self) -> None:
        """Drop everything, because the network now numbers its rounds differently."""
        self._drop([*(self.upload.readings if self.upload else ()), *self._queue])
        self._queue.clear()
        self.upload = self.finished = None

    def skip_progress(self) -> None:
        """Mark the progress as declared without sending it. A node with no active sensor does this."""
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

    def next_upload(self, sensors: Sequence[str]) -> PendingUpload:
        """The upload under way, or else a new one, with progress for `sensors`."""
        if self.upload is None:
            self._suspects = min(self._suspects, len(self._queue))
            # An upload takes at most half of the buffer, so that newer readings fit while it is stuck.
            room = min(_UPLOAD_READINGS, max(self._capacity // 2, 1), len(self._queue))
            count = min(self._probe, self._suspects) or room
            readings = tuple(self._queue.popleft() for _ in range(count))
            # Suspects are sent without progress, so that a refusal can only be due to a reading.
            progress = None if self._suspects else self._progress()
            self.upload = PendingUpload(readings, progress, tuple(sensors))
        return self.upload

    def acknowledge(self, upload: PendingUpload, left_out: int) -> None:
        """Record that the service has stored the upload, apart from the readings that it left out."""
        self.sent += len(upload.readings) - left_out
        self.refused += left_out
        self._probe *= 2 if self._suspects else 1
        self._settle(upload)

    def refuse(self, upload: PendingUpload) -> bool:
        """Record that the service refused the upload's content. Return whether it was given up.

        The service refuses a request as a whole. So the upload is halved and sent again, until a single
        reading is refused, and only that reading is given up.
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

    def _drop(self, readings: Sequence[NodeReading]) -> None:
        self.dropped += len(readings)
        if self.spool:
            self.spool.remove(readings)

    def _settle(self, upload: PendingUpload) -> None:
        if self.spool:
            self.spool.remove(upload.readings)
        self.upload = None
        self._suspects = max(self._suspects - len(upload.readings), 0)
        if upload.progress is not None:
            self.declared = upload.progress

    def _progress(self) -> int | None:
        """The last round of which nothing is left in the queue."""
        if self.finished is None:
            return None
        # The whole queue is searched, because a clock that was set back leaves it out of order.
        waiting = min((reading.round for reading in self._queue), default=self.finished + 1)
        return min(self.finished, waiting - 1) if waiting else None
