"""Computing each large result once for each state of a network."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_BYTES = 512 * 2**20
_MOST_SLOTS = 4096


@dataclass
class _Slot:
    version: Hashable
    task: "asyncio.Task[tuple[Any, int]]"
    size: int = 0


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
    ) -> T:
        """`make` returns the value and its size in bytes. Callers who come meanwhile share its work."""
        key = name, what
        slot = self._slots.get(key)
        if slot is None or slot.version != version:
            self._drop(key)
            slot = self._slots[key] = _Slot(version, asyncio.create_task(make()))
            slot.task.add_done_callback(partial(self._settle, key, slot))
        self._slots.move_to_end(key)
        value: T = (await asyncio.shield(slot.task))[0]
        return value

    def forget(self, name: str) -> None:
        """Drop a network's slots, or every slot if the name is empty."""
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
