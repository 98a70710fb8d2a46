"""Getting the coordinator's results, as current as it can make them in the time allowed."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from covnet import limits
from covnet.api.cache import Cache
from covnet.api.problems import retry_later
from covnet.api.signals import Coalesced, Signals
from covnet.network.entries import Position
from covnet.network.flags import LOSSY_BELOW, STANDARD_ERRORS, UNHEARD
from covnet.network.reports import Health, SensorHealth
from covnet.network.settings import Settings
from covnet.store.bus import Bus
from covnet.store.errors import NoSuchNetwork
from covnet.store.estimates import StoredEstimate, StoredFit, StoredRounds
from covnet.store.networks import Networks, Record
from covnet.store.waiting import wait_for_event

T = TypeVar("T")
View = Literal["estimate", "health", "fitted", "field", "series"]

_CATCH_UP_SECONDS = 2
_VIEW_SECONDS = 60
_FLUSH_SECONDS = 120
_TAKEOVER_SECONDS = 10
_ASK_AGAIN_SECONDS = 0.5
_SCRAPE_SECONDS = 1
_NOT_YET_FITTED = "no batch has been fitted yet; once one has closed, `wait` waits for its fit"


@dataclass(frozen=True)
class Result(Generic[T]):
    record: Record
    stale: bool
    """Readings had been accepted, or batches closed, that this does not reflect."""
    version: Hashable
    load: Callable[[], Awaitable[T]]


class Estimates(NamedTuple):
    """The running estimate, and the fitted one if it was asked for and there is one."""

    running: StoredEstimate
    fitted: StoredFit | None

    @property
    def fallback(self) -> str | None:
        """Why a request for `fitted` gets the running estimate, if it does."""
        return (
            self.fitted.fit.fallback if self.fitted else unfittable(self.running.settings) or _NOT_YET_FITTED
        )

    def warnings(self, sensors: list[str], estimator: str) -> list[str]:
        """Sentences on what may have spoiled this estimator's matrix of these sensors."""
        flagged = [sentence for id in ["", *sensors] for sentence in self.running.warnings.get(id, [])]
        return flagged + (self._missing_readings(set(sensors)) if estimator == "unbiased" else [])

    def _missing_readings(self, sensors: set[str]) -> list[str]:
        """A warning if `unbiased` reads low, as it does for a sensor that sends less than its p promises.

        Its variance over that of `normalized` is the share of the promised readings that came.
        """
        estimate, p = self.running.estimate, self.running.plan
        with np.errstate(all="ignore"):
            share = estimate.variances("unbiased") / estimate.variances()
            chance = STANDARD_ERRORS * np.sqrt((1 - p) / (p * estimate.effective_rounds))
        ids = self.running.settings.ids
        low = [i for i in np.flatnonzero(share < np.minimum(LOSSY_BELOW, 1 - chance)) if ids[i] in sensors]
        if not low:
            return []
        worst = min(low, key=lambda i: share[i])
        others = f" and {len(low) - 1:,} more" if len(low) > 1 else ""
        return [
            f"`unbiased` reads low for sensor {ids[worst]!r}{others}, since readings are missing: "
            f"it gives {share[worst]:.0%} of that sensor's variance. Use `normalized` or `fitted`."
        ]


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

    async def estimates(
        self, name: str, settings: Settings, estimator: str, wait: float
    ) -> Result[Estimates]:
        """The running estimate, and for `fitted` the fit too, after up to `wait` seconds for it."""
        running, fitted = await asyncio.gather(
            self._current(name, "estimate", _estimate_stamp, StoredEstimate.load),
            self.fitted(name, settings, wait) if estimator == "fitted" else asyncio.sleep(0),
        )

        async def load() -> Estimates:
            return Estimates(await running.load(), await fitted.load() if fitted else None)

        shown = fitted or running
        return Result(shown.record, shown.stale, (running.version, fitted and fitted.version), load)

    async def health_at_hand(self, record: Record) -> Health | None:
        """The sensors' health for a scrape: the last that was stored, if no newer one comes in a moment."""
        record = await self._stored(record, "health", record.entries, _SCRAPE_SECONDS)
        if record.stamps["health"] < 0:
            return None
        return await self._result(record, "health", Health.model_validate_json, True).load()

    async def health(self, name: str) -> Result[Health]:
        return await self._current(name, "health", lambda record: record.entries, Health.model_validate_json)

    async def rounds(self, name: str, view: Literal["field", "series"]) -> Result[StoredRounds]:
        return await self._current(name, view, lambda record: record.entries, StoredRounds.load)

    async def fitted(self, name: str, settings: Settings, seconds: float) -> Result[StoredFit] | None:
        """The latest fit, if any, after waiting up to `seconds` for it to cover every closed round."""
        if unfittable(settings):
            return None
        deadline = time.monotonic() + seconds
        record, current = await self.caught_up(name, max(seconds, _CATCH_UP_SECONDS))
        if (version := record.status.batches + record.status.revisions) and seconds:
            record = await self._stored(record, "fitted", version, deadline - time.monotonic())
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
            if await self._networks.registry.any_coordinator():
                detail = f"the {view} of {name} is still being stored, which is slow in a large network"
                raise retry_later(503, f"{detail}; ask again", seconds=5)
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


def unfittable(settings: Settings) -> str | None:
    """Why the network has no fitted model to wait for, if that is so."""
    if (n := len(settings.sensors)) <= limits.MAX_FITTED_SENSORS:
        return None
    return (
        f"the fitted model is limited to {limits.MAX_FITTED_SENSORS:,} sensors, and this network has {n:,}; "
        "split it into smaller networks to have one"
    )


def current_flags(health: Health, settings: Settings) -> Health:
    """Flag the sensors that are unheard by now. The coordinator stores nothing while a network is quiet."""
    holds, now = dict(zip(settings.ids, settings.holds, strict=True)), time.time()

    def judged(sensor: SensorHealth) -> SensorHealth:
        allowed = health.longer_silence_seconds.get(
            sensor.id, max(health.silence_seconds, holds.get(sensor.id, 0))
        )
        quiet = sensor.last_heard and sensor.last_heard.timestamp() < now - allowed and not sensor.retired
        return sensor.flagged({"silent": UNHEARD.format(allowed)}) if quiet else sensor

    return health.model_copy(update={"sensors": [judged(sensor) for sensor in health.sensors]})


def _estimate_stamp(record: Record) -> int:
    return record.plan_version + record.status.revisions


def _refuse_if_failed(record: Record) -> None:
    if record.error:
        raise retry_later(503, f"network {record.name} is halted: {record.error}", seconds=10)
