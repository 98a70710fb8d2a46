"""Taking readings, and closing their rounds."""

import asyncio
from typing import Any

from fastapi import APIRouter, Request, Response

from covnet import limits
from covnet.api.backend import Backend, Service
from covnet.api.body import read_body
from covnet.api.openapi import json_body
from covnet.api.problems import Problem
from covnet.api.query import ClosedRoute
from covnet.api.routes.networks import shown
from covnet.api.schemas import Name, NetworkReply, Receipt
from covnet.ingest.csv_body import read_csv
from covnet.ingest.errors import BadInput
from covnet.ingest.json_body import ANY_FORM, read_observations
from covnet.network.commands import Flush
from covnet.store.errors import SettingsChanged
from covnet.store.networks import Definition

router = APIRouter(tags=["observations"], route_class=ClosedRoute)

_INLINE_BYTES = 32_000  # a larger body is parsed in a thread, so that other requests go on
_CSV_TYPES = ("text/csv", "application/csv", "text/tab-separated-values")


def _description() -> dict[str, Any]:
    described = json_body(
        ANY_FORM,
        rounds={"rounds": [{"round": 0, "values": [21.5, None, 0.0]}, {"round": 1, "values": [22, 19, 0.4]}]},
        rows={"readings": [{"sensor": "a", "round": 7, "value": 21.5, "p": 0.25}], "progress": {"a": 7}},
        columns={"readings": {"sensor": ["a", "b"], "round": [8, 8], "value": [21.5, 19.0]}, "progress": 8},
    )
    csv = {"schema": {"type": "string"}, "examples": {"rows": {"value": "sensor,round,value\na,9,21.5\n"}}}
    described["requestBody"]["content"]["text/csv"] = csv
    key = {
        "name": "Idempotency-Key",
        "in": "header",
        "description": "A resend under the same key is dropped, and is not counted as `duplicate`.",
        "schema": {"type": "string", "maxLength": limits.MAX_ID_LENGTH},
    }
    return described | {"parameters": [key]}


@router.post("/{name}/observations", status_code=202, response_model=Receipt, openapi_extra=_description())
async def observe(name: Name, request: Request) -> Response:
    """Store readings and progress: the whole request, or none of it. The body may be in gzip."""
    backend: Backend = request.app.state.backend  # a dependency would slow the busiest route by a tenth
    if len(request_id := request.headers.get("idempotency-key", "")) > limits.MAX_ID_LENGTH:
        raise Problem.at("Idempotency-Key", f"use at most {limits.MAX_ID_LENGTH} characters")
    body = await read_body(request)
    is_csv = request.headers.get("content-type", "").lower().startswith(_CSV_TYPES)
    parse = read_csv if is_csv else read_observations

    async def store(network: Definition) -> Response:
        if len(body) > _INLINE_BYTES:
            entry = await asyncio.to_thread(parse, body, network.settings)
        else:
            entry = parse(body, network.settings)
        version = await backend.intake.append(network, entry, request_id)
        receipt = b'{"accepted":%d,"plan_version":%d}' % (entry.readings, version)
        return Response(receipt, 202, media_type="application/json")

    remembered = await backend.definition(name)
    try:
        return await store(remembered)
    except (BadInput, SettingsChanged):
        current = await backend.fresh_definition(name)
        if (current.id, current.version) == (remembered.id, remembered.version):
            raise
    return await store(current)


@router.post("/{name}/flush")
async def flush(name: Name, backend: Service) -> NetworkReply:
    """Close every round reported or declared so far, and answer once they are folded and readable."""
    at = await backend.networks.command(await backend.fresh_definition(name), Flush())
    return await shown(backend, await backend.results.flushed(name, at))
