"""A copy on disk of a node's unsent readings and its plan, so that they outlast a reboot."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import orjson

from covnet.client._errors import CovnetError
from covnet.client._models import NodeReading, Plan

log = logging.getLogger("covnet.client")

_APPLICATION_ID = int.from_bytes(b"covs")  # in SQLite's header; it tells a spool from any other database
_VERSION = 1
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {_VERSION};
    CREATE TABLE node (network TEXT, plan BLOB);
    CREATE TABLE readings (sensor TEXT, round INTEGER, value REAL, p REAL);
    CREATE INDEX by_round ON readings (round, sensor);
    COMMIT;
"""


class Spool:
    """An SQLite file that one node holds open. Each change is on the disk when its method returns."""

    def __init__(self, path: str | PathLike[str], network: str) -> None:
        self._path, self._network = Path(path).absolute(), network  # or "" would be a temporary database
        self._is_failing = False

    def open(self) -> tuple[Plan | None, list[NodeReading]]:
        """Take the file, or create it. Return the plan and the readings that it holds, oldest first."""
        try:
            self._db = sqlite3.connect(self._path, timeout=0, check_same_thread=False)
            try:
                return self._load()
            except BaseException:
                self._db.close()
                raise
        except (sqlite3.Error, ValueError, KeyError, TypeError) as error:
            is_taken = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
            cause = "another node is using it" if is_taken else error
            raise CovnetError(
                f"cannot use the spool {self._path}: {cause}. Give each node a file of its own, "
                "in a folder that it can write to"
            ) from error

    def close(self) -> None:
        self._db.close()

    def save_plan(self, plan: Plan) -> None:
        with self._transaction():
            self._write_node(plan.to_dict())

    def add(self, readings: Iterable[NodeReading]) -> None:
        with self._transaction():
            self._db.executemany("INSERT INTO readings VALUES (?, ?, ?, ?)", readings)

    def remove(self, readings: Iterable[NodeReading]) -> None:
        with self._transaction():
            self._db.executemany(
                "DELETE FROM readings WHERE sensor = ? AND round = ? AND value = ? AND p = ?", readings
            )

    def _load(self) -> tuple[Plan | None, list[NodeReading]]:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")  # the lock is held until the process ends
        is_new = not db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not is_new and db.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise ValueError("it is another program's database")
        if db.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
            raise ValueError("a newer covnet wrote it")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        if is_new:
            db.executescript(_SCHEMA)
        network, text = db.execute("SELECT network, plan FROM node").fetchone() or (self._network, b"null")
        if network != self._network:
            raise ValueError(f"it belongs to the network {network!r}")
        plan = orjson.loads(text)
        with db:  # a first write takes the lock, and shows that the file can be written
            self._write_node(plan)
        rows = db.execute("SELECT sensor, round, value, p FROM readings ORDER BY rowid")
        return plan and Plan.from_dict(plan), [NodeReading(*row) for row in rows]

    def _write_node(self, plan: dict[str, Any] | None) -> None:
        self._db.execute(
            "REPLACE INTO node (rowid, network, plan) VALUES (1, ?, ?)", (self._network, orjson.dumps(plan))
        )

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """A full or failing disk must not stop the node, which still has its readings in memory."""
        changes = self._db.total_changes
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            if not self._is_failing:
                log.warning("cannot write the spool %s, so a reboot may lose readings: %s", self._path, error)
            self._is_failing = True
        else:
            self._is_failing &= self._db.total_changes == changes
