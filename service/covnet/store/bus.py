"""Notifications between the processes of a service, over one Redis subscription each.

A notification only tells a process to read Redis again, so losing one causes a delay and nothing more.
"""

import asyncio
from collections.abc import Callable
from typing import NoReturn

from covnet.store import keys
from covnet.store.connection import Connection
from covnet.store.errors import Unavailable

Listener = Callable[[str, str], None]
"""Takes a topic and a network's name. Both are empty when notifications may have been missed."""

_QUIET_SECONDS = 10


class Bus:
    """Sends notifications, and passes those that arrive to its `listeners`.

    The topics are `network` (one was made or deleted), `plan` and `state` (a coordinator stored one),
    `roster` (a coordinator joined or left), and `want-<view>` (a reader needs that snapshot).
    """

    def __init__(self, redis: Connection) -> None:
        self._redis = redis
        self.listeners: list[Listener] = []

    async def send(self, topic: str, name: str = "") -> None:
        await self._redis.call("PUBLISH", keys.CHANNEL, f"{topic} {name}")

    async def listen(self) -> NoReturn:
        while True:
            try:
                async with self._redis.subscribed(keys.CHANNEL) as subscription:
                    unanswered = False
                    while True:
                        message = await subscription.get_message(timeout=_QUIET_SECONDS)
                        if message is None and unanswered:
                            break
                        if unanswered := message is None:
                            await subscription.ping()  # a dead peer shows only when written to
                        elif message["type"] == "subscribe":
                            self._deliver("", "")
                        elif message["type"] == "message":
                            topic, _, name = message["data"].decode(errors="replace").partition(" ")
                            self._deliver(topic, name)
            except Unavailable:
                await asyncio.sleep(0.25)

    def _deliver(self, topic: str, name: str) -> None:
        for listener in self.listeners:
            listener(topic, name)
