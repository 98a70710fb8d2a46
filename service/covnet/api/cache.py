"""Computing each large result once for each state of a network."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_BYTES = 512 * 2**20
_MOST_SLOTS = 4096


@dataclass
class _Slot:
    version: Hashable
    task: "asyncio.Task[tuple[Any, int]]" = field(init=False)
    size: int = 0
    waiters: int = 0
    started: bool = False


class Cache:
    """Keeps only the latest version of each result. When it is full, the least recently used is dropped."""

    def __init__(self) -> None:
        self._slots: OrderedDict[tuple[str, Hashable], _Slot] = OrderedDict()
        self._size = 0

    async def get(
        self,
        name: str,
        what: Hashable,
        version: Hashable,
        make: Callable[[], Coroutine[Any, Any, tuple[T, int]]],
        turn: Callable[[], AbstractAsyncContextManager[None]] = nullcontext,
    ) -> T:
        """`make` returns the value and its size in bytes. Callers who come meanwhile share its work.

        It runs inside `turn`. If every caller is cancelled before the turn comes, it never runs. Once it
        has started it is finished and kept, so that a caller who timed out finds it on the next try.
        """

        async def fill(slot: _Slot) -> tuple[T, int]:
            async with turn():
                slot.started = True
                return await make()

        key = name, what
        slot = self._slots.get(key)
        if slot is None or slot.version != version:
            self._drop(key)
            slot = self._slots[key] = _Slot(version)
            slot.task = asyncio.create_task(fill(slot))
            slot.task.add_done_callback(partial(self._settle, key, slot))
        self._slots.move_to_end(key)
        slot.waiters += 1
        try:
            value: T = (await asyncio.shield(slot.task))[0]
            return value
        finally:
            slot.waiters -= 1
            if not (slot.waiters or slot.started):
                slot.task.cancel()
                if self._slots.get(key) is slot:
                    self._drop(key)

    def forget(self, name: str) -> None:
        """Drop a network's results, or every network's if the name is empty."""
        for key in [key for key in self._slots if name in (key[0], "")]:
            self._drop(key)

    def _settle(self, key: tuple[str, Hashable], slot: _Slot, task: "asyncio.Task[tuple[Any, int]]") -> None:
        failed = task.cancelled() or task.exception()
        if self._slots.get(key) is not slot:
            return
        if failed:
            self._drop(key)
            return
        slot.size = task.result()[1]
        self._size += slot.size
        while len(self._slots) > 1 and (self._size > _MOST_BYTES or len(self._slots) > _MOST_SLOTS):
            self._drop(next(iter(self._slots)))

    def _drop(self, key: tuple[str, Hashable]) -> None:
        if slot := self._slots.pop(key, None):
            self._size -= slot.size
