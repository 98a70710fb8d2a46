"""What the bridge keeps on disk, so that a restart neither loses a reading nor counts it twice.

A broker sends a message again if it has not seen the acknowledgement, and cannot know whether the first
copy was stored. So readings are written here before they are sent, together with their time of arrival,
the key under which they are sent, and the packet id and checksum of the message that they came in.
"""

import math
import secrets
import sqlite3
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import orjson

from covnet import limits
from covnet.bridge.payloads import DeviceReading
from covnet.bridge.problems import BridgeError

WINDOW = 10_000
"""The most messages that a broker is asked to send ahead of their acknowledgements."""

BURST_SECONDS = 0.5
"""The time within which a Zigbee device has reported all the fields of one measurement."""

_VERSION = 1
_MOST_SENSORS = 4 * limits.MAX_SENSORS  # a flood of new ids must not fill the memory or the disk
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS uploads (number INTEGER PRIMARY KEY AUTOINCREMENT, key, count, readings);
    CREATE TABLE IF NOT EXISTS packets (id INTEGER PRIMARY KEY, serial, checksum);
    CREATE TABLE IF NOT EXISTS latest (sensor TEXT PRIMARY KEY, value, time, round);
    CREATE TABLE IF NOT EXISTS filters (filter TEXT PRIMARY KEY);
    PRAGMA user_version = {_VERSION};
"""

Row = tuple[str, float, float | None, int | None, float | None]
"""The fields of a `DeviceReading` that has a time or a round."""


class JournalEntry(NamedTuple):
    number: int
    key: str
    rows: list[Row]


class Journal:
    """One bridge's SQLite file. What is noted takes effect at once, and reaches the disk with `commit`."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._db = db = sqlite3.connect(path, timeout=0)
        try:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if db.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
                raise BridgeError(f"{path} was written by a later covnet; upgrade this one")
            db.executescript(_SCHEMA)
        except BaseException:
            db.close()
            raise
        self._packets = {row[0]: row for row in db.execute("SELECT * FROM packets")}
        self._latest = {row[0]: row for row in db.execute("SELECT * FROM latest")}
        self._serial: int = max((serial for _, serial, _ in self._packets.values()), default=0)
        self._new_packets: list[tuple[int, int, int]] = []
        self._new_latest: set[str] = set()
        self.uncommitted: list[Row] = []
        self.unchanged: dict[str, tuple[int, float]] = {}
        """The place and time of each uncommitted reading that may yet give way."""
        self.waiting: int = db.execute("SELECT coalesce(sum(count), 0) FROM uploads").fetchone()[0]
        """The number of committed readings that the service has yet to store."""

    def close(self) -> None:
        self._db.close()

    def is_resent(self, packet_id: int, is_marked_duplicate: bool, content: bytes) -> bool:
        """Note a message at QoS 1, and tell whether it has been noted before.

        The broker's mark is not enough, since the first copy may never have arrived. Nor is the packet
        id, which brokers use again.
        """
        checksum = zlib.crc32(content)
        if is_marked_duplicate and (known := self._packets.get(packet_id)):
            _, serial, known_checksum = known
            if known_checksum == checksum and self._serial - serial <= 2 * WINDOW:
                return True
        self._serial += 1
        self._packets[packet_id] = packet = (packet_id, self._serial, checksum)
        self._new_packets.append(packet)
        return False

    def forget_packets(self) -> None:
        """Packet ids mean nothing beyond the broker's session."""
        self._packets.clear()
        self._new_packets.clear()
        with self._db:
            self._db.execute("DELETE FROM packets")

    def add(self, reading: DeviceReading, arrival: float, *, is_replay: bool, repeats_cache: bool) -> None:
        """Note a reading, unless it repeats the sensor's last one.

        Without a time or a round, an equal value is a new reading, except in a replay of the sender's state.

        A Zigbee device reports its fields one by one, and each message repeats cached values of the others.
        Only a round's first reading counts, so an unchanged value gives way to one that follows at once.
        """
        sensor, value, time, round, p = reading
        is_dated = time is not None or round is not None
        known, latest = self._latest.get(sensor), (sensor, value, time, round)
        if known != latest:
            if known or len(self._latest) < _MOST_SENSORS:
                self._latest[sensor] = latest
                self._new_latest.add(sensor)
        elif is_dated or is_replay:
            return
        when = time if is_dated else arrival
        row = (sensor, value, when, round, p)
        if repeats_cache and when is not None:
            index, since = self.unchanged.pop(sensor, (0, -math.inf))
            if not 0 <= when - since < BURST_SECONDS:
                index, since = len(self.uncommitted), when
            if known and known[1] == value:
                self.unchanged[sensor] = index, since
            self.uncommitted[index : index + 1] = [row]
        else:
            self.uncommitted.append(row)

    def commit(self) -> int:
        """Make one entry of all that was noted since the last, and return its number."""
        rows = self.uncommitted
        with self._db as db:
            db.executemany("REPLACE INTO packets VALUES (?, ?, ?)", self._new_packets)
            db.executemany(
                "REPLACE INTO latest VALUES (?, ?, ?, ?)", map(self._latest.__getitem__, self._new_latest)
            )
            entry = (secrets.token_hex(12), len(rows), orjson.dumps(rows))
            number = db.execute("INSERT INTO uploads VALUES (NULL, ?, ?, ?)", entry).lastrowid
        self.waiting += len(rows)
        self.uncommitted, self._new_packets, self._new_latest = [], [], set()
        self.unchanged = {}
        return number or 0

    def oldest(self) -> JournalEntry | None:
        found = self._db.execute(
            "SELECT number, key, readings FROM uploads ORDER BY number LIMIT 1"
        ).fetchone()
        return JournalEntry(found[0], found[1], orjson.loads(found[2])) if found else None

    def remove(self, entry: JournalEntry) -> None:
        with self._db:
            self._db.execute("DELETE FROM uploads WHERE number = ?", [entry.number])
        self.waiting -= len(entry.rows)

    def former_filters(self, current: Iterable[str]) -> list[str]:
        """Note the filters in use, and return the others that the broker's session may still hold."""
        rows = {(text,) for text in current}
        with self._db as db:
            db.executemany("REPLACE INTO filters VALUES (?)", rows)
        return [text for (text,) in set(db.execute("SELECT * FROM filters")) - rows]
