"""Connections to one Redis server or to a Cluster, behind one small interface."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, NoReturn, Self
from urllib.parse import parse_qs, urlsplit

import redis
import redis.asyncio
from redis.asyncio.client import PubSub
from redis.asyncio.cluster import PipelineCommand
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, ReadOnlyError, RedisClusterException, RedisError

from covnet.store.errors import StoreError, Unavailable, Unreadable
from covnet.store.script import bind
from covnet.store.waiting import cancel

_FAILURES = (RedisError, RedisClusterException, OSError)
_COMMANDS_AT_ONCE = 8
_TIMEOUT_SECONDS = 10
# A Cluster client looks for a new primary only after a socket times out, so blocking reads need a limit too.
_BLOCKING_TIMEOUT_SECONDS = 65
_FIXED_OPTIONS = {"protocol", "decode_responses", "socket_timeout", "max_connections"}
_REPLICA_SECONDS = 3
_ROLE_CHECK_SECONDS = 2
_REFUSED_BY_REPLICAS = "#!lua flags=allow-oom\nreturn 1"  # declared as a script that may write


def _address(url: str) -> str:
    """The address in a URL, without its user, password or options."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2].partition('?')[0]}" if rest else "the given URL"


def connect(url: str) -> redis.Redis | redis.RedisCluster:
    """A blocking redis-py client for the server or the Cluster at this URL."""
    client: redis.Redis = redis.Redis.from_url(url, protocol=2)
    # No ACL can forbid HELLO, so this works for a node that may do nothing but XADD.
    greeting = client.execute_command("HELLO", 2)  # type: ignore[no-untyped-call]
    if b"cluster" not in greeting and "cluster" not in greeting:
        return client
    client.close()
    return redis.RedisCluster.from_url(url, protocol=2)


class Connection:
    """The service's client of Redis. A failure raises `Unavailable`, or `Unreadable` if a key is at fault.

    Nothing is retried here, since a write whose reply was lost may have been stored.
    """

    def __init__(self, url: str, *, cluster: bool, replicas: int = 0) -> None:
        self.address = _address(url)
        self.cluster = cluster
        self.replicas = replicas
        """How many replicas must have a write before `commit` returns."""
        self.failovers = 0
        """How often the connections were dropped because they led to a replica."""
        self._client = _client(url, cluster=cluster, timeout=_TIMEOUT_SECONDS)
        self._blocking_client = _client(url, cluster=cluster, timeout=_BLOCKING_TIMEOUT_SECONDS)
        self._timeouts = 0
        self._slots = asyncio.Semaphore(_COMMANDS_AT_ONCE)

    @classmethod
    async def open(cls, url: str, *, replicas: int = 0) -> Self:
        """Connect, finding out whether the URL leads to a Cluster."""
        try:
            _check_url(url)
            first = cls(url, cluster=False)
            try:
                info = await first.call("INFO")
            finally:
                await first.close()
            return cls(url, cluster=bool(info.get("cluster_enabled")), replicas=replicas)
        except (ValueError, TypeError, AttributeError, RedisError):  # their messages can quote a password
            raise StoreError(
                "the Redis URL is malformed; use redis://[user:password@]host:port, rediss://… or "
                "unix:///path, percent-encode the password, and check any options after the '?'"
            ) from None
        except RedisClusterException:
            raise StoreError("the Redis URL leads to a Cluster; give a node's host and port, no db") from None

    async def close(self) -> None:
        await self._client.aclose()
        await self._blocking_client.aclose()

    async def call(self, *command: Any) -> Any:
        timeouts = self._timeouts
        async with self._slots:
            # A command timed out while this one waited. Failing now spares it a time-out of its own.
            if self._timeouts != timeouts:
                raise self._store_error(TimeoutError())
            try:
                return await self._send(self._client.execute_command(*command))
            except Unavailable as error:
                self._timeouts += isinstance(error.__cause__, redis.TimeoutError)
                raise

    async def wait(self, *command: Any, seconds: float) -> Any:
        """Run a command that may block for this long, on a connection of its own."""
        return await self._send(self._blocking_client.execute_command(*command), seconds + _TIMEOUT_SECONDS)

    async def run(self, script: str, keys: Mapping[str, str], /, **arguments: Any) -> Any:
        """Run a Lua script. `script.py` describes how it gets its keys and arguments."""
        return await _evaluate(self.call, *bind(script, keys, arguments))

    async def commit(self, script: str, keys: Mapping[str, str], /, **arguments: Any) -> Any:
        """Run a script whose writes will be acknowledged to a user, and wait until the replicas have them."""
        if not self.replicas:
            return await self.run(script, keys, **arguments)

        async def replicated(*command: Any) -> Any:
            commands = [command, ("WAIT", self.replicas, _REPLICA_SECONDS * 1000)]
            both = self._on_one_connection(next(iter(keys.values())), commands)
            reply, confirmed = await self._send(both, _REPLICA_SECONDS + _TIMEOUT_SECONDS)
            if confirmed < self.replicas:
                raise Unavailable(
                    f"Redis at {self.address} took the write, but only {confirmed} of {self.replicas} "
                    f"replicas confirmed it within {_REPLICA_SECONDS} seconds; check them, and send it again"
                )
            return reply

        return await _evaluate(replicated, *bind(script, keys, arguments))

    async def watch_role(self) -> NoReturn:
        """Notice a failover even if this process only reads, since a former primary still answers reads."""
        while True:
            await asyncio.sleep(_ROLE_CHECK_SECONDS)
            with suppress(StoreError):
                await self.run(_REFUSED_BY_REPLICAS, {})

    async def ask_each_server(self, *command: str) -> list[Any]:
        """The replies of every primary."""
        if not self.cluster:
            return [await self.call(*command)]
        try:
            await self._client.initialize()
            return [await node.execute_command(*command) for node in self._client.get_primaries()]
        except _FAILURES as error:
            raise self._store_error(error) from error

    @asynccontextmanager
    async def subscribed(self, channel: str) -> AsyncIterator[PubSub]:
        try:
            await self._blocking_client.initialize()
            async with self._blocking_client.pubsub() as subscription:
                await subscription.subscribe(channel)
                yield subscription
        except _FAILURES as error:
            raise self._store_error(error) from error

    async def _on_one_connection(self, key: str, commands: list[tuple[Any, ...]]) -> list[Any]:
        """Send commands together to the primary of `key`. WAIT covers only its own connection's writes."""
        client = await self._blocking_client.initialize()
        if not self.cluster:
            pipeline = client.pipeline(transaction=False)
            for command in commands:
                pipeline.execute_command(*command)
            replies = await pipeline.execute(raise_on_error=False)  # its own errors quote the command
        else:
            # A Cluster's own pipeline would follow a redirection with the write alone, and leave WAIT behind.
            await client.exists(key)  # this follows any redirection, and so updates the map of slots
            queued = [PipelineCommand(position, *command) for position, command in enumerate(commands)]
            await client.get_node_from_key(key).execute_pipeline(queued)
            replies = [command.result for command in queued]
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        return list(replies)

    async def _send(self, request: Coroutine[Any, Any, Any], seconds: float | None = None) -> Any:
        """Await a request in a task of its own, so that cancelling the caller always ends it."""
        failovers, task = self.failovers, asyncio.create_task(request)
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # its caller may be gone
        try:
            try:
                finished, _ = await asyncio.wait([task], timeout=seconds)
            finally:
                await cancel(task)
            if not finished:
                raise TimeoutError
            return task.result()
        except _FAILURES as error:
            if isinstance(error, ReadOnlyError) and not self.cluster and failovers == self.failovers:
                await self._reconnect()
            raise self._store_error(error) from error

    async def _reconnect(self) -> None:
        """Drop every connection. They lead to a former primary, and new ones will reach its successor."""
        self.failovers += 1
        with suppress(*_FAILURES):
            await self._client.connection_pool.update_active_connections_for_reconnect()
            await self._client.connection_pool.disconnect(inuse_connections=False)
            await self._blocking_client.connection_pool.disconnect()  # a blocked read might never return

    def _store_error(self, error: Exception) -> StoreError:
        cause = str(error).partition(" script: ")[0].rstrip(". ") or "it did not answer in time"
        if cause.startswith("WRONGTYPE"):
            return Unreadable("a key in Redis has the wrong type; restore a backup, or delete the network")
        return Unavailable(f"Redis at {self.address} is unavailable: {cause}")


async def _evaluate(send: Callable[..., Awaitable[Any]], source: str, sha: str, words: list[Any]) -> Any:
    """Run a script by its hash, or send its source if Redis does not have it yet."""
    try:
        return await send("EVALSHA", sha, *words)
    except Unavailable as error:
        if not isinstance(error.__cause__, NoScriptError):
            raise
    return await send("EVAL", source, *words)


def _check_url(url: str) -> None:
    """Raise ValueError if a part of a password could be taken for the address, and so be shown."""
    parts = urlsplit(url)
    _ = parts.port
    if "@" in parts.query + parts.fragment + ("" if parts.scheme == "unix" else parts.path):
        raise ValueError
    if fixed := _FIXED_OPTIONS & parse_qs(parts.query).keys():
        raise StoreError(f"covnet sets {min(fixed)} itself; take it out of the Redis URL")


def _client(url: str, *, cluster: bool, timeout: float) -> Any:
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
