"""Taking readings, and closing their rounds."""

import re
from typing import Any

import orjson
from fastapi import APIRouter, Request, Response

from covnet import limits
from covnet.api.backend import Backend, Service
from covnet.api.body import read_body
from covnet.api.openapi import json_body
from covnet.api.problems import Problem
from covnet.api.query import ClosedRoute
from covnet.api.routes.networks import shown
from covnet.api.schemas import Name, NetworkReply, Receipt
from covnet.api.writing import Parser
from covnet.ingest.csv_body import read_csv
from covnet.ingest.json_body import ANY_FORM, read_observations
from covnet.ingest.packed_body import read_packed
from covnet.network.commands import Flush

router = APIRouter(tags=["observations"], route_class=ClosedRoute)

_PACKED = "application/vnd.covnet.packed"
_PARSERS: dict[str, Parser] = {
    _PACKED: read_packed,
    **dict.fromkeys(["text/csv", "application/csv", "text/tab-separated-values"], read_csv),
}
_ALWAYS_IN_RECEIPT = ("accepted", "plan_version")


def _description() -> dict[str, Any]:
    described = json_body(
        ANY_FORM,
        rounds={"rounds": [{"round": 0, "values": [21.5, None, 0.0]}, {"round": 1, "values": [22, 19, 0.4]}]},
        rows={"readings": [{"sensor": "a", "round": 7, "value": 21.5, "p": 0.25}], "progress": {"a": 7}},
        columns={"readings": {"sensor": ["a", "b"], "round": [8, 8], "value": [21.5, 19.0]}, "progress": 8},
    )
    csv = {"schema": {"type": "string"}, "examples": {"rows": {"value": "sensor,round,value\na,9,21.5\n"}}}
    described["requestBody"]["content"]["text/csv"] = csv
    described["requestBody"]["content"][_PACKED] = {"schema": {"type": "string", "format": "binary"}}
    key = {
        "name": "Idempotency-Key",
        "in": "header",
        "description": "A resend under the same key is dropped, and is not counted as `duplicate`.",
        "schema": {"type": "string", "maxLength": limits.MAX_ID_LENGTH},
    }
    network_id = {
        "name": "Covnet-Network-Id",
        "in": "header",
        "description": "The plan's `network_id`. If the network has another id now, the reply is 409.",
        "schema": {"type": "string"},
    }
    return described | {"parameters": [key, network_id]}


@router.post("/{name}/observations", status_code=202, response_model=Receipt, openapi_extra=_description())
async def observe(name: Name, request: Request) -> Response:
    """Store readings and progress: the whole request, or none of it. The body may be in gzip."""
    backend: Backend = request.app.state.backend  # a dependency would slow the busiest route by a tenth
    if len(request_id := request.headers.get("idempotency-key", "")) > limits.MAX_ID_LENGTH:
        raise Problem.at("Idempotency-Key", f"use at most {limits.MAX_ID_LENGTH} characters")
    media_type = re.split("[;, ]", request.headers.get("content-type", "").lower())[0]
    written = await backend.writer.write(
        *(name, await read_body(request), _PARSERS.get(media_type, read_observations)),
        request_id=request_id,
        network_id=request.headers.get("covnet-network-id"),
    )
    receipt = {key: value for key, value in written._asdict().items() if value or key in _ALWAYS_IN_RECEIPT}
    return Response(orjson.dumps(receipt), 202, media_type="application/json")


@router.post("/{name}/flush")
async def flush(name: Name, backend: Service) -> NetworkReply:
    """Close every round reported or declared so far, and answer once they are folded and readable."""
    at = await backend.networks.command(await backend.fresh_definition(name), Flush())
    return await shown(backend, await backend.results.flushed(name, at))
