"""What the routes work with: the store, and this process's caches of it."""

import logging
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from covnet.api.cache import Cache
from covnet.api.guard import Access
from covnet.api.results import Results
from covnet.api.signals import Coalesced, Signals
from covnet.api.work import WorkQueues
from covnet.api.writing import Writer
from covnet.network.settings import Settings
from covnet.store.bus import Bus
from covnet.store.connection import Connection
from covnet.store.intake import Intake
from covnet.store.networks import Definition, Networks, Record
from covnet.store.tokens import Tokens

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Policy:
    """The options of `covnet serve` that the API enforces: its access rules and its limits."""

    token: str | None
    hosts: list[str]
    max_networks: int
    max_backlog: int


class Backend:
    def __init__(self, redis: Connection, bus: Bus, policy: Policy) -> None:
        self.max_networks = policy.max_networks
        self.networks, self.tokens = Networks(redis), Tokens(redis)
        self.access = Access(self.tokens, admin_token=policy.token, hosts=policy.hosts)
        self.signals, self.cache, self.queues = Signals(bus), Cache(), WorkQueues()
        self.results = Results(self.networks, bus, self.signals, self.cache)
        self.plan = Coalesced(self.networks.plan)
        self.fresh_definition = Coalesced(self._load_definition)
        intake = Intake(redis, max_backlog=policy.max_backlog)
        self.writer = Writer(redis, intake, self.queues.parsing, self.definition, self.fresh_definition)
        self.plan_sources: dict[str, str | None] = {}
        """The id of the network whose plans were served under each name; None if there were several."""
        self._definitions: dict[str, Definition] = {}
        self._dataset: bytes | None = None
        self._data_was_lost = False
        bus.listeners.append(self._on_notification)

    async def definition(self, name: str, record: Record | None = None) -> Definition:
        """The network's settings at the record's version. Without a record, a cached copy may be returned."""
        known = self._definitions.get(name)
        if known and (record is None or (known.id, known.version) == (record.id, record.settings_version)):
            return known
        return await self.fresh_definition(name)

    async def current_settings(self, name: str) -> Settings:
        return (await self.definition(name, await self.networks.record(name))).settings

    async def data_was_lost(self) -> bool:
        """Whether Redis has come back empty while this process ran."""
        before, self._dataset = self._dataset, await self.networks.registry.dataset()
        if before and before != self._dataset:
            self._data_was_lost = True
            log.error("Redis has lost its data: requests for the networks that it held now get 404")
        return self._data_was_lost

    async def _load_definition(self, name: str) -> Definition:
        self._definitions.pop(name, None)
        if self._dataset is None:
            await self.data_was_lost()
        definition = self._definitions[name] = await self.networks.definition(name)
        return definition

    def _on_notification(self, topic: str, name: str) -> None:
        if topic in ("network", ""):
            self._definitions.pop(name, None)
            self.cache.forget(name)


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


Service = Annotated[Backend, Depends(_backend)]
