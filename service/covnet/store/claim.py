"""A coordinator's claim on one network, through which it reads the stream and writes its results.

Claiming stores a new random fencing token in the network's hash. Every write first checks that token, in
the same script, so a coordinator that was replaced while it was paused can write nothing.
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
from covnet.network.reports import PlanReply, Status
from covnet.store import keys, snapshots
from covnet.store.connection import Connection
from covnet.store.errors import Fenced, Unreadable
from covnet.store.keys import key, named_keys
from covnet.store.networks import FORMAT, check_format

_BLOCK_SECONDS = 60
_READ_BYTES, _ENTRY_BYTES = 2 * 2**20, 50
_FEW_ENTRIES, _MOST_ENTRIES = 16, 4000

_CLAIM = """#!lua flags=allow-oom
local found = redis.call('HMGET', keys.network, 'format', 'id', 'secret', 'first_settings', 'checkpoint')
local stored_format = tonumber(found[1] or '')
if stored_format and 1 <= stored_format and stored_format <= format then
  redis.call('HSET', keys.network, 'format', format, 'fence', fence, 'coordinator', coordinator)
  redis.call('HSET', keys.network, 'staging_save', 0, 'view_staging_save', 0)
end
return found
"""


def _fenced(body: str) -> str:
    """A script that runs only while `fence` is the network's fencing token. It may call `notify(topic)`."""
    check = "if redis.call('HGET', keys.network, 'fence') ~= fence then return false end"
    notify = f"local function notify(topic) redis.call('PUBLISH', '{keys.CHANNEL}', topic .. ' ' .. name) end"
    return f"#!lua flags=allow-oom\n{check}\n{notify}\n{body}"


# Returns -1 if the stream has entries after `position`, and else the number that were ever added to it.
_PUBLISH = _fenced(f"""
redis.call('HSET', keys.network, unpack(fields))
redis.call('HDEL', keys.network, 'error')
for stream, reports in pairs({{late = late, invalid = invalid, history = history}}) do
  for _, report in ipairs(reports) do
    redis.call('XADD', keys[stream], 'MAXLEN', {limits.SIDE_STREAM_LENGTH}, '*', 'json', report)
  end
end
notify(topic)
if #redis.call('XRANGE', keys.readings, '(' .. position, '+', 'COUNT', 1) > 0 then return -1 end
redis.call('HSET', keys.network, 'taken', redis.call('HGET', keys.network, 'posted') or 0)
if redis.call('EXISTS', keys.readings) == 0 then return 0 end
local info = redis.call('XINFO', 'STREAM', keys.readings)
for i = 1, #info, 2 do
  if info[i] == 'entries-added' then return info[i + 1] end
end
return -1
""")

_ADD_COMMAND = _fenced("""
local secret = redis.call('HGET', keys.network, 'secret')
return redis.call('XADD', keys.readings, '*', 'command', command, 'secret', secret)
""")

# Saves are numbered, since a write from a cancelled save may reach Redis after the next save has begun.
_UNLESS_SUPERSEDED = """
if save < tonumber(redis.call('HGET', keys.network, staging .. '_save')) then return 0 end
redis.call('HSET', keys.network, staging .. '_save', save)
"""

_STAGE_CHUNK = _fenced(f"""{_UNLESS_SUPERSEDED}
if number == 0 then redis.call('UNLINK', keys[staging]) end
return redis.call('HSET', keys[staging], number, chunk)
""")

_INSTALL_SNAPSHOT = _fenced(f"""{_UNLESS_SUPERSEDED}
redis.call('HSET', keys[staging], unpack(header))
redis.call('RENAME', keys[staging], keys[kind])
redis.call('HSET', keys.network, kind, stamp)
if keep_from then redis.call('XTRIM', keys.readings, 'MINID', keep_from) end
notify('state')
return 1
""")

_REPORT_FAILURE = _fenced("redis.call('HSET', keys.network, 'error', reason); notify('state'); return 1")


@dataclass(frozen=True)
class Publication:
    """What the coordinator stores for the API to read, as of the stream entry at `position`."""

    position: Position
    entries: int
    taken: int
    horizon: int | None
    """Readings for later rounds should be refused for now."""
    status: Status
    plan: PlanReply | None
    """None unless the plan has changed."""
    late: Sequence[BaseModel]
    invalid: Sequence[BaseModel]
    history: Sequence[BaseModel]
    reported: int
    """How many batches have their report in the history. The last report may come after its plan."""


class Claim:
    def __init__(self, redis: Connection, name: str, fence: str, found: list[Any]) -> None:
        self._redis, self._fence = redis, fence
        self._failovers = redis.failovers
        self._staging = {"staging": asyncio.Lock(), "view_staging": asyncio.Lock()}
        self._saves = itertools.count()
        self.name = name
        self.network_id: str = found[0].decode()
        self.secret: bytes = found[1]
        self.first_settings: bytes = found[2]
        self._has_checkpoint = found[3] is not None
        self._read_count = _FEW_ENTRIES
        self.bytes_read = 0

    @classmethod
    async def take(cls, redis: Connection, name: str, coordinator: str) -> Self:
        fence = secrets.token_hex(16)
        stored_format, *found = await redis.run(
            _CLAIM, named_keys(name, "network"), format=FORMAT, fence=fence, coordinator=coordinator
        )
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
        count = self._read_count
        reply = await self._redis.wait(
            *("XREAD", "COUNT", count, "BLOCK", _BLOCK_SECONDS * 1000),
            *("STREAMS", key(self.name, "readings"), entry_id(after)),
            seconds=_BLOCK_SECONDS,
        )
        entries = self._note_size(reply[0][1] if reply else [])
        return entries, len(entries) == count

    async def reread(self, after: Position, through: Position) -> list[Entry]:
        span = key(self.name, "readings"), f"({entry_id(after)}", entry_id(through)
        return self._note_size(await self._redis.call("XRANGE", *span, "COUNT", self._read_count))

    def _note_size(self, entries: list[Entry]) -> list[Entry]:
        """Choose how many entries to read next from the size of these, since entries vary greatly in size."""
        if entries:
            size = sum([_ENTRY_BYTES + max(len(fields[1]), len(fields[-1])) for _, fields in entries])
            self.bytes_read += size
            fitting = _READ_BYTES * len(entries) // size
            self._read_count = max(1, min(fitting, _MOST_ENTRIES, 4 * len(entries) + _FEW_ENTRIES))
        return entries

    async def publish(self, shown: Publication) -> int | None:
        """Store all of a publication at once.

        If no entry is left to read, return how many were ever added to the stream. The caller compares that
        with how many it has read, to detect lost entries.
        """
        fields: list[Any] = [
            *("position", entry_id(shown.position), "entries", shown.entries, "taken", shown.taken),
            *("horizon", "" if shown.horizon is None else shown.horizon),
            *("status", shown.status.model_dump_json(), "reported", shown.reported),
        ]
        if plan := shown.plan:
            fields += ["plan", plan.model_dump_json(), "plan_version", plan.version, "plan_time", time.time()]
        added: int = await self._write(
            _PUBLISH,
            ["readings", "late", "invalid", "history"],
            topic="plan" if plan else "state",
            position=entry_id(shown.position),
            fields=fields,
            late=[report.model_dump_json() for report in shown.late],
            invalid=[report.model_dump_json() for report in shown.invalid],
            history=[report.model_dump_json() for report in shown.history],
        )
        return None if added < 0 else added

    async def record(self, command: Command) -> Position:
        return position(await self._write(_ADD_COMMAND, ["readings"], command=command.model_dump_json()))

    async def save(
        self, kind: keys.Snapshot, data: memoryview, stamp: int, *, trim_through: Position | None = None
    ) -> None:
        """Replace a snapshot: the old one stays until the new one is whole."""
        header = await asyncio.to_thread(snapshots.header, data)
        keep_from = entry_id((trim_through[0], trim_through[1] + 1)) if trim_through else None
        # Views are staged apart, so that a reader does not wait behind a checkpoint of a gigabyte.
        staging: keys.Part = "staging" if kind == "checkpoint" else "view_staging"
        async with self._staging[staging]:
            save = {"staging": staging, "save": next(self._saves)}
            for number, chunk in snapshots.chunks(data):
                await self._write(_STAGE_CHUNK, [staging], **save, number=number, chunk=chunk)
            details = {"kind": kind, "stamp": stamp, "header": header, "keep_from": keep_from}
            await self._write(_INSTALL_SNAPSHOT, [staging, kind, "readings"], **save, **details)

    async def report_failure(self, reason: str) -> None:
        await self._write(_REPORT_FAILURE, [], reason=reason)

    async def _write(self, script: str, parts: list[keys.Part], /, **arguments: Any) -> Any:
        if self._redis.failovers != self._failovers:  # the new primary may lack entries that were read
            raise Fenced(f"network {self.name} must be claimed again, since Redis has a new primary")
        used = named_keys(self.name, "network", *parts)
        reply = await self._redis.run(script, used, fence=self._fence, name=self.name, **arguments)
        if reply is None:
            raise Fenced(f"network {self.name} was deleted, or another coordinator has claimed it")
        return reply
