"""Appending requests' readings to a network's stream.

Requests that arrive while a write is in flight share the next one, and so share its sync to disk.
"""

import asyncio
from typing import Any

from covnet.network.packed import CheckedEntry
from covnet.store.connection import Connection, Script
from covnet.store.errors import Overloaded, SettingsChanged, StoreError
from covnet.store.keys import key
from covnet.store.networks import Definition

_CHANGED, _BACKLOG, _TOO_FAR = -1, -2, -3
_REQUESTS_A_WRITE = 256

# Each request is five arguments: its definition, readings, furthest round, id, and packed entry.
_APPEND = Script(f"""
local found = redis.call('HMGET', KEYS[1], 'id', 'settings_version', 'plan_version', 'horizon',
                         'posted', 'taken', 'entries', 'checkpoint')
local definition = found[1] and found[1] .. ':' .. found[2]
local horizon, posted = tonumber(found[4] or ''), tonumber(found[5] or 0)
local unread = redis.call('XLEN', KEYS[2]) - (found[7] or 0) + (found[8] or 0)
local replies, before = {{}}, posted
for i = 2, #ARGV, 5 do
  local reply = tonumber(found[3] or 0)
  if ARGV[i] ~= definition then reply = {_CHANGED}
  elseif math.max(unread, posted - (found[6] or 0)) >= tonumber(ARGV[1]) then reply = {_BACKLOG}
  elseif horizon and tonumber(ARGV[i + 2]) > horizon then reply = {_TOO_FAR}
  else
    posted, unread = posted + ARGV[i + 1], unread + 1
    redis.call('XADD', KEYS[2], '*', 'packed', ARGV[i + 4], 'id', ARGV[i + 3],
               'posted', string.format('%d', posted))
  end
  replies[#replies + 1] = reply
end
if posted ~= before then redis.call('HSET', KEYS[1], 'posted', string.format('%d', posted)) end
return replies
""")


class Intake:
    def __init__(self, redis: Connection, *, max_backlog: int) -> None:
        self._redis, self._max_backlog = redis, max_backlog
        self._waiting: dict[str, list[tuple[tuple[Any, ...], asyncio.Future[int]]]] = {}
        self._writers: set[asyncio.Task[None]] = set()

    async def append(self, network: Definition, entry: CheckedEntry, request_id: str) -> int:
        """Store an entry whole, and return the plan's version."""
        if network.name not in self._waiting:
            self._waiting[network.name] = []
            writer = asyncio.create_task(self._write(network.name))
            self._writers.add(writer)
            writer.add_done_callback(self._writers.discard)
        definition = f"{network.id}:{network.version}"
        arguments = definition, entry.readings, entry.furthest_round, request_id, entry.packed
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiting[network.name].append((arguments, stored))
        reply = await stored
        if reply == _CHANGED:
            raise SettingsChanged(network.name)
        if reply == _BACKLOG:
            raise Overloaded(
                f"{self._max_backlog:,} readings are waiting for the coordinator; send this again later, "
                "and check that a coordinator is running"
            )
        if reply == _TOO_FAR:
            raise Overloaded(
                "the network holds as many readings for open rounds as it may; declare progress or flush "
                "so that batches close, then send this again"
            )
        return reply

    async def _write(self, name: str) -> None:
        waiting = self._waiting[name]
        where = [key(name, "network"), key(name, "readings")]
        try:
            while waiting:
                group = waiting[:_REQUESTS_A_WRITE]
                arguments = [argument for request, _ in group for argument in request]
                replies = await self._redis.run(_APPEND, where, self._max_backlog, *arguments)
                del waiting[: len(group)]
                for (_, stored), reply in zip(group, replies, strict=True):
                    if not stored.done():
                        stored.set_result(reply)
        except StoreError as error:
            for _, stored in waiting:
                if not stored.done():
                    stored.set_exception(error)
        finally:
            for _, stored in self._waiting.pop(name):
                stored.cancel()
