"""Feeding a stream's entries to the state.

Readings are gathered across entries and handed over as one array. They are always handed over before
anything that depends on them, so the state does not depend on how the stream was cut into reads.
"""

from collections.abc import Iterable

import numpy as np

from covnet.network import packed
from covnet.network.commands import Lost
from covnet.network.entries import Entry, Message, Position, decode, excerpt, position, usual_reading
from covnet.network.state import NetworkState

_REQUESTS_REMEMBERED = 8192
_LATEST_TIME = 2**47  # a sender may choose an entry's id, so its time is capped at one that is still a date


class Feed:
    def __init__(self, state: NetworkState, secret: bytes) -> None:
        self.state, self._secret = state, secret
        self.position: Position = (0, 0)
        self.entries = 0
        """Entries read or known to be lost: what Redis's own count of the stream should be."""
        self.taken = 0
        """Readings that came through the API."""
        self.requests: dict[int, None] = {}
        """The latest request ids, oldest first."""
        self._records: list[bytes] = []
        self._ids: list[bytes] = []

    def apply(self, entries: list[Entry]) -> bool:
        """Apply entries in order. True if there was a command among them."""
        index, commanded = self.state.settings.encoded_index, False
        records, ids, room = self._records, self._ids, self.state.room
        for entry_id, fields in entries:
            if record := usual_reading(fields, index):
                records.append(record)
                ids.append(entry_id)
                room -= 1
                if room >= 0:
                    continue
            else:
                try:
                    content = decode(fields, self.state.settings, self._secret)
                except ValueError as error:
                    self.state.tally.accepted += 1
                    self.state.refuse(str(error), excerpt(fields))
                    continue
                if isinstance(content, Message):
                    room -= len(content.readings) // packed.READING.size
                    if not self._gather(content, entry_id) and room >= 0:
                        continue
                else:
                    self._hand_over()
                    self.state.obey(content, _time(entry_id))
                    self.entries += content.entries if isinstance(content, Lost) else 0
                    index, commanded = self.state.settings.encoded_index, True
            self._hand_over()
            self.state.advance(_time(entry_id))
            room = self.state.room
        self._hand_over()
        self.entries += len(entries)
        self.position = position(entries[-1][0]) if entries else self.position
        return commanded

    def remember(self, requests: Iterable[int]) -> None:
        self.requests.update(dict.fromkeys(requests))
        if len(self.requests) >= 2 * _REQUESTS_REMEMBERED:
            self.requests = dict.fromkeys(list(self.requests)[_REQUESTS_REMEMBERED:])

    def _gather(self, message: Message, entry_id: bytes) -> bool:
        """True if a batch may now be complete."""
        self.taken = message.posted or self.taken
        if message.request is not None:
            if message.request in self.requests:
                return False
            self.remember([message.request])
        self._records.append(message.readings)
        self._ids.append(entry_id)
        at = _time(entry_id)
        return sum(self.state.declare(last, sensor, at) for last, sensor in message.progress) > 0

    def _hand_over(self) -> None:
        if joined := b"".join(self._records):
            counts = np.fromiter(map(len, self._records), np.int64) // packed.READING.size
            times = np.fromiter(map(_time, self._ids), np.int64).repeat(counts)
            self.state.take(np.frombuffer(joined, packed.READING_DTYPE), times)
        self._records.clear()
        self._ids.clear()


def _time(entry_id: bytes) -> int:
    milliseconds = int(entry_id[: entry_id.index(b"-")])
    return milliseconds if milliseconds < _LATEST_TIME else _LATEST_TIME
