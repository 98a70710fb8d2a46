"""What a supervisor or a monitoring system asks of a process."""

import asyncio

from fastapi import APIRouter
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from covnet.api import metrics
from covnet.api.backend import Service
from covnet.api.problems import retry_later
from covnet.api.schemas import Probe
from covnet.api.sensor_metrics import sample_sensors
from covnet.store.errors import NoSuchNetwork, Unavailable, Unreadable
from covnet.store.networks import Networks

router = APIRouter(tags=["operations"])

_READY_SECONDS = 2


@router.get("/healthz")
async def healthz() -> Probe:
    """200 while the process runs."""
    return Probe()


@router.get("/readyz")
async def readyz(backend: Service) -> Probe:
    """200 while Redis answers and takes writes."""
    try:
        async with asyncio.timeout(_READY_SECONDS):
            await backend.networks.registry.check_writable()
    except TimeoutError:
        raise retry_later(503, f"Redis did not answer within {_READY_SECONDS} seconds") from None
    return Probe()


@router.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(backend: Service) -> PlainTextResponse:
    """Prometheus metrics: the networks' counters, their sensors' gauges, and this process's figures."""
    try:
        names = await backend.networks.registry.names()
        found = await asyncio.gather(*(_sample(backend.networks, name) for name in names))
        samples = [sample for sample in found if sample]
        sensors = await sample_sensors(backend, [sample.record for sample in samples if sample.record])
    except Unavailable:
        samples, sensors = None, []
    async with backend.queues.scrapes.turn("this process"):
        text = await backend.queues.scrapes.run(lambda: metrics.render(samples, sensors))
    return PlainTextResponse(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


async def _sample(networks: Networks, name: str) -> metrics.NetworkSample | None:
    try:
        record = await networks.record(name)
        return metrics.NetworkSample(name, record, await networks.unread_entries(record))
    except NoSuchNetwork:
        return None
    except Unreadable:
        return metrics.NetworkSample(name, None, 0)
