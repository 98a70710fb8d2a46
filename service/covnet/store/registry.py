"""The service-wide records: which networks exist, and which coordinators hold a lease."""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

from covnet.store import keys
from covnet.store.connection import Connection, Script
from covnet.store.errors import TooManyNetworks

LEASE_SECONDS = 4

_NOW = "local time = redis.call('TIME'); local now = time[1] * 1000 + math.floor(time[2] / 1000)\n"

_REGISTER = Script("""
if redis.call('SISMEMBER', KEYS[1], ARGV[1]) == 1 then return 1 end
if ARGV[2] ~= '' and redis.call('SCARD', KEYS[1]) >= tonumber(ARGV[2]) then return 0 end
redis.call('SADD', KEYS[1], ARGV[1])
redis.call('HSETNX', KEYS[2], 'dataset', ARGV[3])
redis.call('HSET', KEYS[2], 'revision', ARGV[3])
return 1
""")

_UNREGISTER = Script(
    "redis.call('SREM', KEYS[1], ARGV[1]); redis.call('HSET', KEYS[2], 'revision', ARGV[2])",
    flags="allow-oom",
)

_RENEW = Script(
    _NOW
    + """
local joined = redis.call('ZADD', KEYS[1], now + ARGV[2], ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
return {redis.call('ZRANGE', KEYS[1], 0, -1), redis.call('HMGET', KEYS[2], 'revision', 'dataset'), joined}
""",
    flags="allow-oom",
)

_LEASES = Script(_NOW + "return redis.call('ZCOUNT', KEYS[1], now, '+inf')", flags="no-writes")

# Only a real write shows that the disk is full. Anyone may ask, so there is at most one a second.
_WRITABLE = Script("""
local second = redis.call('TIME')[1]
if redis.call('HGET', KEYS[1], 'probed') ~= second then redis.call('HSET', KEYS[1], 'probed', second) end
""")


class Roster(NamedTuple):
    coordinators: list[str]
    revision: bytes | None
    """Changes whenever the set of networks does."""
    dataset: bytes | None
    """Changes only when Redis loses its data."""
    joined: bool
    """The lease is new, so others may have held this coordinator's networks until now."""


class Registry:
    def __init__(self, redis: Connection) -> None:
        self._redis = redis

    async def names(self) -> list[str]:
        return sorted(name.decode() for name in await self._redis.call("SMEMBERS", keys.NETWORKS))

    async def add(self, name: str, *, limit: int | None = None) -> None:
        arguments = name, "" if limit is None else limit, secrets.token_hex(8)
        if not await self._redis.run(_REGISTER, [keys.NETWORKS, keys.SERVICE], *arguments):
            raise TooManyNetworks(
                f"the service holds {limit} networks, its limit; delete one, or raise --max-networks"
            )

    async def remove(self, name: str) -> None:
        await self._redis.run(_UNREGISTER, [keys.NETWORKS, keys.SERVICE], name, secrets.token_hex(8))

    async def add_survivors(self, names: Iterable[str]) -> None:
        """Register those that still exist: in a Cluster, the list can be lost without the networks."""
        for name in names:
            if await self._redis.call("EXISTS", keys.key(name, "network")):
                await self.add(name)

    async def dataset(self) -> bytes | None:
        found: bytes | None = await self._redis.call("HGET", keys.SERVICE, "dataset")
        return found

    async def renew_lease(self, coordinator: str) -> Roster:
        """Extend a coordinator's lease by Redis's clock, and drop those that have run out."""
        members, (revision, dataset), joined = await self._redis.run(
            _RENEW, [keys.COORDINATORS, keys.SERVICE], coordinator, LEASE_SECONDS * 1000
        )
        return Roster(sorted(member.decode() for member in members), revision, dataset, bool(joined))

    async def end_lease(self, coordinator: str) -> None:
        await self._redis.call("ZREM", keys.COORDINATORS, coordinator)

    async def any_coordinator(self) -> bool:
        return bool(await self._redis.run(_LEASES, [keys.COORDINATORS]))

    async def check_writable(self) -> None:
        """Raise `Unavailable` unless Redis would take a write now."""
        await self._redis.run(_WRITABLE, [keys.SERVICE])
