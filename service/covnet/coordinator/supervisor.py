"""Sharing the networks among coordinators, and keeping a worker running for each of this one's.

Each coordinator renews one lease. All see the same list of leases, and give each network to the holder
that ranks highest for its name, so a coordinator that joins or leaves moves only its own share.
"""

import asyncio
import gc
import hashlib
import logging
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NoReturn

from covnet.coordinator.recovery import recover
from covnet.coordinator.worker import SharedResources, Worker
from covnet.network.entries import UnknownCommand
from covnet.store.bus import Bus
from covnet.store.claim import Claim
from covnet.store.connection import Connection
from covnet.store.errors import Fenced, NoSuchNetwork, StoreError, Unavailable, Unreadable
from covnet.store.networks import Networks
from covnet.store.registry import Roster
from covnet.store.waiting import wait_for_event

_RENEW_SECONDS = 1
_RETRY_SECONDS = 10
_STOP_SECONDS = 20
_INTERRUPTIONS_IGNORED = 2  # an outage or a handover ends each worker once or twice
_SETTLED_SECONDS = 30

log = logging.getLogger(__name__)


@dataclass
class _Job:
    """The task that recovers one network and then runs its worker."""

    task: "asyncio.Task[None]" = field(init=False)
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    worker: Worker | None = None
    wanted_views: set[str] = field(default_factory=set)
    """Views that were asked for while the worker was recovering."""


def owner(name: str, coordinators: list[str]) -> str:
    """The coordinator that runs this network, chosen by rendezvous hashing."""
    return max(
        coordinators, key=lambda coordinator: hashlib.sha256(f"{coordinator} {name}".encode()).digest()
    )


class Supervisor:
    def __init__(self, redis: Connection, bus: Bus, coordinator_id: str) -> None:
        self._redis, self._bus, self._id = redis, bus, coordinator_id
        self._networks, self._shared = Networks(redis), SharedResources()
        self._jobs: dict[str, _Job] = {}
        self._roster: Roster | None = None
        self._names: list[str] = []
        self._owned: set[str] = set()
        self._interruptions = Counter[str]()
        self._wake = asyncio.Event()
        self._state_was_dropped = False
        bus.listeners.append(self._on_notification)

    async def run(self) -> NoReturn:
        unreachable = False
        while True:
            await wait_for_event(self._wake, _RENEW_SECONDS)
            self._wake.clear()
            if self._state_was_dropped:  # a worker's parts refer to each other, and can hold gigabytes
                self._state_was_dropped = False
                gc.collect()
            try:
                await self.renew_lease()
            except StoreError as error:
                if not unreachable:
                    log.warning(f"{error}; waiting for it")
                unreachable = True
            else:
                if unreachable:
                    log.info("Redis is back")
                unreachable = False

    async def renew_lease(self) -> None:
        """Renew the lease, then start and stop workers to match this coordinator's share of the networks."""
        registry = self._networks.registry
        before, roster = self._roster, await registry.renew_lease(self._id)
        if roster.joined:  # an idle worker would not find out that it is fenced until its next write
            for name in self._jobs:
                self._abandon(name)
        if before and before.dataset and before.dataset != roster.dataset:
            await registry.add_survivors(self._names)
            gone = sorted(set(self._names) - set(await registry.names()))
            log.error(
                "Redis has lost its data; restore a backup, or create the networks again",
                extra={"networks": gone},
            )
        if roster != before:
            self._names = await registry.names()
            self._owned = {name for name in self._names if owner(name, roster.coordinators) == self._id}
            self._interruptions = Counter(
                {name: n for name, n in self._interruptions.items() if name in self._owned}
            )
            self._roster = roster
        if roster.joined or before is None or before.coordinators != roster.coordinators:
            log.info(
                "sharing the networks", extra={"coordinators": roster.coordinators, "own": len(self._owned)}
            )
            await self._bus.send("roster")
        for name in self._jobs.keys() - self._owned:
            self._jobs[name].stop.set()
        for name in self._owned - self._jobs.keys():
            job = self._jobs[name] = _Job()
            job.task = asyncio.create_task(self._work(name, job), name=name)
            job.task.add_done_callback(lambda task: self._jobs.pop(task.get_name()))

    async def close(self) -> None:
        """Leave checkpoints, then hand the networks over."""
        for job in self._jobs.values():
            job.stop.set()
        if tasks := [job.task for job in self._jobs.values()]:
            await asyncio.wait(tasks, timeout=_STOP_SECONDS)
            for task in tasks:
                task.cancel()  # nothing is lost: the stream still holds all that follows the last checkpoint
            await asyncio.wait(tasks)
        await self._shared.fitter.close()
        with suppress(StoreError):
            await self._networks.registry.end_lease(self._id)
            await self._bus.send("roster")

    def _on_notification(self, topic: str, name: str) -> None:
        job = self._jobs.get(name)
        if topic == "network" and job:  # deleted, and perhaps made anew
            self._abandon(name)
        if topic in ("network", "roster", ""):
            self._wake.set()
        elif job and topic.startswith("want-"):
            view = topic.removeprefix("want-")
            job.worker.want(view) if job.worker else job.wanted_views.add(view)

    def _abandon(self, name: str) -> None:
        """End a job without a checkpoint. If the network is still this coordinator's, a new job starts."""
        task = self._jobs[name].task
        task.cancel()
        task.add_done_callback(lambda _: self._wake.set())

    def _log_interruption(self, name: str, error: StoreError, lasted: float) -> None:
        """Warn only of a worker that ends again and again, which points to a fault in its own network."""
        self._interruptions[name] = 1 if lasted > _SETTLED_SECONDS else self._interruptions[name] + 1
        lost = isinstance(error, NoSuchNetwork)
        reason = "the network's keys are gone from Redis; create it again, or delete it" if lost else error
        level = logging.WARNING if self._interruptions[name] == _INTERRUPTIONS_IGNORED + 1 else logging.DEBUG
        log.log(level, str(reason), extra={"network": name})

    async def _work(self, name: str, job: _Job) -> None:
        claim, started = None, time.monotonic()
        try:
            claim = await Claim.take(self._redis, name, self._id)
            record = await self._networks.record(name)
            job.worker = Worker(claim, record, await recover(claim, record), self._networks, self._shared)
            log.debug("recovered", extra={"network": name, "seconds": time.monotonic() - started})
            for view in job.wanted_views:
                job.worker.want(view)
            await job.worker.run(job.stop)
            return
        except Exception as raised:
            error = raised.exceptions[0] if isinstance(raised, ExceptionGroup) else raised
            if isinstance(error, Fenced | NoSuchNetwork | Unavailable):
                self._log_interruption(name, error, time.monotonic() - started)
                return
            expected = isinstance(error, Unreadable | UnknownCommand)
            reason = str(error) if expected else f"the coordinator failed with {error!r}; see its log"
            log.error(reason, extra={"network": name}, exc_info=None if expected else error)
            del error
        finally:
            self._state_was_dropped |= job.worker is not None
            job.worker = None
        if claim:
            with suppress(StoreError):
                await claim.report_failure(reason)
        await wait_for_event(job.stop, _RETRY_SECONDS)
