"""Connections to one Redis server or to a Cluster, behind one small interface."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, Self
from urllib.parse import urlsplit

import redis
import redis.asyncio
from redis.asyncio.client import PubSub
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException, RedisError

from covnet.store.errors import Unavailable

_FAILURES = (RedisError, RedisClusterException, OSError)
_COMMANDS_AT_ONCE = 8
_TIMEOUT_SECONDS = 10


class Script:
    """A Lua script.

    A script that may write is refused whole, before it starts, when Redis is out of memory.
    `allow-oom` lifts that for the coordinator, whose checkpoints are what frees memory.
    """

    def __init__(self, source: str, *, flags: str = "") -> None:
        self.source = f"#!lua{f' flags={flags}' if flags else ''}\n{source}"
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


def describe(url: str) -> str:
    """The address in a URL, without its user, password or options."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2].partition('?')[0]}" if rest else "the given URL"


def connect(url: str) -> redis.Redis | redis.RedisCluster:
    """A blocking redis-py client for the server or the Cluster at this URL."""
    client: redis.Redis = redis.Redis.from_url(url, protocol=2)
    try:
        client.cluster("myid")
    except redis.ResponseError:
        return client
    client.close()
    return redis.RedisCluster.from_url(url, protocol=2)


class Connection:
    """The service's way to Redis. Every failure surfaces as `Unavailable`.

    Nothing is retried here, since a write whose reply was lost may have been stored.
    """

    def __init__(self, url: str, *, cluster: bool) -> None:
        self.address = describe(url)
        self.cluster = cluster
        self._client = _client(url, cluster=cluster, timeout=_TIMEOUT_SECONDS)
        self._patient = _client(url, cluster=cluster, timeout=None)
        self._turns = asyncio.Semaphore(_COMMANDS_AT_ONCE)

    @classmethod
    async def open(cls, url: str) -> Self:
        """Connect, finding out whether the URL leads to a Cluster."""
        try:
            _ = urlsplit(url).port  # redis-py's own complaint about a port can quote a password
            alone = cls(url, cluster=False)
        except (ValueError, TypeError):
            raise Unavailable(
                "the Redis URL is malformed; use redis://[user:password@]host:port, rediss://… or "
                "unix:///path, and percent-encode the password"
            ) from None
        try:
            info = await alone.call("INFO")
        except Unavailable:
            await alone.close()
            raise
        if not info.get("cluster_enabled"):
            return alone
        await alone.close()
        return cls(url, cluster=True)

    async def close(self) -> None:
        await self._client.aclose()
        await self._patient.aclose()

    async def call(self, *command: Any) -> Any:
        async with self._turns:
            try:
                return await self._client.execute_command(*command)
            except _FAILURES as error:
                raise self._unavailable(error) from error

    async def run(self, script: Script, keys: Sequence[str], *arguments: Any) -> Any:
        try:
            return await self.call("EVALSHA", script.sha, len(keys), *keys, *arguments)
        except Unavailable as error:
            if not isinstance(error.__cause__, NoScriptError):
                raise
        return await self.call("EVAL", script.source, len(keys), *keys, *arguments)

    async def wait(self, *command: Any, seconds: float) -> Any:
        """Run a command that may block for this long, on a connection of its own."""
        try:
            async with asyncio.timeout(seconds + _TIMEOUT_SECONDS):
                return await self._patient.execute_command(*command)
        except _FAILURES as error:
            raise self._unavailable(error) from error

    async def ask_each_server(self, *command: str) -> list[Any]:
        """The replies of every primary."""
        if not self.cluster:
            return [await self.call(*command)]
        try:
            await self._client.initialize()
            return [await node.execute_command(*command) for node in self._client.get_primaries()]
        except _FAILURES as error:
            raise self._unavailable(error) from error

    @asynccontextmanager
    async def subscribed(self, channel: str) -> AsyncIterator[PubSub]:
        try:
            await self._patient.initialize()
            async with self._patient.pubsub() as subscription:
                await subscription.subscribe(channel)
                yield subscription
        except _FAILURES as error:
            raise self._unavailable(error) from error

    def _unavailable(self, error: Exception) -> Unavailable:
        cause = str(error).partition(" script: ")[0].rstrip(". ") or "it did not answer in time"
        return Unavailable(f"Redis at {self.address} is unavailable: {cause}")


def _client(url: str, *, cluster: bool, timeout: float | None) -> Any:
    kind = redis.asyncio.RedisCluster if cluster else redis.asyncio.Redis
    client: Any = kind.from_url(
        url,
        protocol=2,
        retry=Retry(NoBackoff(), 0),
        socket_timeout=timeout,
        socket_connect_timeout=3,
        max_connections=2**20,  # the callers bound it: a few commands, and one read for each network
    )
    for command in ("XREAD", "XRANGE", "XREVRANGE"):
        # A dictionary for each entry would double the cost of reading, and hide repeated fields.
        client.set_response_callback(command, lambda reply, **_: reply)
    return client
