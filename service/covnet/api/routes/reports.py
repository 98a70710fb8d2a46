"""Sensors' health, the history of batches, and what was set aside."""

from fastapi import APIRouter

from covnet.api.backend import Service
from covnet.api.query import ClosedRoute
from covnet.api.results import current_flags
from covnet.api.schemas import History, Name, Rejected
from covnet.network.reports import Health

router = APIRouter(tags=["reports"], route_class=ClosedRoute)


@router.get("/{name}/sensors")
async def sensors(name: Name, backend: Service) -> Health:
    """Each sensor's record, with its flags, and for each flag the evidence and the fix."""
    result = await backend.results.health(name)
    return current_flags(await result.load(), (await backend.definition(name, result.record)).settings)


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
