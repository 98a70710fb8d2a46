"""Every sensor's value in the last closed round."""

from typing import Any

from fastapi import APIRouter

from covnet.api.backend import Service
from covnet.api.query import ClosedRoute
from covnet.api.schemas import FieldReply, Name, Wait

router = APIRouter(tags=["estimates"], route_class=ClosedRoute)


@router.get("/{name}/field")
async def field(name: Name, backend: Service, wait: Wait = 10) -> FieldReply:
    """Readings where sensors reported, and the fitted model's values where they did not."""
    result = await backend.results.fitted(name, wait)
    record = result.record if result else await backend.networks.record(name)
    sensors = (await backend.definition(name, record)).settings.ids
    fit = (await result.load()).fit if result else None

    def column(which: str, blank: Any = None) -> list[Any]:
        known = getattr(fit, which).tolist() if fit else []
        return (known + [blank] * len(sensors))[: len(sensors)]

    return FieldReply(
        round=fit.last_round if fit else None,
        sensors=sensors,
        value=column("value"),
        sd=column("sd"),
        observed=column("observed", False),
        surprise=column("surprise"),
        stale=result.stale if result else record.status.batches > 0,
        fallback=fit.fallback if fit else "no batch has been fitted yet; close one, or pass a longer ?wait=",
    )
