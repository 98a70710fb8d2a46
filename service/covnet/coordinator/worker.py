"""Running one network: follow its stream, watch the clock, and publish the results."""

import asyncio
import logging
import time
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NoReturn

from prometheus_client import Histogram

from covnet.coordinator.checkpoint import RunningNetwork
from covnet.coordinator.checkpointer import CHECKPOINT_SHARE, Checkpointer
from covnet.coordinator.duty_cycle import DutyCycle
from covnet.coordinator.fitting.learner import Learner
from covnet.coordinator.fitting.processes import Fitter
from covnet.coordinator.threads import THREADED_SENSORS, FoldThreads
from covnet.coordinator.views import ViewWriter
from covnet.network.closing import Deadlines
from covnet.network.commands import Command, Lost, Reconfigure
from covnet.network.entries import Entry, Position, position
from covnet.network.reports import PlanReply
from covnet.network.state import Output
from covnet.store.claim import Claim, Publication
from covnet.store.networks import Networks, Record
from covnet.store.waiting import cancel, wait_for_event

_GATHER_SECONDS = 0.01  # between small reads, so that a trickle of entries is applied in groups
_TICK_SECONDS = 0.05  # between publications that bring no new plan
_BEHIND_SECONDS = 0.25  # between publications while more entries wait, since each is a sync to disk
_LULL_SECONDS, _LONGEST_BURST_SECONDS = 0.2, 5

_FOLD_SECONDS = Histogram(
    "covnet_fold_seconds",
    "Time that this process took to fold a batch and solve its plan.",
    buckets=[0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10],
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SharedResources:
    """What a coordinator's networks share."""

    fitter: Fitter = field(default_factory=Fitter)
    checkpoints: DutyCycle = field(default_factory=lambda: DutyCycle(CHECKPOINT_SHARE))
    threads: FoldThreads = field(default_factory=FoldThreads)


class Worker:
    """A worker never repairs itself. Any error ends it, and the next one recovers the state from Redis."""

    def __init__(
        self,
        claim: Claim,
        record: Record,
        network: RunningNetwork,
        networks: Networks,
        shared: SharedResources,
    ) -> None:
        self._claim, self._networks, self._network = claim, networks, network
        self._feed, self._state = network.feed, network.feed.state
        self._state.stopwatch = time.perf_counter
        self._threads = shared.threads
        self._deadlines = Deadlines(self._state.open, time.monotonic())
        self._state_lock = asyncio.Lock()
        """Held while the state is read or changed."""
        self._changed, self._folded = asyncio.Event(), asyncio.Event()
        self._published: Position | None = None
        self._published_at = -inf
        self._plan_version = record.plan_version
        self._recorded: Position = (0, 0)
        """The last command that this worker put in the stream."""
        lock = self._state_lock
        self._views = ViewWriter(claim, record, self._feed, lock, self._deadlines)
        self._learner = Learner(claim, network.backlog, self._state.settings.mean, lock, shared.fitter)
        self._checkpointer = Checkpointer(
            claim, network, lock, self._publish_all, self._views, shared.checkpoints
        )

    def want(self, view: str) -> None:
        """Note that a reader waits for this view."""
        if view == "fitted":
            self._learner.want()
        else:
            self._views.want(view)

    async def run(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set, and then leave a checkpoint."""
        async with asyncio.TaskGroup() as group:
            jobs = (
                self._follow(),
                self._watch(),
                self._checkpointer.run(),
                self._learner.run(),
                self._wake_learner(),
                *self._views.jobs(),
            )
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            async with self._state_lock:
                for task in tasks:
                    task.cancel()
        await self._checkpointer.save(last=True)

    async def _follow(self) -> NoReturn:
        entries, more = await self._claim.read(self._feed.position)
        while True:
            # While a network is behind, its next entries are fetched as these are applied.
            ahead = asyncio.create_task(self._claim.read(position(entries[-1][0]))) if more else None
            try:
                if entries:
                    await self._apply(entries, self._claim.bytes_read, ahead)
                del entries
                entries, more = await (ahead or self._claim.read(self._feed.position))
            finally:
                if ahead:
                    await cancel(ahead)

    async def _apply(
        self, entries: list[Entry], bytes_read: int, ahead: asyncio.Future[tuple[list[Entry], bool]] | None
    ) -> None:
        """`bytes_read` counts the stream through these entries. `ahead` reads the next ones, if any."""
        async with self._state_lock:
            sensors = len(self._state.plan)
            self._state.executor = self._threads.for_pairs if ahead and sensors >= THREADED_SENSORS else None
            commanded = await self._threads.run(partial(self._feed.apply, entries), sensors)
            self._checkpointer.bytes_applied = bytes_read
            if self._state.folding.updates:
                self._folded.set()
            self._network.backlog.extend(self._state.folding.updates)
            self._state.folding.updates.clear()
            behind = ahead and ahead.done() and ahead.result()[0]
            if commanded:
                await self._publish()
            elif behind and time.monotonic() < self._published_at + _BEHIND_SECONDS:
                return
            elif self._state.tally.plan_version != self._plan_version:
                await self._publish()
        if not ahead:
            await asyncio.sleep(_GATHER_SECONDS)
        self._changed.set()  # only now, so that the fold of the pairs does not delay the new plan
        self._checkpointer.note_change()

    async def _wake_learner(self) -> NoReturn:
        """A fit waits for a burst of batches to end: it would slow the burst, and cover only its start."""
        while True:
            await self._folded.wait()
            latest = time.monotonic() + _LONGEST_BURST_SECONDS
            while self._folded.is_set() and time.monotonic() < latest:
                self._folded.clear()
                await asyncio.sleep(_LULL_SECONDS)
            self._learner.note_change()

    async def _watch(self) -> NoReturn:
        while True:
            async with self._state_lock:
                self._changed.clear()
                await self._publish_all()
                # While a command is on its way, looking again would only repeat it.
                looking = self._recorded <= self._feed.position
                for command in self._due_commands() if looking else []:
                    self._recorded = await self._claim.record(command)
            await asyncio.sleep(_TICK_SECONDS)
            await wait_for_event(self._changed, self._deadlines.due - time.monotonic() if looking else inf)

    def _due_commands(self) -> list[Command]:
        return self._deadlines.look(time.monotonic(), time.time(), behind=self._state.needs_catching_up)

    async def _publish_all(self) -> None:
        if self._state.unfinished:
            await self._threads.run(self._state.finish_batch, len(self._state.plan))
        await self._publish()

    async def _publish(self) -> None:
        """Store the counters and any new plan. The last batch's report may follow in a later call."""
        feed, state = self._feed, self._state
        if self._published == feed.position and not state.output.history:
            return
        output, state.output = state.output, Output()
        status, version, plan = state.status, state.tally.plan_version, None
        if version != self._plan_version:
            network_id, next_round = self._claim.network_id, status.next_round
            plan = PlanReply.of(
                network_id, state.settings, state.plan, version=version, next_round=next_round
            )
        shown = Publication(
            *(feed.position, feed.entries, feed.taken, state.open.admission_limit, status, plan),
            *(output.late, output.invalid, output.history, status.batches - bool(state.unfinished)),
        )
        given = await self._claim.publish(shown)
        self._published, self._published_at, self._plan_version = feed.position, time.monotonic(), version
        for seconds in output.fold_seconds:
            _FOLD_SECONDS.observe(seconds)
        if given is not None and given != feed.entries:
            await self._record_loss(given - feed.entries)

    async def _record_loss(self, entries: int) -> None:
        """Record that Redis lost entries. A change of settings may have been among them."""
        lost = {"network": self._claim.name, "entries": entries if entries > 0 else "unknown"}
        log.error("stream entries were trimmed or deleted before they were folded", extra=lost)
        current = await self._networks.definition(self._claim.name)
        await self._claim.record(Lost(entries=entries))
        self._recorded = await self._claim.record(
            Reconfigure(settings=current.settings, version=current.version)
        )
