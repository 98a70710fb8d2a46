"""Sensors' health, the history of batches, and what was set aside."""

import time

from fastapi import APIRouter

from covnet.api.backend import Service
from covnet.api.query import ClosedRoute
from covnet.api.schemas import History, Name, Rejected
from covnet.network.reports import Health, SensorHealth

router = APIRouter(tags=["reports"], route_class=ClosedRoute)


@router.get("/{name}/sensors")
async def sensors(name: Name, backend: Service) -> Health:
    """Each sensor's record, with flags for the silent, stuck, lossy and over-reporting ones."""
    health = await (await backend.results.health(name)).load()
    # The coordinator stores nothing new while a whole network is quiet, so that case is judged here.
    cut_off = time.time() - health.silence_seconds

    def judged(sensor: SensorHealth) -> SensorHealth:
        quiet = sensor.last_heard and sensor.last_heard.timestamp() < cut_off and not sensor.retired
        return sensor.model_copy(update={"silent": True}) if quiet else sensor

    return health.model_copy(update={"sensors": [judged(sensor) for sensor in health.sensors]})


@router.get("/{name}/history")
async def history(name: Name, backend: Service) -> History:
    """Figures for each of the latest thousand batches, oldest first."""
    return History(history=await backend.results.history(name))


@router.get("/{name}/rejected")
async def rejected(name: Name, backend: Service) -> Rejected:
    """The latest thousand late readings, and as many invalid stream entries with their reasons."""
    await backend.results.caught_up(name)
    late = await backend.networks.side_stream(name, "late")
    return Rejected(late=late, invalid=await backend.networks.side_stream(name, "invalid"))
