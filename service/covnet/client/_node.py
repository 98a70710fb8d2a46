"""`Node`: the protocol, driven by a thread."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self, SupportsFloat

from covnet.client._base_node import PATIENCE_SECONDS, BaseNode
from covnet.client._client import Client
from covnet.client._errors import CovnetError

Read = Callable[[str], SupportsFloat | None]


class Node(BaseNode):
    """A device that owns sensors of one network, and reads them as the plan says.

        with Node("lab", "kitchen", url="http://127.0.0.1:8000") as node:
            node.run(lambda sensor: thermometer.read())

    A thread does the sending, so sampling never waits for the network. Entering the block raises if
    the service refuses the network, the token or a sensor, but not if the service is away. Leaving
    it allows five seconds for the last readings.
    """

    def sample(self, round: int, read: Read) -> dict[str, float]:
        """Play one round: call `read(sensor)` for each sensor that is due, and for no other.

        Call it in every round, with rising numbers. They may fall only when the network's `next_round`
        has been set back. A read that raises, or gives None or a non-finite number, is counted and
        skipped. Returns the readings taken, by sensor.
        """
        with self._lock:
            if self._running and self._protocol.check_plan_for(round):
                self._changed.notify_all()
                self._changed.wait_for(self._protocol.has_answer, PATIENCE_SECONDS)
            drawn = self._draw(round)
        outcomes: dict[str, object] = {}
        for sensor in drawn:
            try:
                outcomes[sensor] = read(sensor)
            except Exception as error:
                outcomes[sensor] = error
        with self._changed:
            self._changed.notify_all()
            return self._protocol.record(round, drawn, outcomes)

    def run(self, read: Read, *, rounds: int | None = None) -> None:
        """Call `sample` as each round begins on the wall clock, for ever or for so many `rounds`.

        The network needs `period_seconds`. The clock comes with the plan, so this waits for one.
        """
        played = 0
        while played != rounds:
            with self._lock:
                round, wait = self._by_clock()
                if wait:
                    self._changed.wait(wait)
                    continue
            self.sample(round, read)
            played += 1

    def drain(self, timeout: float | None = None) -> bool:
        """Wait until all that was sampled is sent and declared. Returns False if time ran out."""
        with self._lock:
            self._check_running()
            self._protocol.drain()
            self._changed.notify_all()
            return self._changed.wait_for(self._protocol.is_idle, timeout)

    def __enter__(self) -> Self:
        client = Client(**self._connection)  # first, since a bad URL must not leave the spool open
        self._begin()
        self._changed = threading.Condition(self._lock)
        self._sender = threading.Thread(target=self._send, args=(client,), name="covnet-node", daemon=True)
        self._sender.start()
        try:
            with self._changed:
                self._changed.wait_for(self._protocol.has_answer, PATIENCE_SECONDS)
                self._protocol.check_setup()
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        try:
            self.drain(PATIENCE_SECONDS)
        finally:
            self._stop()

    def _stop(self) -> None:
        with self._changed:
            self._end()
            self._changed.notify_all()
        # A request that hangs cannot be interrupted; the thread then ends by itself, at its time-out.
        self._sender.join(timeout=1.0)

    def _send(self, client: Client) -> None:
        with client, self._changed:
            while self._running:
                delay = self._protocol.delay(time.monotonic())
                if delay != 0:
                    self._changed.wait(delay)
                    continue
                request = self._protocol.next_request()
                try:
                    with self._unlocked():
                        reply = request(client)
                except CovnetError as error:
                    self._protocol.failed(error, time.monotonic())
                else:
                    self._protocol.succeeded(reply)
                self._changed.notify_all()

    @contextmanager
    def _unlocked(self) -> Iterator[None]:
        self._lock.release()
        try:
            yield
        finally:
            self._lock.acquire()
