"""Getting the coordinator's results, as current as it can make them in the time allowed."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, Generic, Literal, TypeVar

from covnet.api.cache import Cache
from covnet.api.problems import retry_later
from covnet.api.signals import Coalesced, Signals
from covnet.network.entries import Position
from covnet.network.reports import Health
from covnet.store.bus import Bus
from covnet.store.errors import NoSuchNetwork
from covnet.store.estimates import StoredEstimate, StoredFit
from covnet.store.networks import Networks, Record
from covnet.store.waiting import wait_for_event

T = TypeVar("T")
View = Literal["estimate", "health", "fitted"]

_CATCH_UP_SECONDS = 2
_VIEW_SECONDS = 60
_FLUSH_SECONDS = 120
_TAKEOVER_SECONDS = 10
_ASK_AGAIN_SECONDS = 0.5


@dataclass(frozen=True)
class Result(Generic[T]):
    record: Record
    stale: bool
    """Readings had been accepted, or batches closed, that this does not reflect."""
    version: tuple[str, int]
    load: Callable[[], Awaitable[T]]


class Results:
    def __init__(self, networks: Networks, bus: Bus, signals: Signals, cache: Cache) -> None:
        self._networks, self._bus, self._signals, self._cache = networks, bus, signals, cache
        self._record = Coalesced(networks.record)

    async def caught_up(self, name: str, seconds: float = _CATCH_UP_SECONDS) -> tuple[Record, bool]:
        """Wait for the coordinator to read the stream. Return the network's record, and whether it has."""
        tail = await self._networks.tail(name)
        record = await self.reached(name, tail, seconds)
        deleted_unread = tail == (0, 0) and record.backlog > 0
        return record, record.position >= tail and not deleted_unread

    async def reached(self, name: str, at: Position, seconds: float = _TAKEOVER_SECONDS) -> Record:
        return await self._until(name, lambda record: record.position >= at, seconds)

    async def flushed(self, name: str, at: Position) -> Record:
        """The record, once the flush at this position is folded and its estimate can be read."""
        record = await self._until(
            name, lambda record: record.position >= at, _FLUSH_SECONDS, patience=_TAKEOVER_SECONDS
        )
        _refuse_if_failed(record)
        if record.position < at:
            detail = (
                "the flush is stored but not yet done; check that a coordinator is running, and ask again"
            )
            raise retry_later(503, detail)
        return await self._stored(record, "estimate", _estimate_stamp(record), _VIEW_SECONDS)

    async def history(self, name: str) -> list[Any]:
        record, _ = await self.caught_up(name)
        await self._until(name, lambda later: later.reported >= record.status.batches, _TAKEOVER_SECONDS)
        return await self._networks.side_stream(name, "history")

    async def estimate(self, name: str) -> Result[StoredEstimate]:
        return await self._current(name, "estimate", _estimate_stamp, StoredEstimate.load)

    async def health(self, name: str) -> Result[Health]:
        return await self._current(name, "health", lambda record: record.entries, Health.model_validate_json)

    async def fitted(self, name: str, seconds: float) -> Result[StoredFit] | None:
        """The latest fit, if any, after waiting up to `seconds` for it to cover every closed round."""
        record, current = await self.caught_up(name, max(seconds, _CATCH_UP_SECONDS))
        if (version := record.status.batches + record.status.revisions) and seconds:
            record = await self._stored(record, "fitted", version, seconds)
        current &= record.stamps["fitted"] >= version
        _refuse_if_failed(record)
        return (
            self._result(record, "fitted", StoredFit.load, current) if record.stamps["fitted"] >= 0 else None
        )

    async def _current(
        self, name: str, view: View, stamp: Callable[[Record], int], decode: Callable[[bytes], T]
    ) -> Result[T]:
        record, current = await self.caught_up(name)
        needed = stamp(record)
        record = await self._stored(record, view, needed, _VIEW_SECONDS)
        _refuse_if_failed(record)
        if record.stamps[view] < 0:
            raise retry_later(503, f"no coordinator has worked on {name} yet; check that one is running")
        return self._result(record, view, decode, current and record.stamps[view] >= needed)

    async def _stored(self, record: Record, view: View, stamp: int, seconds: float) -> Record:
        if record.stamps[view] >= stamp:
            return record
        return await self._until(record.name, lambda later: later.stamps[view] >= stamp, seconds, want=view)

    def _result(self, record: Record, view: View, decode: Callable[[bytes], T], current: bool) -> Result[T]:
        async def fetch() -> tuple[T, int]:
            if (data := await self._networks.view(record.name, view)) is None:
                raise NoSuchNetwork(record.name)
            return await asyncio.to_thread(decode, data), len(data)

        version = record.id, record.stamps[view]
        return Result(
            record, not current, version, partial(self._cache.get, record.name, view, version, fetch)
        )

    async def _until(
        self,
        name: str,
        done: Callable[[Record], bool],
        seconds: float,
        *,
        want: View | None = None,
        patience: float = 0,
    ) -> Record:
        """Wait for the record to satisfy `done`, but only for `patience` while no coordinator is running."""
        started, asked, stamps = time.monotonic(), -inf, None
        while True:
            changed = self._signals.next(name, "state")
            record = await self._record(name)
            waited = time.monotonic() - started
            if done(record) or record.error or waited >= seconds or self._signals.closing:
                return record
            if waited - asked >= _ASK_AGAIN_SECONDS or record.stamps != stamps:
                asked, stamps = waited, record.stamps
                if waited >= patience and not await self._networks.registry.any_coordinator():
                    return record
                if want:
                    await self._bus.send(f"want-{want}", name)
            await wait_for_event(changed, min(seconds - waited, _ASK_AGAIN_SECONDS))


def _estimate_stamp(record: Record) -> int:
    return record.plan_version + record.status.revisions


def _refuse_if_failed(record: Record) -> None:
    if record.error:
        raise retry_later(503, f"network {record.name} is halted: {record.error}", seconds=10)
