"""The options and properties that `Node` and `AsyncNode` share."""

import logging
import threading
import time
from collections.abc import Sequence
from os import PathLike
from typing import Any

from covnet.client._client import DEFAULT_URL
from covnet.client._errors import CovnetError
from covnet.client._models import Plan
from covnet.client._outbox import Outbox
from covnet.client._protocol import NodeStats, Protocol
from covnet.client._sampler import Sampler

log = logging.getLogger("covnet.client")

PATIENCE_SECONDS = 5.0  # how long a node waits for its first plan, and to send its last readings
_REQUEST_SECONDS = 15.0
_CLOCK_CHECK_SECONDS = 10.0  # a node sleeps no longer than this, in case the clock is set meanwhile


class BaseNode:
    def __init__(
        self,
        network: str,
        sensors: str | Sequence[str],
        *,
        url: str = DEFAULT_URL,
        token: str | None = None,
        buffer_size: int = 100_000,
        initial_p: float = 1.0,
        seed: int | None = None,
        spool: str | PathLike[str] | None = None,
    ) -> None:
        """Set the node up; nothing is sent until its `with` block is entered.

        Args:
            sensors: One id, or a gateway's several.
            buffer_size: The most readings kept through an outage; beyond it the oldest are dropped.
            initial_p: The p until a first plan arrives. With 0, nothing is read until then.
            seed: Makes the node's own coins repeatable. The schedules use the network's seed instead.
            spool: A file in which to keep the unsent readings and the plan, so that they outlast a reboot.
        """
        if buffer_size < 1:
            raise ValueError(f"buffer_size must be at least 1, not {buffer_size}")
        ids = [sensors] if isinstance(sensors, str) else list(sensors)
        self._protocol = Protocol(network, Sampler(ids, initial_p=initial_p, seed=seed), Outbox(buffer_size))
        self._connection: dict[str, Any] = {"url": url, "token": token, "timeout": _REQUEST_SECONDS}
        self._spool = spool
        self._lock = threading.RLock()
        self._running = self._used = False

    @property
    def plan(self) -> Plan | None:
        """The plan being followed, or None before the first."""
        return self._protocol.plan

    @property
    def error(self) -> CovnetError | None:
        """Why the node is retrying, or None while all is well."""
        return self._protocol.error

    @property
    def stats(self) -> NodeStats:
        """A snapshot of the node's counts."""
        with self._lock:
            return self._protocol.stats()

    def _begin(self) -> None:
        if self._used:
            raise RuntimeError("a node starts only once: make a new one")
        if self._spool is not None:
            from covnet.client._spool import Spool  # loads SQLite, which a node without a spool can skip

            self._protocol.open_spool(Spool(self._spool, self._protocol.network))
        self._running = self._used = True

    def _check_running(self) -> None:
        if not self._running:
            raise RuntimeError("the node is not running: use it inside its `with` block")

    def _draw(self, round: int) -> dict[str, float]:
        self._check_running()
        return self._protocol.sampler.draw(round)

    def _by_clock(self) -> tuple[int, float]:
        self._check_running()
        round, wait = self._protocol.by_clock(time.time())
        return round, min(wait, _CLOCK_CHECK_SECONDS)

    def _end(self) -> None:
        self._running = False
        fate = "the spool keeps them for the next run" if self._protocol.close_spool() else "they are lost"
        if left := self.stats.buffered:
            log.warning("stopped with %d readings unsent: %s", left, fate)
