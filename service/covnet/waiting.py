"""Waiting for an event, but not for ever."""

import asyncio
from contextlib import suppress
from math import inf


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(None if seconds == inf else seconds):
            await event.wait()
