"""Waiting for an event with a time-out, and cancelling a task reliably."""

import asyncio
from contextlib import suppress
from math import inf
from typing import Any

_RECANCEL_SECONDS = 0.1


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(None if seconds == inf else seconds):
            await event.wait()


async def cancel(task: "asyncio.Task[Any]") -> None:
    """Cancel a task that uses redis-py, and wait for its end.

    Once is not enough: redis-py sends under `asyncio.wait_for`, which before Python 3.12 swallows
    a cancellation that comes just as the send completes.
    """
    while task.cancel():
        await asyncio.wait([task], timeout=_RECANCEL_SECONDS)
