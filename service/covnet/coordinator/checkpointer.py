"""When a network's checkpoint is stored, so that its stream can be trimmed."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import NoReturn

from covnet.coordinator import checkpoint
from covnet.coordinator.checkpoint import RunningNetwork
from covnet.coordinator.duty_cycle import DutyCycle
from covnet.coordinator.views import ViewWriter
from covnet.network.settings import Settings
from covnet.store.claim import Claim
from covnet.store.waiting import wait_for_event

CHECKPOINT_SHARE = 0.05
"""The most of a coordinator's time that goes to checkpoints, unless a stream is growing quickly."""
_CHECKPOINT_SECONDS = 5
_TRICKLE_SECONDS = 600  # between checkpoints while no batch closes and few readings arrive
_LEAST_STREAM_BYTES = 8 * 2**20
_LEAST_SECONDS = 1  # between checkpoints, however fast the stream grows


def _likely_bytes(settings: Settings) -> int:
    """A checkpoint's size, until one has been stored: the sums over pairs, and the recent readings.

    Were it taken for 0, all of a coordinator's new networks would store their first one out of turn.
    """
    n = len(settings.sensors)
    return 50 * n**2 + 25 * settings.horizon * int(min(settings.budget or n, n))


class Checkpointer:
    def __init__(
        self,
        claim: Claim,
        network: RunningNetwork,
        state_lock: asyncio.Lock,
        publish: Callable[[], Awaitable[None]],
        views: ViewWriter,
        duty_cycle: DutyCycle,
    ) -> None:
        self._claim, self._network, self._state_lock = claim, network, state_lock
        self._publish, self._views, self._duty_cycle = publish, views, duty_cycle
        self.bytes_applied = claim.bytes_read
        """How much of the stream the state has taken. More may have been read, and wait its turn."""
        self._bytes_at_checkpoint, self._plan_at_checkpoint = 0, -1
        self._checkpoint_bytes = _likely_bytes(network.feed.state.settings)
        self._changed, self._changed_much = asyncio.Event(), asyncio.Event()
        self._stream_is_long, self._worth_its_cost = asyncio.Event(), asyncio.Event()
        self._saved_through = None if claim.bytes_read else network.feed.position
        if claim.bytes_read:
            self.note_change()

    def note_change(self) -> None:
        self._changed.set()
        unsaved, plan_version = self.bytes_applied - self._bytes_at_checkpoint, self._plan_version
        if unsaved > self._checkpoint_bytes or plan_version != self._plan_at_checkpoint:
            self._changed_much.set()
        # A checkpoint lets the stream be trimmed. If that frees twice its size, it need not wait its turn.
        if unsaved > 2 * self._checkpoint_bytes:
            self._worth_its_cost.set()
            if unsaved > _LEAST_STREAM_BYTES:
                self._stream_is_long.set()

    async def run(self) -> NoReturn:
        took = 0.0
        while True:
            await asyncio.sleep(_LEAST_SECONDS)
            await self._changed.wait()
            await wait_for_event(self._changed_much, _TRICKLE_SECONDS)
            await wait_for_event(self._stream_is_long, max(_CHECKPOINT_SECONDS, took / CHECKPOINT_SHARE))
            async with self._duty_cycle.turn(unless=self._worth_its_cost):
                self._changed.clear()
                self._changed_much.clear()
                started = time.monotonic()
                await self.save()
                took = time.monotonic() - started

    async def save(self, *, last: bool = False) -> None:
        """Store a checkpoint, trim the stream behind it, and bring the main views up to date.

        Only the `last` one, before a handover, holds all that the fitted model has yet to see.
        """
        feed, backlog = self._network
        if feed.position == self._saved_through and not (last and backlog.is_long):
            return
        async with self._state_lock:
            await self._publish()  # a checkpoint must not be ahead of the history and the side streams
            kept = RunningNetwork(feed, backlog if last else backlog.shortened())
            encode = await asyncio.to_thread(checkpoint.capture, kept)
            position, entries, applied = feed.position, feed.entries, self.bytes_applied
            self._plan_at_checkpoint = self._plan_version
        data = await asyncio.to_thread(encode)
        del encode, kept
        await self._claim.save("checkpoint", data, entries, trim_through=position)
        self._checkpoint_bytes, self._bytes_at_checkpoint = len(data), applied
        self._saved_through = position
        self._stream_is_long.clear()
        self._worth_its_cost.clear()
        if feed.position != position:  # the stream has grown meanwhile, perhaps by enough for the next
            self.note_change()
        del data
        await self._views.save("health")
        await self._views.save("field")
        if feed.state.folding.moments.batches:
            await self._views.save("estimate")

    @property
    def _plan_version(self) -> int:
        return self._network.feed.state.tally.plan_version
