"""Networks as the API sees them: making, reading, changing and deleting their records."""

import secrets
import time
from dataclasses import dataclass
from typing import Any, get_args

import orjson
from pydantic import ValidationError

from covnet.network.commands import Command, Reconfigure
from covnet.network.entries import Position, position
from covnet.network.reports import PlanReply, Status
from covnet.network.settings import Settings
from covnet.store import keys
from covnet.store.connection import Connection
from covnet.store.errors import NoSuchNetwork, SettingsChanged, Unreadable
from covnet.store.keys import key, named_keys
from covnet.store.registry import Registry
from covnet.store.snapshots import read_snapshot

FORMAT = 2
"""The version of a network's hash, and of the commands and side streams that go with it.

Earlier versions are read too. A record is marked with this one when it is claimed or its settings change,
so that an older covnet refuses it instead of misreading what this one writes.
"""

_CREATE = f"""#!lua
if redis.call('EXISTS', keys.network) == 1 then return 0 end
redis.call('HSET', keys.network, unpack(fields))
redis.call('PUBLISH', '{keys.CHANNEL}', 'network ' .. name)
return 1
"""

_DELETE = f"""#!lua flags=allow-oom
local existed = redis.call('EXISTS', keys.network)
redis.call('UNLINK', unpack(KEYS))
redis.call('PUBLISH', '{keys.CHANNEL}', 'network ' .. name)
return existed
"""

_ADD_COMMAND = f"""#!lua flags=allow-oom
local stored = redis.call('HMGET', keys.network, 'id', 'settings_version', 'secret')
local stored_id, stored_version, secret = unpack(stored)
if stored_id ~= id or (settings and tonumber(stored_version) ~= version) then return false end
local entry_id = redis.call('XADD', keys.readings, '*', 'command', command, 'secret', secret)
if settings then
  redis.call('HSET', keys.network, 'settings', settings, 'settings_version', version + 1, 'format', {FORMAT})
end
return entry_id
"""

_LAST_ENTRY_ID = """#!lua flags=no-writes
if redis.call('EXISTS', keys.readings) == 0 then return '0-0' end
local info = redis.call('XINFO', 'STREAM', keys.readings)
for i = 1, #info, 2 do
  if info[i] == 'last-generated-id' then return info[i + 1] end
end
"""

_FIELDS = (
    *("id", "settings_version", "plan_version", "plan_time", "status", "position", "entries"),
    *("posted", "taken", "reported", "coordinator", "error", *get_args(keys.Snapshot)),
)


@dataclass(frozen=True)
class Record:
    """A network's status and counters, read from its hash at one instant."""

    name: str
    id: str
    settings_version: int
    plan_version: int
    plan_time: float
    status: Status
    position: Position
    """The last stream entry that `status` reflects."""
    entries: int
    backlog: int
    """Readings that the API has stored and the coordinator has yet to read."""
    reported: int
    """How many batches have their report in the history."""
    coordinator: str | None
    error: str | None
    stamps: dict[str, int]
    """How recent each snapshot is, or -1 where there is none.

    The stamp of `estimate` is a plan version. That of `fitted` counts batches, and those of `checkpoint`
    and `health` count stream entries.
    """


@dataclass(frozen=True)
class Definition:
    """A network's settings, with the id and version that show whether they are still current."""

    name: str
    id: str
    version: int
    settings: Settings


class Networks:
    def __init__(self, redis: Connection) -> None:
        self._redis = redis
        self.registry = Registry(redis)

    async def create(self, name: str, settings: Settings, plan: PlanReply, *, limit: int) -> bool:
        """Make a network, unless it exists.

        The name is registered first, so that a crash cannot leave a network that no coordinator knows of.
        """
        await self.registry.add(name, limit=limit)
        stored = settings.model_dump_json()
        fields: dict[str, Any] = {
            "format": FORMAT,
            "id": plan.network_id,
            "secret": secrets.token_hex(16),
            "first_settings": stored,
            "settings": stored,
            "settings_version": 0,
            "plan": plan.model_dump_json(),
            "plan_version": 0,
            "plan_time": time.time(),
            "status": Status().model_dump_json(),
            "position": "0-0",
        }
        pairs = [word for pair in fields.items() for word in pair]
        created = await self._redis.commit(_CREATE, named_keys(name, "network"), name=name, fields=pairs)
        await self.registry.add(name)  # a delete that ran meanwhile may have taken the name out
        return bool(created)

    async def delete(self, name: str) -> None:
        existed = await self._redis.commit(_DELETE, keys.all_keys(name), name=name)
        await self.registry.remove(name)
        if await self._redis.call("EXISTS", key(name, "network")):  # made anew meanwhile
            await self.registry.add(name)
        if not existed:
            raise NoSuchNetwork(name)

    async def record(self, name: str) -> Record:
        found = dict(zip(_FIELDS, await self._fields(name, *_FIELDS), strict=True))
        try:
            return Record(
                name=name,
                id=found["id"].decode(),
                settings_version=int(found["settings_version"]),
                plan_version=int(found["plan_version"]),
                plan_time=float(found["plan_time"]),
                status=Status.model_validate_json(found["status"]),
                position=position(found["position"]),
                entries=int(found["entries"] or 0),
                backlog=max(0, int(found["posted"] or 0) - int(found["taken"] or 0)),
                reported=int(found["reported"] or 0),
                coordinator=found["coordinator"] and found["coordinator"].decode(),
                error=found["error"] and found["error"].decode(),
                stamps={view: int(found[view] or -1) for view in get_args(keys.Snapshot)},
            )
        except (ValueError, TypeError, AttributeError) as error:
            raise _damaged(name) from error

    async def definition(self, name: str) -> Definition:
        network_id, version, stored = await self._fields(name, "id", "settings_version", "settings")
        try:
            return Definition(name, network_id.decode(), int(version), Settings.model_validate_json(stored))
        except (ValidationError, TypeError, AttributeError) as error:
            raise _damaged(name) from error

    async def plan(self, name: str) -> tuple[str, int, bytes]:
        """The network's id, the plan's version, and the plan as JSON."""
        network_id, version, plan = await self._fields(name, "id", "plan_version", "plan")
        return network_id.decode(), int(version), plan

    async def tail(self, name: str) -> Position:
        """The position of the last entry that the stream was given, even if that is gone."""
        return position(await self._redis.run(_LAST_ENTRY_ID, named_keys(name, "readings")))

    async def command(self, network: Definition, command: Command) -> Position:
        """Add a command to the stream. `Reconfigure` fails if `network` is no longer current."""
        at = await self._redis.commit(
            _ADD_COMMAND,
            named_keys(network.name, "network", "readings"),
            id=network.id,
            version=network.version,
            command=command.model_dump_json(),
            settings=command.settings.model_dump_json() if isinstance(command, Reconfigure) else None,
        )
        if at is None:
            raise SettingsChanged(network.name)
        return position(at)

    async def unread_entries(self, record: Record) -> int:
        length: int = await self._redis.call("XLEN", key(record.name, "readings"))
        return max(0, length - record.entries + max(0, record.stamps["checkpoint"]))

    async def view(self, name: str, view: keys.Snapshot) -> bytes | None:
        return await read_snapshot(self._redis, name, view)

    async def side_stream(self, name: str, part: keys.SideStream) -> list[Any]:
        entries = await self._redis.call("XRANGE", key(name, part), "-", "+")
        return [orjson.loads(fields[1]) for _, fields in entries]

    async def _fields(self, name: str, *fields: str) -> list[Any]:
        stored_format, *found = await self._redis.call("HMGET", key(name, "network"), "format", *fields)
        check_format(name, stored_format)
        return list(found)


def check_format(name: str, stored: bytes | None) -> None:
    if stored is None:
        raise NoSuchNetwork(name)
    if not (stored.isdigit() and 1 <= int(stored) <= FORMAT):
        found = stored.decode(errors="replace")
        raise Unreadable(f"network {name} is stored in format {found}, not {FORMAT}; upgrade covnet")


def _damaged(name: str) -> Unreadable:
    return Unreadable(f"the record of network {name} is damaged; restore a backup, or delete the network")
