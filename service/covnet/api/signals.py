"""Letting many requests wait on one network without each of them polling Redis."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, Literal, TypeVar
from weakref import WeakValueDictionary

from covnet.store.bus import Bus

T = TypeVar("T")
Topic = Literal["plan", "state"]

_WAKES: dict[str, tuple[Topic, ...]] = {
    "network": ("plan", "state"),
    "plan": ("plan", "state"),
    "state": ("state",),
}


class Signals:
    """Turns notifications from the bus into events. To miss none, take the event before reading the state."""

    def __init__(self, bus: Bus) -> None:
        self._events: WeakValueDictionary[tuple[str, Topic], asyncio.Event] = WeakValueDictionary()
        self.closing = False
        bus.listeners.append(self._on_notification)

    def next(self, name: str, topic: Topic) -> asyncio.Event:
        return self._events.setdefault((name, topic), asyncio.Event())

    def close(self) -> None:
        """Tell every waiting request to answer now."""
        self.closing = True
        self._on_notification("", "")

    def _on_notification(self, topic: str, name: str) -> None:
        for key in [(name, woken) for woken in _WAKES.get(topic, ())] if topic else list(self._events):
            if event := self._events.pop(key, None):
                event.set()


class Coalesced(Generic[T]):
    """Lets callers share a fetch that has not started yet, so that none gets data older than its call."""

    def __init__(self, fetch: Callable[[str], Awaitable[T]]) -> None:
        self._fetch = fetch
        self._next: dict[str, asyncio.Task[T]] = {}

    async def __call__(self, name: str) -> T:
        if name not in self._next:
            self._next[name] = asyncio.create_task(self._start(name))
            self._next[name].add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(self._next[name])

    async def _start(self, name: str) -> T:
        del self._next[name]
        return await self._fetch(name)
