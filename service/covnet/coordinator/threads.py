"""The threads in which a coordinator works on its networks' states."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

THREADED_SENSORS = 128
"""With fewer, NumPy's calls are so short that two threads take longer than one."""
_SMALL_TURN_SECONDS = 0.2  # enough for a full read of a small network's stream
_LARGE_TURN_SECONDS = 0.02


class FoldThreads:
    """Small networks' jobs run one at a time, and large networks' side by side.

    NumPy gives up the GIL in every call, so short folds in many threads spend more time in passing it round
    than in folding. A job that outlasts its turn goes on, and no longer holds up the next.
    """

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self.for_pairs = ThreadPoolExecutor(1, thread_name_prefix="pairs")
        """Lets a network that is behind use a second core."""

    async def run(self, job: Callable[[], T], sensors: int) -> T:
        seconds = _SMALL_TURN_SECONDS if sensors < THREADED_SENSORS else _LARGE_TURN_SECONDS
        async with self._turn:
            running = asyncio.get_running_loop().run_in_executor(None, job)
            try:
                await asyncio.wait([running], timeout=seconds)
            except asyncio.CancelledError:
                running.cancel()
                raise
        return await running
