"""Sensors' health, the history of batches, and what was set aside."""

import time

from fastapi import APIRouter

from covnet.api.backend import Service
from covnet.api.query import ClosedRoute
from covnet.api.schemas import History, Name, Rejected
from covnet.network.flags import UNHEARD
from covnet.network.reports import Health, SensorHealth
from covnet.network.settings import Settings

router = APIRouter(tags=["reports"], route_class=ClosedRoute)


@router.get("/{name}/sensors")
async def sensors(name: Name, backend: Service) -> Health:
    """Each sensor's record, with its flags, and for each flag the evidence and the fix."""
    result = await backend.results.health(name)
    return current_flags(await result.load(), (await backend.definition(name, result.record)).settings)


def current_flags(health: Health, settings: Settings) -> Health:
    """Flag the sensors that are unheard by now. The coordinator stores nothing while a network is quiet."""
    holds, now = {sensor.id: sensor.hold_seconds or 0 for sensor in settings.sensors}, time.time()

    def judged(sensor: SensorHealth) -> SensorHealth:
        allowed = max(health.silence_seconds, holds.get(sensor.id, 0))
        quiet = sensor.last_heard and sensor.last_heard.timestamp() < now - allowed and not sensor.retired
        return sensor.flagged({"silent": UNHEARD.format(allowed)}) if quiet else sensor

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
