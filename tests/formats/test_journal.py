"""A bridge's journal in format 1 opens, with the readings that it had yet to send."""

import sqlite3
import zlib
from contextlib import closing

from covnet.bridge.journal import Journal
from covnet.bridge.payloads import DeviceReading

FORMAT_1 = f"""
    PRAGMA user_version = 1;
    CREATE TABLE uploads (number INTEGER PRIMARY KEY AUTOINCREMENT, key, count, readings);
    CREATE TABLE packets (id INTEGER PRIMARY KEY, serial, checksum);
    CREATE TABLE latest (sensor TEXT PRIMARY KEY, value, time, round);
    CREATE TABLE filters (filter TEXT PRIMARY KEY);
    INSERT INTO uploads VALUES (3, 'c0ffee', 1, CAST('[["hall",21.5,1800000000.0,null,null]]' AS BLOB));
    INSERT INTO packets VALUES (7, 40, {zlib.crc32(b"21.5")});
    INSERT INTO latest VALUES ('hall', 21.5, 1800000000.0, NULL);
    INSERT INTO filters VALUES ('zigbee2mqtt/#');
"""


def test_a_journal_in_format_1_is_read(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "journal")) as written:
        written.executescript(FORMAT_1)
    with closing(Journal(path)) as journal:
        assert journal.oldest() == (3, "c0ffee", [["hall", 21.5, 1.8e9, None, None]])
        assert journal.is_resent(7, True, b"21.5")
        journal.add(DeviceReading("hall", 21.5, 1.8e9, None, None), 0, is_replay=False, repeats_cache=False)
        assert (journal.waiting, journal.uncommitted) == (1, [])
        assert journal.former_filters(["tele/#"]) == ["zigbee2mqtt/#"]
