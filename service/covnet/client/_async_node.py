"""`AsyncNode`: the protocol, driven by an asyncio task."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Self, SupportsFloat

from covnet.client._base_node import PATIENCE_SECONDS, BaseNode
from covnet.client._client import AsyncClient
from covnet.client._errors import CovnetError

Read = Callable[[str], Awaitable[SupportsFloat | None] | SupportsFloat | None]


class AsyncNode(BaseNode):
    """`Node` for asyncio, where `read` may be a coroutine function.

    async with AsyncNode("lab", "kitchen") as node:
        await node.run(read)
    """

    async def sample(self, round: int, read: Read) -> dict[str, float]:
        """As `Node.sample`. A gateway's sensors are read one after another."""
        if self._running and self._protocol.check_plan_for(round):
            self._notify()
            await self._wait_for(self._protocol.has_answer, PATIENCE_SECONDS)
        drawn = self._draw(round)
        outcomes: dict[str, object] = {}
        for sensor in drawn:
            try:
                outcome = read(sensor)
                outcomes[sensor] = await outcome if inspect.isawaitable(outcome) else outcome
            except Exception as error:
                outcomes[sensor] = error
        readings = self._protocol.record(round, drawn, outcomes)
        self._notify()
        await asyncio.sleep(0)  # lets the sending task run, even if `read` never awaits
        return readings

    async def run(self, read: Read, *, rounds: int | None = None) -> None:
        """As `Node.run`."""
        played = 0
        while played != rounds:
            round, wait = self._by_clock()
            if wait:
                await self._wait(wait)
                continue
            await self.sample(round, read)
            played += 1

    async def drain(self, timeout: float | None = None) -> bool:
        """As `Node.drain`."""
        self._check_running()
        self._protocol.drain()
        self._notify()
        return await self._wait_for(self._protocol.is_idle, timeout)

    async def __aenter__(self) -> Self:
        client = AsyncClient(**self._connection)  # first, since a bad URL must not leave the spool open
        self._begin()
        self._changed = asyncio.Event()
        self._client = client
        self._sender = asyncio.create_task(self._send(), name="covnet-node")
        try:
            await self._wait_for(self._protocol.has_answer, PATIENCE_SECONDS)
            self._protocol.check_setup()
        except BaseException:
            await self._stop()
            raise
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        try:
            await self.drain(PATIENCE_SECONDS)
        finally:
            await self._stop()

    async def _stop(self) -> None:
        self._end()
        self._notify()
        self._sender.cancel()
        await asyncio.wait([self._sender])
        await self._client.aclose()

    async def _send(self) -> None:
        while self._running:
            delay = self._protocol.delay(time.monotonic())
            if delay != 0:
                await self._wait(delay)
                continue
            try:
                reply = await self._protocol.next_request()(self._client)
            except CovnetError as error:
                self._protocol.failed(error, time.monotonic())
            else:
                self._protocol.succeeded(reply)
            self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def _wait(self, timeout: float | None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._changed.wait()

    async def _wait_for(self, condition: Callable[[], bool], timeout: float | None) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    await self._changed.wait()
        return condition()
