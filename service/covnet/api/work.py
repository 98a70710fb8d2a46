"""Threads for the API's own computing.

The coordinator folds batches in the event loop's default threads. The API keeps out of those, so that
no number of requests can hold up a plan.
"""

import asyncio
import os
from collections import Counter
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar
from weakref import WeakValueDictionary

from covnet.api.problems import retry_later

T = TypeVar("T")

_LIGHT_SENSORS = 200  # up to here, even a precision matrix takes well under a second


class WorkQueue:
    """A bounded queue in which networks take turns: each has at most one job running or next in line."""

    def __init__(self, what: str, *, threads: int, most_waiting: int) -> None:
        self._what, self._most_waiting = what, most_waiting
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="api")
        self._free_threads = asyncio.Semaphore(threads)
        self._lines: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._waiting: Counter[str] = Counter()

    @asynccontextmanager
    async def turn(self, network: str) -> AsyncIterator[None]:
        """Wait for the right to call `run`. A network whose line is full is refused with 503."""
        if self._waiting[network] >= self._most_waiting:
            detail = f"{self._most_waiting} {self._what} of {network} are waiting already; ask again later"
            raise retry_later(503, detail)
        self._waiting[network] += 1
        try:
            async with self._lines.setdefault(network, asyncio.Lock()), self._free_threads:
                yield
        finally:
            self._waiting -= Counter([network])

    async def run(self, job: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._pool, job)


class WorkQueues:
    """A queue for each kind of work, so that a quick job never waits behind a slow one."""

    def __init__(self) -> None:
        # Half of the cores are left for folding. Each heavy job may hold a gigabyte, hence the cap.
        heavy_threads = min(4, max(1, (os.cpu_count() or 1) // 2))
        self.parsing = WorkQueue("large writes", threads=2, most_waiting=256)
        self.scrapes = WorkQueue("scrapes", threads=1, most_waiting=32)
        self._light = WorkQueue("different reads", threads=2, most_waiting=1024)
        self._heavy = WorkQueue("different large reads", threads=heavy_threads, most_waiting=32)

    def for_matrices(self, sensors: int) -> WorkQueue:
        return self._light if sensors <= _LIGHT_SENSORS else self._heavy
