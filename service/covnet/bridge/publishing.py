"""Publishing each sensor's plan and filled-in value as retained messages."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

import orjson

from covnet.bridge.broker import BrokerLink
from covnet.bridge.problems import ProblemLog, log
from covnet.bridge.topics import own_topic
from covnet.client import AccessError, AsyncClient, CovnetError, Plan
from covnet.client.micronode import threshold

Documents = dict[str, dict[str, Any]]

_POLL_SECONDS = 1.0
_LONGEST_FIELD_SECONDS = 10.0
_OF_THE_PLAN = (
    *("sampling", "seed", "policy", "version", "network_id"),
    *("batch_size", "next_round", "period_seconds", "start_time", "round_to"),
)


class Publisher:
    """`reader` is the client that reads the field, which a `node` token may not."""

    def __init__(
        self, client: AsyncClient, reader: AsyncClient, network: str, link: BrokerLink, problems: ProblemLog
    ) -> None:
        self._client, self._reader, self._network = client, reader, network
        self._link, self._problems = link, problems
        self._plan: Plan | None = None

    async def publish_plans(self) -> NoReturn:
        await self._keep_published("plan", self._plans, lambda: 0.05)

    async def publish_fields(self) -> None:
        def pause() -> float:
            period = self._plan and self._plan.period_seconds
            return min(max((period or 0) / 4, _POLL_SECONDS), _LONGEST_FIELD_SECONDS)

        try:
            await self._keep_published("field", self._fields, pause)
        except AccessError as error:
            log.warning("filled-in values are not published (%s); pass --read-token to have them", error)

    async def _plans(self) -> Documents:
        after = self._plan.version if self._plan else None
        self._plan = plan = await self._client.plan(self._network, after=after, wait=_POLL_SECONDS)
        whole = plan.to_dict()
        shared = {name: whole[name] for name in _OF_THE_PLAN}
        return {
            sensor: {"position": position, "p": p, "threshold": threshold(p)} | shared
            for position, (sensor, p) in enumerate(zip(plan.sensors, plan.p, strict=True))
        }

    async def _fields(self) -> Documents:
        field = await self._reader.field(self._network, wait=0)
        if field["round"] is None:
            return {}
        shared = {name: field[name] for name in ("round", "time", "stale", "fallback")}
        return {
            sensor: {name: field[name][i] for name in ("value", "sd", "observed", "surprise")} | shared
            for i, sensor in enumerate(field["sensors"])
        }

    async def _keep_published(
        self, kind: str, fetch: Callable[[], Awaitable[Documents]], pause: Callable[[], float]
    ) -> NoReturn:
        """Publish what changes. A new connection gets all, since the broker may have lost them."""
        published: Documents = {}
        connection = 0
        while True:
            if not self._may_publish():
                await asyncio.sleep(0.1)
                continue
            try:
                documents = await fetch()
            except CovnetError as error:
                if kind == "field" and isinstance(error, AccessError):
                    raise
                self._problems.report(kind, str(error.status), f"cannot publish the {kind} for now: {error}")
                await asyncio.sleep(_POLL_SECONDS)
                continue
            if self._may_publish():
                for sensor in published.keys() - documents.keys():  # the network was created again
                    self._link.publish(own_topic(self._network, kind, sensor), b"")
                for sensor, document in documents.items():
                    if connection != self._link.connection or published.get(sensor) != document:
                        payload = orjson.dumps({"sensor": sensor} | document)
                        self._link.publish(own_topic(self._network, kind, sensor), payload)
                published, connection = documents, self._link.connection
            await asyncio.sleep(pause())

    def _may_publish(self) -> bool:
        """A broker that refuses covnet's topics, as The Things Stack does, may hang up on a publisher."""
        return self._link.grants(own_topic(self._network, "readings", "any"))
