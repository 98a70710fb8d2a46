"""Putting the routes, the guard and the error handlers together."""

from contextlib import suppress
from functools import partial

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from covnet import __version__
from covnet.api import openapi, pages
from covnet.api.backend import Backend
from covnet.api.compression import CompressReports
from covnet.api.guard import Guard
from covnet.api.influx import error_response
from covnet.api.methods import HeadAsGet, allowed_methods
from covnet.api.problems import Problem, retry_later
from covnet.api.routes import (
    accuracy,
    field,
    influx,
    matrices,
    networks,
    observations,
    plans,
    probes,
    reports,
    tokens,
)
from covnet.ingest.errors import BadInput, TooLarge
from covnet.store.errors import NoSuchNetwork, Overloaded, SettingsChanged, StoreError, TooManyNetworks

_DESCRIPTION = """\
Learns how sensors vary together from a fraction of their readings.
To try it, run the examples of *Create*, *Observe*, *Flush* and *Covariance*, in that order.
"""


def create_app(backend: Backend, *, probes_only: bool = False) -> FastAPI:
    app = FastAPI(
        title="covnet",
        version=__version__,
        description=_DESCRIPTION,
        openapi_tags=[{"name": tag} for tag in ("networks", "observations", "plans", "estimates")],
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},  # or each request checks for it
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.backend = backend
    app.openapi = partial(openapi.describe, app)  # type: ignore[method-assign]
    if not probes_only:
        # Routes are tried in order, so the busiest come first.
        for group in (observations, plans, networks, matrices, accuracy, field, reports, tokens):
            app.include_router(group.router, prefix="/v1/networks", responses=openapi.PROBLEMS)
        app.include_router(influx.router, responses=openapi.PROBLEMS)
        app.include_router(pages.router)
    app.include_router(probes.router, responses=openapi.PROBLEMS)
    app.add_middleware(CompressReports)
    app.add_middleware(Guard, access=backend.access)
    app.add_middleware(HeadAsGet)
    for kind in (
        Problem,
        BadInput,
        StoreError,
        HTTPException,
        RequestValidationError,
        ClientDisconnect,
        Exception,
    ):
        app.add_exception_handler(kind, _respond)
    return app


async def _respond(request: Request, error: Exception) -> Response:
    return error_response(request.scope, await _as_problem(request, error))


async def _as_problem(request: Request, error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case RequestValidationError():  # each path starts with "query" or "path"
            errors = [found | {"loc": found["loc"][1:]} for found in error.errors()]
            return await _as_problem(request, BadInput.from_pydantic(errors))
        case BadInput():
            return Problem(413 if isinstance(error, TooLarge) else 422, str(error), errors=error.errors)
        case HTTPException(status_code=405):
            allowed = allowed_methods(request)
            return Problem(405, f"this route takes only {allowed}; see /docs", headers={"Allow": allowed})
        case HTTPException(status_code=404):
            return Problem(404, "there is no such route; /docs lists them")
        case HTTPException():
            return Problem(error.status_code, error.detail, headers=error.headers)
        case NoSuchNetwork():
            detail = f"there is no network {error}; create it with PUT /v1/networks/{error}"
            with suppress(StoreError):
                if await request.app.state.backend.data_was_lost():
                    detail += (
                        ". Redis has lost its data since this service started: if it was there, it is gone"
                    )
            return Problem(404, detail)
        case TooManyNetworks():
            return Problem.at("name", str(error))
        case Overloaded():
            return retry_later(429, str(error))
        case SettingsChanged():
            return retry_later(503, f"network {error} was being changed; send this again")
        case StoreError():
            return retry_later(503, str(error))
        case ClientDisconnect():
            return Problem(400, "the body was cut short; send it again")
    return Problem(500, "covnet has a fault; its log has the details")
