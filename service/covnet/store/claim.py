"""A coordinator's hold on one network: all that it reads and writes there.

Claiming stores a fresh random fence in the network's hash, and every write first compares it, in the
same script. So a coordinator that was replaced while it slept can write nothing.
"""

import asyncio
import itertools
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from pydantic import BaseModel

from covnet import limits
from covnet.network.commands import Command
from covnet.network.entries import Entry, Position, entry_id, position
from covnet.network.reports import Plan, Status
from covnet.store import keys, snapshots
from covnet.store.connection import Connection, Script
from covnet.store.errors import Fenced, Unreadable
from covnet.store.keys import key
from covnet.store.networks import FORMAT, check_format

_BLOCK_SECONDS = 60
_READ_BYTES, _ENTRY_BYTES = 2 * 2**20, 50
_FEW_ENTRIES, _MOST_ENTRIES = 16, 4000

_CLAIM = Script(
    """
local found = redis.call('HMGET', KEYS[1], 'format', 'id', 'secret', 'first_settings', 'checkpoint')
if found[1] == ARGV[1] then
  redis.call('HSET', KEYS[1], 'fence', ARGV[2], 'coordinator', ARGV[3], 'save', 0)
end
return found
""",
    flags="allow-oom",
)


def _fenced(source: str) -> Script:
    """A script given the network's hash as KEYS[1], and the fence, channel and name as ARGV[1..3]."""
    return Script(
        "if redis.call('HGET', KEYS[1], 'fence') ~= ARGV[1] then return false end\n"
        "local function nudge(topic) redis.call('PUBLISH', ARGV[2], topic .. ' ' .. ARGV[3]) end\n" + source,
        flags="allow-oom",
    )


_PUBLISH = _fenced(f"""
local topic, after, last = ARGV[4], '(' .. ARGV[5], 6 + ARGV[6]
redis.call('HSET', KEYS[1], unpack(ARGV, 7, last))
redis.call('HDEL', KEYS[1], 'error')
for i = last + 1, #ARGV, 2 do
  redis.call('XADD', KEYS[2 + ARGV[i]], 'MAXLEN', {limits.SIDE_STREAM_LENGTH}, '*', 'json', ARGV[i + 1])
end
nudge(topic)
if #redis.call('XRANGE', KEYS[2], after, '+', 'COUNT', 1) > 0 then return -1 end
redis.call('HSET', KEYS[1], 'taken', redis.call('HGET', KEYS[1], 'posted') or 0)
if redis.call('EXISTS', KEYS[2]) == 0 then return 0 end
local info = redis.call('XINFO', 'STREAM', KEYS[2])
for i = 1, #info, 2 do
  if info[i] == 'entries-added' then return info[i + 1] end
end
return -1
""")

_RECORD = _fenced("""
return redis.call('XADD', KEYS[2], '*', 'command', ARGV[4], 'secret', redis.call('HGET', KEYS[1], 'secret'))
""")

# Saves are numbered, since a write of one that was cancelled may reach Redis after the next has begun.
_LATEST_SAVE = """
if tonumber(ARGV[4]) < tonumber(redis.call('HGET', KEYS[1], 'save')) then return 0 end
redis.call('HSET', KEYS[1], 'save', ARGV[4])
"""

_STAGE = _fenced(f"""{_LATEST_SAVE}
if ARGV[5] == '0' then redis.call('UNLINK', KEYS[2]) end
return redis.call('HSET', KEYS[2], ARGV[5], ARGV[6])
""")

_INSTALL = _fenced(f"""{_LATEST_SAVE}
redis.call('HSET', KEYS[2], unpack(ARGV, 8))
redis.call('RENAME', KEYS[2], KEYS[3])
redis.call('HSET', KEYS[1], ARGV[5], ARGV[6])
if ARGV[7] ~= '' then redis.call('XTRIM', KEYS[4], 'MINID', ARGV[7]) end
nudge('state')
return 1
""")

_FAIL = _fenced("redis.call('HSET', KEYS[1], 'error', ARGV[4]); nudge('state'); return 1")


@dataclass(frozen=True)
class Publication:
    """What the coordinator shows of a network after the entry at `position`."""

    position: Position
    entries: int
    taken: int
    horizon: int | None
    """Readings for later rounds should be refused for now."""
    status: Status
    plan: Plan | None
    """Only when it has changed."""
    late: Sequence[BaseModel]
    invalid: Sequence[BaseModel]
    history: Sequence[BaseModel]
    reported: int
    """The batches that the history has reached: all, or all but the last."""


class Claim:
    def __init__(self, redis: Connection, name: str, fence: str, found: list[Any]) -> None:
        self._redis, self._fence = redis, fence
        self._staging, self._saves = asyncio.Lock(), itertools.count()
        self.name = name
        self.network_id: str = found[0].decode()
        self.secret: bytes = found[1]
        self.first_settings: bytes = found[2]
        self._has_checkpoint = found[3] is not None
        self._count = _FEW_ENTRIES
        self.bytes_read = 0

    @classmethod
    async def take(cls, redis: Connection, name: str, coordinator: str) -> Self:
        fence = secrets.token_hex(16)
        stored_format, *found = await redis.run(_CLAIM, [key(name, "network")], FORMAT, fence, coordinator)
        check_format(name, stored_format)
        return cls(redis, name, fence, found)

    async def checkpoint(self) -> bytes | None:
        found = await snapshots.read_snapshot(self._redis, self.name, "checkpoint")
        if found is None and self._has_checkpoint:
            stored = key(self.name, "checkpoint")
            raise Unreadable(f"{stored} is gone; restore it from a backup, or delete the network")
        return found

    async def read(self, after: Position) -> tuple[list[Entry], bool]:
        """The next entries, as soon as there are any, and whether more may be waiting."""
        count = self._count
        reply = await self._redis.wait(
            *("XREAD", "COUNT", count, "BLOCK", _BLOCK_SECONDS * 1000),
            *("STREAMS", key(self.name, "readings"), entry_id(after)),
            seconds=_BLOCK_SECONDS,
        )
        entries = self._measured(reply[0][1] if reply else [])
        return entries, len(entries) == count

    async def reread(self, after: Position, through: Position) -> list[Entry]:
        span = key(self.name, "readings"), f"({entry_id(after)}", entry_id(through)
        return self._measured(await self._redis.call("XRANGE", *span, "COUNT", self._count))

    def _measured(self, entries: list[Entry]) -> list[Entry]:
        """Size the next read by this one, since an entry may hold one reading or very many."""
        if entries:
            size = sum([_ENTRY_BYTES + max(len(fields[1]), len(fields[-1])) for _, fields in entries])
            self.bytes_read += size
            fitting = _READ_BYTES * len(entries) // size
            self._count = max(1, min(fitting, _MOST_ENTRIES, 4 * len(entries) + _FEW_ENTRIES))
        return entries

    async def publish(self, shown: Publication) -> int | None:
        """Store all of a publication at once.

        If no entry is left to read, returns how many the stream was ever given, so that a loss shows.
        """
        fields: list[Any] = [
            *("position", entry_id(shown.position), "entries", shown.entries, "taken", shown.taken),
            *("horizon", "" if shown.horizon is None else shown.horizon),
            *("status", shown.status.model_dump_json(), "reported", shown.reported),
        ]
        if plan := shown.plan:
            fields += ["plan", plan.model_dump_json(), "plan_version", plan.version, "plan_time", time.time()]
        side: list[Any] = []
        for number, reports in enumerate((shown.late, shown.invalid, shown.history), start=1):
            side += [item for report in reports for item in (number, report.model_dump_json())]
        added: int = await self._write(
            _PUBLISH,
            ["readings", "late", "invalid", "history"],
            *("plan" if plan else "state", entry_id(shown.position), len(fields)),
            *fields,
            *side,
        )
        return None if added < 0 else added

    async def record(self, command: Command) -> Position:
        return position(await self._write(_RECORD, ["readings"], command.model_dump_json()))

    async def save(
        self, kind: keys.Snapshot, data: memoryview, stamp: int, *, trim_through: Position | None = None
    ) -> None:
        """Replace a snapshot: the old one stays until the new one is whole."""
        label = await asyncio.to_thread(snapshots.label, data)
        keep_from = entry_id((trim_through[0], trim_through[1] + 1)) if trim_through else ""
        async with self._staging:
            save = next(self._saves)
            for number, chunk in snapshots.chunks(data):
                await self._write(_STAGE, ["staging"], save, number, chunk)
            await self._write(_INSTALL, ["staging", kind, "readings"], save, kind, stamp, keep_from, *label)

    async def report_failure(self, reason: str) -> None:
        await self._write(_FAIL, [], reason)

    async def _write(self, script: Script, parts: list[keys.Part], *arguments: Any) -> Any:
        where = [key(self.name, "network"), *(key(self.name, part) for part in parts)]
        reply = await self._redis.run(script, where, self._fence, keys.CHANNEL, self.name, *arguments)
        if reply is None:
            raise Fenced(f"network {self.name} was deleted, or another coordinator has claimed it")
        return reply
