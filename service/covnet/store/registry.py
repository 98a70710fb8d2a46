"""The service-wide records: which networks exist, and which coordinators hold a lease."""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

from covnet.store import keys
from covnet.store.connection import Connection
from covnet.store.errors import TooManyNetworks

LEASE_SECONDS = 4

_KEYS = {"networks": keys.NETWORKS, "leases": keys.COORDINATORS, "service": keys.SERVICE}

_NOW = "local time = redis.call('TIME'); local now = time[1] * 1000 + math.floor(time[2] / 1000)\n"

_REGISTER = """#!lua
if redis.call('SISMEMBER', keys.networks, name) == 1 then return 1 end
if limit and redis.call('SCARD', keys.networks) >= limit then return 0 end
redis.call('SADD', keys.networks, name)
redis.call('HSETNX', keys.service, 'dataset', revision)
redis.call('HSET', keys.service, 'revision', revision)
return 1
"""

_UNREGISTER = """#!lua flags=allow-oom
redis.call('SREM', keys.networks, name)
redis.call('HSET', keys.service, 'revision', revision)
"""

_RENEW = f"""#!lua flags=allow-oom
{_NOW}
-- A lease that ends after a new one would was granted before the clock stepped back.
for _, holder in ipairs(redis.call('ZRANGEBYSCORE', keys.leases, now + lease_ms + 1, '+inf')) do
  redis.call('ZADD', keys.leases, now + lease_ms, holder)
end
local joined = redis.call('ZADD', keys.leases, now + lease_ms, coordinator)
redis.call('ZREMRANGEBYSCORE', keys.leases, '-inf', now)
local coordinators = redis.call('ZRANGE', keys.leases, 0, -1)
return {{coordinators, redis.call('HMGET', keys.service, 'revision', 'dataset'), joined}}
"""

_COUNT_LEASES = f"""#!lua flags=no-writes
{_NOW}
return redis.call('ZCOUNT', keys.leases, now, now + lease_ms)
"""

# Only a real write shows that the disk is full. Anyone may call /readyz, so write once a second at most.
_PROBE_WRITE = """#!lua
local now = redis.call('TIME')[1]
if redis.call('HGET', keys.service, 'probed') ~= now then redis.call('HSET', keys.service, 'probed', now) end
"""


class Roster(NamedTuple):
    """What a coordinator learns each time that it renews its lease."""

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
        if not await self._redis.commit(
            _REGISTER, _KEYS, name=name, limit=limit, revision=secrets.token_hex(8)
        ):
            raise TooManyNetworks(
                f"the service holds {limit} networks, its limit; delete one, or raise --max-networks"
            )

    async def remove(self, name: str) -> None:
        await self._redis.commit(_UNREGISTER, _KEYS, name=name, revision=secrets.token_hex(8))

    async def add_survivors(self, names: Iterable[str]) -> None:
        """Register again the networks that still exist. A Cluster can lose the list but keep the networks."""
        for name in names:
            if await self._redis.call("EXISTS", keys.key(name, "network")):
                await self.add(name)

    async def dataset(self) -> bytes | None:
        found: bytes | None = await self._redis.call("HGET", keys.SERVICE, "dataset")
        return found

    async def renew_lease(self, coordinator: str) -> Roster:
        """Extend a coordinator's lease by Redis's clock, and drop those that have run out."""
        members, (revision, dataset), joined = await self._redis.run(
            _RENEW, _KEYS, coordinator=coordinator, lease_ms=LEASE_SECONDS * 1000
        )
        return Roster(sorted(member.decode() for member in members), revision, dataset, bool(joined))

    async def end_lease(self, coordinator: str) -> None:
        await self._redis.call("ZREM", keys.COORDINATORS, coordinator)

    async def any_coordinator(self) -> bool:
        return bool(await self._redis.run(_COUNT_LEASES, _KEYS, lease_ms=LEASE_SECONDS * 1000))

    async def check_writable(self) -> None:
        """Raise `Unavailable` unless Redis would take a write now."""
        await self._redis.run(_PROBE_WRITE, _KEYS)
