"""The steps that every write takes: parse the body, add its new sensors, and store its readings."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from math import inf
from typing import NamedTuple
from weakref import WeakValueDictionary

from prometheus_client import Counter
from pydantic import ValidationError

from covnet.api.problems import Problem
from covnet.api.work import WorkQueue
from covnet.ingest.errors import BadInput
from covnet.ingest.packed_body import read_packed
from covnet.ingest.readings import EntryBuilder
from covnet.network.change import Change
from covnet.network.settings import SettingError
from covnet.store.connection import Connection
from covnet.store.errors import SettingsChanged, StoreError
from covnet.store.intake import Intake
from covnet.store.networks import Definition, Networks
from covnet.store.rejections import record_invalid

Parser = Callable[[bytes, EntryBuilder], None]
Lookup = Callable[[str], Awaitable[Definition]]

_INLINE_BYTES = 32_000  # a larger body is parsed in a thread, so that other requests go on
_INLINE_PACKED_BYTES = 2**20  # checking this much takes under a millisecond, less than the trip to a thread
_REPORT_SECONDS = 60  # between reports of one kind of fault, since a sender repeats it in every request

_LEFT_OUT = Counter(
    "covnet_left_out", "Values that this process left out of the writes it took.", ["network", "reason"]
)

log = logging.getLogger(__name__)


class Written(NamedTuple):
    accepted: int
    plan_version: int
    late: int
    left_out: int
    warnings: list[str]


class Writer:
    """`cached` may give a network's settings out of date; `fresh` reads them from Redis."""

    def __init__(
        self, redis: Connection, intake: Intake, queue: WorkQueue, cached: Lookup, fresh: Lookup
    ) -> None:
        self._redis, self._networks, self._intake, self._queue = redis, Networks(redis), intake, queue
        self._cached, self._fresh = cached, fresh
        self._joining: dict[str, dict[str, None]] = {}
        """For each network, the ids that wait to be added, in the order in which they came."""
        self._join_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._reported: dict[tuple[str, str], float] = {}

    async def write(
        self, name: str, body: bytes, parse: Parser, *, request_id: str = "", network_id: str | None = None
    ) -> Written:
        """Store a body's readings. With `network_id`, only a network that has this id takes them."""
        arrival, network, no_room = time.time(), await self._cached(name), None
        attempts = 0
        while True:
            attempts += 1
            builder = EntryBuilder(network.settings, arrival, no_room)
            try:
                # While new sensors keep joining, a slow body could be out of date at every attempt.
                # After two, it makes them wait.
                async with self._join_lock(name) if attempts > 2 else nullcontext():
                    network = await self._fresh(name) if attempts > 2 else network
                    builder.settings = network.settings
                    if network_id not in (None, network.id):
                        detail = f"{name} was deleted and created again; fetch its plan, then send this again"
                        raise Problem.at("Covnet-Network-Id", detail, status=409)
                    await self._parse(name, body, parse, builder)
                    if not builder.new_sensors:
                        return await self._store(network, builder, request_id)
            except (BadInput, Problem, SettingsChanged) as error:
                # The refusal stands only if the settings that it was judged by are still the network's.
                before, network = network, await self._fresh(name)
                if (before.id, before.version) == (network.id, network.version):
                    if not isinstance(error, SettingsChanged):
                        await self._report(name, builder)
                    raise
            else:
                no_room = await self._join(name, list(builder.new_sensors))
                network = await self._fresh(name)

    async def _parse(self, name: str, body: bytes, parse: Parser, builder: EntryBuilder) -> None:
        if len(body) <= (_INLINE_PACKED_BYTES if parse is read_packed else _INLINE_BYTES):
            return parse(body, builder)
        async with self._queue.turn(name):
            return await self._queue.run(lambda: parse(body, builder))

    async def _store(self, network: Definition, builder: EntryBuilder, request_id: str) -> Written:
        entry = builder.entry()
        version, oldest_round = await self._intake.append(network, entry, request_id)
        if builder.left_out:
            await self._report(network.name, builder)
        return Written(
            entry.readings,
            version,
            builder.count_before(oldest_round),
            builder.left_out.total(),
            builder.warnings,
        )

    def _join_lock(self, name: str) -> asyncio.Lock:
        return self._join_locks.setdefault(name, asyncio.Lock())

    async def _join(self, name: str, sensors: list[str]) -> str | None:
        """Add sensors to a network, or say why it cannot take them.

        Each change costs the coordinator a new plan, so the requests that wait here share the next one.
        """
        self._joining.setdefault(name, {}).update(dict.fromkeys(sensors))
        async with self._join_lock(name):
            waiting = self._joining.pop(name, {}) | dict.fromkeys(sensors)
            network = await self._fresh(name)
            places = EntryBuilder(network.settings, time.time())
            with suppress(KeyError):  # `auto_add` has been switched off meanwhile
                for sensor in waiting:
                    places.position(sensor)
            try:
                if places.new_sensors:
                    change = Change.model_validate({"add_sensors": list(places.new_sensors)})
                    command = await asyncio.to_thread(change.command, network.settings, network.version + 1)
                    await self._networks.command(network, command)
            except SettingsChanged:
                pass  # another process came first; the caller parses its body again, and may come back
            except SettingError as error:
                return str(error)
            except ValidationError as error:
                return str(BadInput.from_pydantic(error.errors()))
        return None

    async def _report(self, name: str, builder: EntryBuilder) -> None:
        """Count what was left out, and show its faults where an operator looks: few senders read a reply."""
        for kind, count in builder.left_out.items():
            _LEFT_OUT.labels(name, kind).inc(count)
        for kind, fault in builder.faults.items():
            if time.monotonic() - self._reported.get((name, kind), -inf) >= _REPORT_SECONDS:
                self._reported[name, kind] = time.monotonic()
                log.warning("left out of a write: %s", fault.reason, extra={"network": name})
                with suppress(StoreError):  # the readings are stored, so the request must not fail now
                    await record_invalid(self._redis, name, fault)
