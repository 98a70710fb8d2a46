"""A lock that limits the fraction of the time for which background work runs."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class DutyCycle:
    """After each holder the lock stays shut for a while, so it is held for at most `fraction` of the time."""

    def __init__(self, fraction: float) -> None:
        self._rest_per_second = 1 / fraction - 1
        self._free = asyncio.Lock()

    @asynccontextmanager
    async def turn(self, unless: asyncio.Event | None = None) -> AsyncIterator[bool]:
        """Wait for the lock and yield True. If `unless` is set first, yield False without the lock."""
        if not await self._acquire(unless or asyncio.Event()):
            yield False
            return
        started = time.monotonic()
        try:
            yield True
        finally:
            rest = (time.monotonic() - started) * self._rest_per_second
            asyncio.get_running_loop().call_later(rest, self._free.release)

    async def _acquire(self, unless: asyncio.Event) -> bool:
        acquiring, leaving = asyncio.create_task(self._free.acquire()), asyncio.create_task(unless.wait())
        kept = False
        try:
            await asyncio.wait([acquiring, leaving], return_when=asyncio.FIRST_COMPLETED)
            kept = not unless.is_set() and acquiring.done()
            return kept
        finally:
            leaving.cancel()
            if not kept and not acquiring.cancel():
                self._free.release()
