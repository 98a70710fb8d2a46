"""Decides which request a node sends next, and when to retry. It does no I/O and reads no clock."""

import logging
import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import index, methodcaller
from typing import TYPE_CHECKING, Any

from covnet.client._errors import CovnetError, NotFoundError, RefusedError, UnavailableError
from covnet.client._models import Plan
from covnet.client._outbox import Outbox, PendingUpload
from covnet.client._routes import network_path
from covnet.client._sampler import Sampler

if TYPE_CHECKING:
    from covnet.client._spool import Spool

log = logging.getLogger("covnet.client")

_FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 4.0  # less than the service's default grace, so a node returns before a batch closes
_LONGEST_RETRY_AFTER = 3600.0
_BAD_CONTENT = (413, 422)  # any other refusal is not the readings' fault, and they are kept


@dataclass(frozen=True, kw_only=True)
class NodeStats:
    """What a node has done. Always, `readings = sent + buffered + dropped + refused`.

    Attributes:
        rounds: Rounds sampled.
        missed_rounds: Rounds that the clock passed while `run` was busy or the device asleep.
        failed_reads: Reads that raised, or gave no usable number.
        readings: Reads that gave a number, and readings that an earlier run left in the spool.
        sent: Readings that the service has stored.
        buffered: Readings still to be sent.
        dropped: Readings lost to a full buffer, or because a re-created network cannot use them.
        refused: Readings that the service would not take.
        messages: Requests of every kind, failed ones included.
        plan_fetches: Those of the messages that asked for the plan.
        late: Those of the sent readings that came too late for the service to use.
    """

    rounds: int
    missed_rounds: int
    failed_reads: int
    readings: int
    sent: int
    buffered: int
    dropped: int
    refused: int
    messages: int
    plan_fetches: int
    late: int = 0


class Protocol:
    """The state of one node. Its driver runs one request at a time, and reports how each ended."""

    def __init__(self, network: str, sampler: Sampler, outbox: Outbox) -> None:
        network_path(network)
        self.network = network
        self.sampler = sampler
        self.plan: Plan | None = None
        self.error: CovnetError | None = None
        self._outbox = outbox
        self._upload: PendingUpload | None = None  # of the request under way; None for a plan fetch
        self._plan_is_stale = True
        self._joining: set[str] = set()  # sensors that their first reading will add to the network
        self._draining = False
        self._is_set_up = False  # until it is, `check_setup` raises errors and they are not logged
        self._backoff = 0.0
        self._retry_at = -math.inf
        self._messages = self._plan_fetches = self._late = 0
        self._is_warned = False

    def stats(self) -> NodeStats:
        return NodeStats(
            rounds=self.sampler.rounds,
            missed_rounds=self.sampler.missed_rounds,
            failed_reads=self.sampler.failed_reads,
            readings=self.sampler.readings,
            sent=self._outbox.sent,
            buffered=len(self._outbox),
            dropped=self._outbox.dropped,
            refused=self._outbox.refused,
            messages=self._messages,
            plan_fetches=self._plan_fetches,
            late=self._late,
        )

    def open_spool(self, spool: "Spool") -> None:
        """Go on from the plan and the readings that an earlier run left in the spool."""
        plan, readings = spool.open()
        self.sampler.readings += len(readings)
        self._outbox.restore(spool, readings)
        if self._outbox.dropped:
            log.warning(
                "the spool holds more than buffer_size: %d readings were dropped", self._outbox.dropped
            )
        if plan:
            self.plan = plan
            self.sampler.follow(plan)

    def close_spool(self) -> bool:
        """Close the spool, and return whether there was one."""
        spool, self._outbox.spool = self._outbox.spool, None
        if spool:
            spool.close()
        return spool is not None

    def check_plan_for(self, round: int) -> bool:
        """Ask for the plan if this round is out of order, since the network may have gone back too.

        Returns whether it did. The driver then waits for `has_answer`.
        """
        if self.sampler.can_play(index(round)):
            return False
        self._plan_is_stale = True
        return True

    def record(self, round: int, drawn: Mapping[str, float], outcomes: Mapping[str, Any]) -> dict[str, float]:
        """Finish a round, and return its readings by sensor."""
        round = index(round)
        readings = self.sampler.check(round, drawn, outcomes)
        had_dropped = self._outbox.dropped
        self._outbox.add(round, readings)
        if self._outbox.dropped and not had_dropped:
            log.warning("the buffer is full: the oldest readings are being dropped")
        self._draining = False
        return {reading.sensor: reading.value for reading in readings}

    def drain(self) -> None:
        """Declare the last round sampled without waiting for the end of its batch."""
        self._draining = True

    def is_idle(self) -> bool:
        every = 1 if self._draining or self.plan is None else self.plan.batch_size
        return not self._plan_is_stale and not self._outbox.is_due(every)

    def delay(self, now: float) -> float | None:
        """The seconds until the next request is due, or None if there is nothing to send."""
        return None if self.is_idle() else max(self._retry_at - now, 0.0)

    def next_request(self) -> Callable[[Any], Any]:
        """The request that is due, as a function that takes a `Client` or an `AsyncClient`."""
        self._messages += 1
        active = [sensor for sensor, p in self.sampler.p.items() if p > 0 and sensor not in self._joining]
        if not self._plan_is_stale:
            if active or len(self._outbox):
                self._upload = self._outbox.next_upload(active)
                return methodcaller("observe", self.network, **self._upload.arguments())
            # A node with no active sensor sends nothing, so no receipt would tell it of a new plan.
            # It fetches the plan instead.
            self._outbox.skip_progress()
            self._plan_is_stale = True
        self._upload = None
        self._plan_fetches += 1
        return methodcaller("plan", self.network)

    def succeeded(self, reply: Any) -> None:
        if self._upload is None:
            self._follow(reply)
        else:
            self._outbox.acknowledge(self._upload, reply.get("left_out", 0))
            if self._upload.readings:
                self._report_unused(reply)
            self._plan_is_stale = self.plan is None or reply["plan_version"] != self.plan.version
        # Fetching a plan does not show that uploads get through, so the error stays while one is waiting.
        if self._outbox.upload is None:
            if self.error:
                log.info("network %r is reached again", self.network)
            self.error = None
            self._backoff = 0.0

    def failed(self, error: CovnetError, now: float) -> None:
        if self._upload and error.status in _BAD_CONTENT:
            # The sensors may have changed, so fetch the plan. Once is enough: the halves that are sent
            # next carry no progress, and do not fetch it again.
            self._plan_is_stale = self._upload.progress is not None
            if self._outbox.refuse(self._upload):
                log.warning(
                    "network %r refused %s: %s", self.network, self._upload.readings or "progress", error
                )
            return
        is_news = self.error is None or error.status != self.error.status
        if is_news and (self._is_set_up or not isinstance(error, RefusedError)):
            log.warning("keeping readings and retrying: %s", error)
        self.error = error
        self._plan_is_stale |= isinstance(error, NotFoundError)
        longest = max(_LONGEST_RETRY_SECONDS, (self.plan and self.plan.period_seconds) or 0)
        self._backoff = min(max(2 * self._backoff, _FIRST_RETRY_SECONDS), longest)
        asked = error.retry_after if isinstance(error, UnavailableError) else None
        # Jitter, so that the nodes which lost the service together do not all return together.
        jittered = self._backoff * random.uniform(0.5, 1.0)
        self._retry_at = now + max(
            jittered, min(asked or 0, _LONGEST_RETRY_AFTER) * random.uniform(1.0, 1.25)
        )

    def has_answer(self) -> bool:
        """Whether the request for the plan has succeeded or failed."""
        return not self._plan_is_stale or self.error is not None

    def check_setup(self) -> None:
        """Raise what the first request showed to be wrong with the network, the token or a sensor."""
        if isinstance(self.error, RefusedError):
            raise self.error
        if self.plan and not self._plan_is_stale and (unknown := self._unknown(self.plan)):
            raise NotFoundError(
                f"network {self.network!r} has no sensor {unknown[0]!r}: "
                "check the id, or add it with `covnet update`"
            )
        self._is_set_up = True

    def by_clock(self, now: float) -> tuple[int, float]:
        """The next round, and the seconds until it begins. The wait is infinite until the first plan."""
        if self.plan is None:
            return 0, math.inf
        if self.plan.period_seconds is None:
            raise CovnetError(
                f"network {self.network!r} has no period_seconds to run by: create it with one, "
                "or number the rounds yourself and call sample(round, read)"
            )
        return self.sampler.by_clock(self.plan, now)

    def _report_unused(self, receipt: Mapping[str, Any]) -> None:
        """Count the late readings, and log a warning when readings begin to go unused."""
        count, reasons = receipt.get("late", 0), receipt.get("warnings", ())
        if reasons and not self._is_warned:
            log.warning("network %r left readings out: %s", self.network, " ".join(reasons))
        if count and not self._is_warned:
            log.warning(
                "network %r did not use %d readings, because their rounds are too old: check this node's "
                "clock or round numbers, or raise the network's late_rounds to cover longer outages",
                *(self.network, count),
            )
        self._is_warned = bool(count or reasons)
        self._late += count

    def _follow(self, plan: Plan) -> None:
        old, self.plan = self.plan, plan
        self._plan_is_stale = False
        self.sampler.follow(plan)
        self._joining = self.sampler.p.keys() - plan.sensors
        if self._outbox.spool:
            self._outbox.spool.save_plan(plan)
        is_same_network = old and old.network_id == plan.network_id
        # A new plan normally follows a closed batch. One that has not moved on may have gone back.
        if old and (
            not is_same_network or (plan.version != old.version and plan.next_round <= old.next_round)
        ):
            self.sampler.reopen(plan.next_round)
        if is_same_network:
            return
        self._outbox.declared = None
        if old and (old.period_seconds, old.start_time) != (plan.period_seconds, plan.start_time):
            self._outbox.forget_rounds()
            self.sampler.forget_rounds()
        if unknown := set(self._unknown(plan)):
            self._outbox.discard(unknown)
            if self._is_set_up:
                log.warning("network %r lacks these sensors: %s", self.network, sorted(unknown))

    def _unknown(self, plan: Plan) -> Sequence[str]:
        return [] if plan.auto_add else sorted(self._joining)
