"""Storing a network's large values: the checkpoint, and the views.

A view is a result that the API reads: the estimate, the sensors' health or the fit. Views are stored when
a reader asks for them, and with each checkpoint. A new plan never waits for any of this.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from math import inf
from typing import Any, NoReturn

from covnet.coordinator import checkpoint
from covnet.coordinator.checkpoint import RunningNetwork
from covnet.coordinator.duty_cycle import DutyCycle
from covnet.coordinator.fitting.child import make_job
from covnet.coordinator.fitting.processes import FitError, Fitter
from covnet.network.closing import Deadlines
from covnet.network.flags import sensor_health, warnings
from covnet.network.reports import Health
from covnet.store.claim import Claim
from covnet.store.estimates import StoredEstimate
from covnet.store.networks import Record
from covnet.store.waiting import wait_for_event

_CHECKPOINT_SECONDS = 5
_TRICKLE_SECONDS = 600  # between checkpoints while no batch closes and few readings arrive
_CHECKPOINT_SHARE = 0.05  # the most of a coordinator's time, unless a stream is growing quickly
_LEAST_STREAM_BYTES = 8 * 2**20
_FIT_RETRY_SECONDS = 60
_READINGS_A_TURN = 250_000  # the most in one background fit, so that other networks are not kept waiting

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SharedResources:
    """The fitting processes and the time for checkpoints, which a coordinator's networks share."""

    fitter: Fitter = field(default_factory=Fitter)
    checkpoints: DutyCycle = field(default_factory=lambda: DutyCycle(_CHECKPOINT_SHARE))


class SnapshotWriter:
    def __init__(
        self,
        claim: Claim,
        record: Record,
        network: RunningNetwork,
        state_lock: asyncio.Lock,
        deadlines: Deadlines,
        publish: Callable[[], Awaitable[None]],
        shared: SharedResources,
    ) -> None:
        self._claim, self._network, self._state_lock = claim, network, state_lock
        self._deadlines, self._publish, self._shared = deadlines, publish, shared
        self._feed, self._state = network.feed, network.feed.state
        self._stamps = dict(record.stamps)
        self._bytes_at_checkpoint, self._plan_at_checkpoint = 0, -1
        self._state_bytes = 0
        """The last checkpoint's size, less the batches that waited for the model."""
        self._wanted = {view: asyncio.Event() for view in ("estimate", "health", "fitted")}
        self._saving = {view: asyncio.Lock() for view in ("estimate", "health")}
        self._changed, self._changed_much = asyncio.Event(), asyncio.Event()
        self._stream_is_long, self._unfitted = asyncio.Event(), asyncio.Event()
        self._worth_its_cost = asyncio.Event()
        if claim.bytes_read or network.backlog.updates:
            self.note_change()

    def jobs(self) -> list[Coroutine[Any, Any, NoReturn]]:
        return [self._checkpoints(), self._fits(), self._on_demand("estimate"), self._on_demand("health")]

    def want(self, view: str) -> None:
        if view in self._wanted and (view != "fitted" or self._network.backlog.updates):
            self._wanted[view].set()

    def note_change(self) -> None:
        self._changed.set()
        if self._network.backlog.updates:
            self._unfitted.set()
        unsaved = self._claim.bytes_read - self._bytes_at_checkpoint
        if unsaved > self._state_bytes or self._state.tally.plan_version != self._plan_at_checkpoint:
            self._changed_much.set()
        # A checkpoint lets the stream be trimmed. If that frees twice its size, it need not wait its turn.
        if unsaved > 2 * (self._state_bytes + self._network.backlog.stored_bytes):
            self._worth_its_cost.set()
            if unsaved > _LEAST_STREAM_BYTES:
                self._stream_is_long.set()

    async def save_all(self) -> None:
        """Store a checkpoint, trim the stream behind it, and bring the views up to date."""
        if self._claim.bytes_read == self._bytes_at_checkpoint:
            return
        async with self._state_lock:
            await self._publish()  # a checkpoint must not be ahead of the history and the side streams
            encode = await asyncio.to_thread(checkpoint.capture, self._network)
            position, entries, bytes_read = self._feed.position, self._feed.entries, self._claim.bytes_read
            waiting_bytes = self._network.backlog.stored_bytes
            self._plan_at_checkpoint = self._state.tally.plan_version
        data = await asyncio.to_thread(encode)
        del encode
        await self._claim.save("checkpoint", data, entries, trim_through=position)
        self._state_bytes, self._bytes_at_checkpoint = len(data) - waiting_bytes, bytes_read
        self._stream_is_long.clear()
        self._worth_its_cost.clear()
        del data
        await self._save_view("health")
        if self._state.folding.moments.batches:
            await self._save_view("estimate")

    async def _checkpoints(self) -> NoReturn:
        took = 0.0
        while True:
            await self._changed.wait()
            await wait_for_event(self._changed_much, _TRICKLE_SECONDS)
            await wait_for_event(self._stream_is_long, max(_CHECKPOINT_SECONDS, took / _CHECKPOINT_SHARE))
            async with self._shared.checkpoints.turn(unless=self._worth_its_cost):
                self._changed.clear()
                self._changed_much.clear()
                started = time.monotonic()
                await self.save_all()
                took = time.monotonic() - started

    async def _on_demand(self, view: str) -> NoReturn:
        while True:
            await self._wanted[view].wait()
            self._wanted[view].clear()
            await self._save_view(view)

    async def _save_view(self, view: str) -> None:
        async with self._saving[view]:
            async with self._state_lock:
                stamp = (
                    self._feed.entries
                    if view == "health"
                    else self._state.tally.plan_version + self._state.folding.revisions
                )
                if stamp == self._stamps[view]:
                    return
                encode = await asyncio.to_thread(self._health if view == "health" else self._estimate)
            data = await asyncio.to_thread(encode)
            await self._claim.save("health" if view == "health" else "estimate", data, stamp)
            self._stamps[view] = stamp

    def _estimate(self) -> Callable[[], memoryview]:
        state = self._state
        return StoredEstimate(
            state.folding.moments.estimate(), state.settings, state.plan, warnings(state)
        ).dump

    def _health(self) -> Callable[[], memoryview]:
        health = Health(sensors=sensor_health(self._state), silence_seconds=self._deadlines.silence.seconds)
        return lambda: memoryview(health.model_dump_json().encode())

    async def _fits(self) -> NoReturn:
        while True:
            await self._unfitted.wait()
            try:
                await self._fit()
            except FitError as error:
                log.error(str(error), extra={"network": self._claim.name})
                await asyncio.sleep(_FIT_RETRY_SECONDS)

    async def _fit(self) -> None:
        backlog = self._network.backlog
        async with self._shared.fitter.turn(self._wanted["fitted"]) as lane:
            async with self._state_lock:
                taken = backlog.copy(readings=inf if self._wanted["fitted"].is_set() else _READINGS_A_TURN)
            job = await asyncio.to_thread(make_job, taken, self._state.settings)
            model, view = await lane.run(job)
            await self._claim.save("fitted", memoryview(view), taken.updates[-1].version)
        # Only now, so that a checkpoint never drops batches whose view was not stored.
        async with self._state_lock:
            backlog.settle(model, taken.updates[-1].version)
            self._wanted["fitted"].clear()
            if not backlog.updates:
                self._unfitted.clear()
