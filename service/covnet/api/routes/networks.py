"""Making, showing, changing and deleting networks."""

import asyncio
import json
import secrets
from contextlib import suppress

from fastapi import APIRouter, Request, Response
from pydantic import TypeAdapter, ValidationError

from covnet.api.backend import Backend, Service
from covnet.api.body import read_json
from covnet.api.openapi import json_body
from covnet.api.problems import Problem
from covnet.api.query import ClosedRoute
from covnet.api.schemas import Name, NetworkList, NetworkReply, NetworkSummary, Wait
from covnet.ingest.errors import BadInput, Wording
from covnet.network.change import FIXED, Change
from covnet.network.plans import first_plan
from covnet.network.reports import PlanReply
from covnet.network.settings import SettingError, Settings
from covnet.store.errors import NoSuchNetwork, SettingsChanged, Unreadable
from covnet.store.networks import Record

router = APIRouter(tags=["networks"], route_class=ClosedRoute)

_SETTINGS, _CHANGE = TypeAdapter(Settings), TypeAdapter(Change)
_CHANGE_WORDING = Wording(
    misplaced={name: f"this cannot change, since {why}; create a new network" for name, why in FIXED.items()}
    | {"sensors": "change them with `add_sensors`, `update_sensors` and `retire_sensors`"}
)


async def shown(backend: Backend, record: Record) -> NetworkReply:
    settings = (await backend.definition(record.name, record)).settings
    return NetworkReply(
        **dict(record.status),
        name=record.name,
        settings=settings.resolved(),
        plan_version=record.plan_version,
        backlog=record.backlog,
        coordinator=record.coordinator,
        error=record.error,
    )


@router.get("")
@router.get("/", include_in_schema=False)
async def list_networks(backend: Service) -> NetworkList:
    names = await backend.networks.registry.names()
    summaries = await asyncio.gather(*(_summary(backend, name) for name in names))
    return NetworkList(networks=[summary for summary in summaries if summary])


@router.put(
    "/{name}",
    status_code=201,
    responses={200: {"model": NetworkReply, "description": "It exists already, with these settings."}},
    openapi_extra=json_body(_SETTINGS, lab={"sensors": ["a", "b", "c"], "budget": 1.5}),
)
async def create(name: Name, request: Request, response: Response, backend: Service) -> NetworkReply:
    """Create a network. One that exists with other settings gives 409."""
    asked = await read_json(request, _SETTINGS)
    settings = asked.model_copy(update={"seed": secrets.randbits(32)}) if asked.seed is None else asked
    plan = PlanReply.of(secrets.token_hex(8), settings, first_plan(settings), version=0, next_round=0)
    created = await backend.networks.create(name, settings, plan, limit=backend.max_networks)
    record = await backend.networks.record(name)
    if not created:
        _refuse_if_different(name, asked, (await backend.definition(name, record)).settings)
        response.status_code = 200
    return await shown(backend, record)


@router.get("/{name}")
async def show(name: Name, backend: Service, wait: Wait = 2) -> NetworkReply:
    """Settings and counters, after up to `wait` seconds for the coordinator to read what was sent."""
    record, _ = await backend.results.caught_up(name, wait)
    return await shown(backend, record)


@router.patch(
    "/{name}", openapi_extra=json_body(_CHANGE, budget={"budget": 2}, sensors={"add_sensors": ["d"]})
)
async def change(name: Name, request: Request, backend: Service) -> NetworkReply:
    """Change settings or sensors, or make a repair. A new plan follows at once."""
    wanted = await read_json(request, _CHANGE, _CHANGE_WORDING)
    while True:
        network = await backend.fresh_definition(name)
        try:
            command = wanted.command(network.settings, network.version + 1)
        except SettingError as error:
            raise Problem.at(error.field, str(error)) from None
        except ValidationError as error:
            raise BadInput.from_pydantic(error.errors()) from None
        with suppress(SettingsChanged):  # another change came first, so this one goes on top of it
            at = await backend.networks.command(network, command)
            return await shown(backend, await backend.results.reached(name, at))


@router.delete("/{name}", status_code=204)
async def delete(name: Name, backend: Service) -> None:
    """Remove a network with its estimate, its readings and its tokens."""
    await backend.networks.delete(name)


def _refuse_if_different(name: str, asked: Settings, existing: Settings) -> None:
    if different := asked.differences(existing):
        field = max(different, key=lambda name: name in FIXED)  # no PATCH could mend such a one
        held = existing.resolved().model_dump(mode="json", include={field})[field]
        what = "other sensors" if field == "sensors" else f"{field} {json.dumps(held)}"
        fix = "that cannot change, so DELETE it" if field in FIXED else "PATCH it, DELETE it,"
        raise Problem.at(field, f"{name} exists with {what}; {fix} or choose another name", status=409)


async def _summary(backend: Backend, name: str) -> NetworkSummary | None:
    try:
        record = await backend.networks.record(name)
        settings = (await backend.definition(name, record)).settings
    except NoSuchNetwork:
        return None
    except Unreadable as error:
        return NetworkSummary(name=name, error=str(error))
    return NetworkSummary(
        name=name,
        sensors=len(settings.sensors),
        budget=settings.budget,
        policy=settings.policy,
        rounds=record.status.rounds,
        batches=record.status.batches,
        plan_version=record.plan_version,
        error=record.error,
    )
