"""Appending requests' readings to a network's stream.

Requests that arrive while a write is in flight share the next one, and so share its sync to disk.
"""

import asyncio
from typing import NamedTuple

from covnet.network.packed import CheckedEntry
from covnet.store.connection import Connection
from covnet.store.errors import Overloaded, SettingsChanged, StoreError
from covnet.store.keys import named_keys
from covnet.store.networks import Definition

_CHANGED, _BACKLOG, _TOO_FAR = -1, -2, -3
_REQUESTS_PER_WRITE = 256

# The lists have an item for each request. So has `outcomes`: 0 if it was stored, or the code of a refusal.
_APPEND = f"""#!lua
local id, settings_version, plan_version, status, horizon, posted_before, taken, read, trimmed =
  unpack(redis.call('HMGET', keys.network, 'id', 'settings_version', 'plan_version', 'status', 'horizon',
                    'posted', 'taken', 'entries', 'checkpoint'))
local current_definition = id and id .. ':' .. settings_version
local unread_entries = redis.call('XLEN', keys.readings) - (read or 0) + (trimmed or 0)
local outcomes, posted = {{}}, tonumber(posted_before or 0)
horizon = tonumber(horizon or '')
for i, definition in ipairs(definitions) do
  if definition ~= current_definition then outcomes[i] = {_CHANGED}
  elseif math.max(unread_entries, posted - (taken or 0)) >= max_backlog then outcomes[i] = {_BACKLOG}
  elseif horizon and tonumber(furthest_rounds[i]) > horizon then outcomes[i] = {_TOO_FAR}
  else
    posted, unread_entries, outcomes[i] = posted + counts[i], unread_entries + 1, 0
    redis.call('XADD', keys.readings, '*', 'packed', packed[i], 'id', request_ids[i],
               'posted', string.format('%d', posted))
  end
end
if posted > tonumber(posted_before or 0) then
  redis.call('HSET', keys.network, 'posted', string.format('%d', posted))
end
return {{plan_version or 0, string.match(status or '', '"oldest_round":(%d+)') or 0, outcomes}}
"""


class Appended(NamedTuple):
    """What the coordinator had last published when an entry was stored."""

    plan_version: int
    oldest_round: int
    """Readings for earlier rounds will be counted as late."""


class _Request(NamedTuple):
    definition: str
    id: str
    entry: CheckedEntry
    reply: asyncio.Future[tuple[int, Appended]]


class Intake:
    def __init__(self, redis: Connection, *, max_backlog: int) -> None:
        self._redis, self._max_backlog = redis, max_backlog
        self._waiting: dict[str, list[_Request]] = {}
        self._writers: set[asyncio.Task[None]] = set()

    async def append(self, network: Definition, entry: CheckedEntry, request_id: str) -> Appended:
        """Store an entry whole, or raise and store none of it."""
        if network.name not in self._waiting:
            self._waiting[network.name] = []
            writer = asyncio.create_task(self._write(network.name))
            self._writers.add(writer)
            writer.add_done_callback(self._writers.discard)
        stored: asyncio.Future[tuple[int, Appended]] = asyncio.get_running_loop().create_future()
        request = _Request(f"{network.id}:{network.version}", request_id, entry, stored)
        self._waiting[network.name].append(request)
        outcome, appended = await stored
        if outcome == _CHANGED:
            raise SettingsChanged(network.name)
        if outcome == _BACKLOG:
            raise Overloaded(
                f"{self._max_backlog:,} readings are waiting for the coordinator; send this again later, "
                "and check that a coordinator is running"
            )
        if outcome == _TOO_FAR:
            raise Overloaded(
                "the network holds as many readings for open rounds as it may; declare progress or flush "
                "so that batches close, then send this again"
            )
        return appended

    async def _write(self, name: str) -> None:
        waiting = self._waiting[name]
        try:
            while group := waiting[:_REQUESTS_PER_WRITE]:
                plan_version, oldest_round, outcomes = await self._redis.commit(
                    _APPEND,
                    named_keys(name, "network", "readings"),
                    max_backlog=self._max_backlog,
                    definitions=[request.definition for request in group],
                    request_ids=[request.id for request in group],
                    counts=[request.entry.readings for request in group],
                    furthest_rounds=[request.entry.furthest_round for request in group],
                    packed=[request.entry.packed for request in group],
                )
                del waiting[: len(group)]
                appended = Appended(int(plan_version), int(oldest_round))
                for request, outcome in zip(group, outcomes, strict=True):
                    if not request.reply.done():
                        request.reply.set_result((outcome, appended))
        except StoreError as error:
            for request in waiting:
                if not request.reply.done():
                    request.reply.set_exception(error)
        finally:
            for request in self._waiting.pop(name):
                request.reply.cancel()
