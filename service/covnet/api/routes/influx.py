"""InfluxDB's write API, versions 1 and 2, for the devices and collectors that already speak it."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse

from covnet import __version__
from covnet.api.backend import Backend
from covnet.api.body import read_body
from covnet.api.influx import network_name
from covnet.api.problems import Problem
from covnet.api.replies import ascii_json
from covnet.ingest.line_protocol import NANOSECONDS, read_lines
from covnet.store.keys import is_name

# Senders add parameters that mean nothing here, such as `org` and `rp`, so unknown ones are not refused.
router = APIRouter(tags=["influxdb"])

Network = Annotated[str, Query(description="The network's name.", openapi_examples={"lab": {"value": "lab"}})]
Precision = Annotated[str, Query(description=f"The unit of the timestamps: {', '.join(NANOSECONDS)}.")]

_VERSION = {"X-Influxdb-Version": f"covnet {__version__}", "X-Influxdb-Build": "covnet"}
_LINES = {"schema": {"type": "string"}, "example": "air,room=hall temperature=21.5,humidity=48"}
_WRITE: dict[str, Any] = {
    "status_code": 204,
    "openapi_extra": {"requestBody": {"content": {"text/plain": _LINES}}},
}


@router.post("/api/v2/write", **_WRITE)
async def write_v2(request: Request, bucket: Network, precision: Precision = "ns") -> Response:
    """Store line protocol. Each numeric field of each series is a sensor. The body may be in gzip."""
    return await _write(request, "bucket", precision)


@router.post("/write", **_WRITE)
async def write_v1(request: Request, db: Network, precision: Precision = "ns") -> Response:
    """The same, for senders that speak version 1."""
    return await _write(request, "db", precision)


@router.get("/ping", status_code=204, responses={200: {"description": "The version, with `verbose`."}})
async def ping(verbose: str = "") -> Response:
    """204 while the process runs. With `verbose=true` it is 200 and the version, which Tasmota waits for."""
    if verbose in ("", "0", "false"):
        return Response(status_code=204, headers=_VERSION)
    return JSONResponse({"version": _VERSION["X-Influxdb-Version"]}, headers=_VERSION)


@router.get("/health", include_in_schema=False)
async def health() -> dict[str, str]:
    return {"name": "covnet", "status": "pass", "version": __version__}


async def _write(request: Request, parameter: str, precision: str) -> Response:
    backend: Backend = request.app.state.backend
    if not is_name(name := network_name(request.scope)):
        raise Problem.at(parameter, "give a network's name: up to 64 letters, digits, '_', '.' or '-'")
    if (precision := precision or "ns") not in NANOSECONDS:
        raise Problem.at("precision", f"use one of {', '.join(NANOSECONDS)}")
    written = await backend.writer.write(
        name, await read_body(request), partial(read_lines, precision=precision)
    )
    counts = {"Accepted": written.accepted, "Left-Out": written.left_out, "Late": written.late}
    headers = _VERSION | {f"Covnet-{label}": str(count) for label, count in counts.items()}
    if written.warnings:
        headers["Covnet-Warnings"] = ascii_json(written.warnings)
    return Response(status_code=204, headers=headers)
