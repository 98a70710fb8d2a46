"""A message's way from the broker to the network, and the acknowledgement's way back."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from covnet.bridge.broker import BrokerAddress, BrokerLink
from covnet.bridge.journal import BURST_SECONDS, Journal
from covnet.bridge.messages import Message
from covnet.bridge.payloads import PayloadReader
from covnet.bridge.problems import ProblemLog, log
from covnet.bridge.publishing import Publisher
from covnet.bridge.topics import ROOT
from covnet.bridge.uploads import Uploader
from covnet.client import AsyncClient

_UPLOAD_READINGS = 5000
_MOST_WAITING = 5_000_000  # readings in the journal, or about 400 MB
_MOST_EXPLAINED = 1000  # fields and topics whose omission is logged, once each
_COMMIT_SECONDS = 1.0  # while the service is slow or away
_SMALL_WINDOW = 20  # unacknowledged messages that Mosquitto allows in MQTT 3.1.1
_DRAIN_SECONDS = 3.0
_CACHE_SECONDS = 30.0  # Zigbee2MQTT publishes each device's cached state just after it comes online


class Relay:
    """One running bridge."""

    def __init__(
        self,
        network: str,
        client: AsyncClient,
        reader: PayloadReader,
        journal: Journal,
        address: BrokerAddress,
        client_id: str,
        filters: Sequence[str],
    ) -> None:
        self._network, self._client, self._reader, self._journal = network, client, reader, journal
        self._problems = ProblemLog()
        self._uploader = Uploader(client, network, self._problems)
        self._link = BrokerLink(
            *(address, client_id, filters, self._take),
            former_filters=journal.former_filters(filters),
            on_session=self._begin_session,
        )
        self._packet_ids: list[int] = []
        self._unacknowledged: dict[int, tuple[int, list[int]]] = {}
        """For each entry of the journal, the connection and the packet ids of its messages."""
        self._explained: set[str] = set()
        self._has_work, self._is_idle = asyncio.Event(), asyncio.Event()
        self._cached_prefix, self._cached_until = "", 0.0

    async def run(self, stop: asyncio.Event, field_reader: AsyncClient | None) -> None:
        """Relay until `stop` is set. Without a client to read the field, nothing is published."""
        jobs = [self._link.run(), self._upload(), self._commit_regularly()]
        if field_reader:
            publisher = Publisher(self._client, field_reader, self._network, self._link, self._problems)
            jobs += [publisher.publish_plans(), publisher.publish_fields()]  # type: ignore[list-item]
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(job) for job in jobs]
                await stop.wait()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._is_idle.wait(), _DRAIN_SECONDS)
                for task in tasks:
                    task.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        self._commit()
        self._problems.flush()
        log.info("stopped", extra={"stored": self._uploader.stored, "waiting": self._journal.waiting})

    def _begin_session(self, was_kept: bool) -> None:
        self._packet_ids.clear()  # the broker sends these messages again
        if not was_kept:
            self._journal.forget_packets()
            log.info("the broker has begun a new session: it kept no messages for the bridge until now")

    def _take(self, message: Message) -> None:
        topic, payload, packet_id, is_marked_duplicate, is_retained = message
        is_resent = False
        if packet_id:
            self._packet_ids.append(packet_id)
            is_resent = self._journal.is_resent(packet_id, is_marked_duplicate, topic.encode() + payload)
        # A retained message is the old one that a broker sends to every new subscription.
        if not (is_resent or is_retained):
            if packet_id or self._journal.waiting < _MOST_WAITING:
                self._note_readings(topic, payload)
            else:
                lost = f"{_MOST_WAITING:,} readings wait for the service, so a message at QoS 0 was dropped"
                self._problems.report("journal", "full", lost)
        if len(self._journal.uncommitted) >= _UPLOAD_READINGS:
            self._commit()
        self._is_idle.clear()
        self._has_work.set()

    def _note_readings(self, topic: str, payload: bytes) -> None:
        arrival, contents = time.time(), self._reader.read(topic, payload)
        if topic.endswith("/bridge/state") and b"online" in payload:
            self._cached_prefix, self._cached_until = (
                topic.removesuffix("bridge/state"),
                arrival + _CACHE_SECONDS,
            )
        is_replay = arrival < self._cached_until and topic.startswith(self._cached_prefix)
        for reading in contents.readings:
            self._journal.add(reading, arrival, is_replay=is_replay, repeats_cache=contents.repeats_cache)
        for name, reason in contents.left_out:
            if (
                name not in self._explained
                and len(self._explained) < _MOST_EXPLAINED
                and not topic.startswith(ROOT)
            ):
                self._explained.add(name)
                log.info("%r is no sensor: %s", name, reason)
        for fault in contents.faults:
            self._problems.report("topic", topic, f"on {topic!r}, {fault}")
        # What comes before the answer to the subscription was queued in the session.
        if self._link.granted is None and any(r.time is None and r.round is None for r in contents.readings):
            self._problems.report(
                *("session", "undated"),
                f"a message on {topic!r} waited at the broker and holds no time, so it is dated now, "
                "which may be the wrong round; make the device send its time",
            )

    def _commit(self) -> None:
        if self._packet_ids or self._journal.uncommitted:
            self._unacknowledged[self._journal.commit()] = self._link.connection, self._packet_ids
            self._packet_ids = []

    async def _commit_regularly(self) -> NoReturn:
        while True:
            await asyncio.sleep(_COMMIT_SECONDS)
            await self._let_burst_end()
            self._commit()

    async def _let_burst_end(self) -> None:
        """Wait for values that may replace cached ones, unless the broker's window is filling meanwhile."""
        if self._journal.unchanged and len(self._packet_ids) < _SMALL_WINDOW // 2:
            await asyncio.sleep(BURST_SECONDS)

    async def _upload(self) -> NoReturn:
        """Entries go in order, so a resent message is never acknowledged before its first copy is stored."""
        while True:
            await self._let_burst_end()
            self._has_work.clear()
            self._commit()
            while entry := self._journal.oldest():
                await self._uploader.store(entry)
                self._journal.remove(entry)
                self._link.acknowledge(*self._unacknowledged.pop(entry.number, (0, [])))
            if not self._has_work.is_set():
                self._is_idle.set()
                await self._has_work.wait()
