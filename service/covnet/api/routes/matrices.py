"""Covariance, correlation and precision."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from covnet import estimation, limits
from covnet.api import schemas
from covnet.api.backend import Backend, Service
from covnet.api.computed import computed
from covnet.api.problems import Problem
from covnet.api.query import ClosedRoute, SensorChoice
from covnet.api.replies import NOT_MODIFIED, Matrix, Reply, as_csv, as_json, as_npy, ascii_json, resized
from covnet.api.results import Estimates
from covnet.api.schemas import Estimator, FitWait, Name
from covnet.estimation.fitted import Fit
from covnet.network.settings import Settings

Kind = Literal["covariance", "correlation", "precision"]

_NPY = "application/octet-stream"

router = APIRouter(
    tags=["estimates"],
    route_class=ClosedRoute,
    responses={200: {"content": {"text/csv": {}, _NPY: {}}}} | NOT_MODIFIED,
)


class MatrixQuery(SensorChoice):
    estimator: Estimator | None = Field(None, description="By default, the network's own.")
    psd: bool = Field(False, description="Repair a matrix that is not positive semi-definite.")
    format: Literal["json", "csv", "npy"] = "json"
    wait: FitWait = 0


@router.get("/{name}/covariance", response_model=schemas.Covariance)
async def covariance(
    name: Name, options: Annotated[MatrixQuery, Query()], request: Request, backend: Service
) -> Response:
    """The covariance. An entry is null until its two sensors have been seen together."""
    return await _reply(request, backend, name, "covariance", options)


@router.get("/{name}/correlation", response_model=schemas.Correlation)
async def correlation(
    name: Name, options: Annotated[MatrixQuery, Query()], request: Request, backend: Service
) -> Response:
    """The correlation, within [−1, 1]. It is null for a sensor that does not vary."""
    return await _reply(request, backend, name, "correlation", options)


@router.get("/{name}/precision", response_model=schemas.Precision)
async def precision(
    name: Name, options: Annotated[MatrixQuery, Query()], request: Request, backend: Service
) -> Response:
    """The inverse of the covariance, once that is shrunk as far as its error calls for."""
    return await _reply(request, backend, name, "precision", options)


@dataclass(frozen=True)
class _MatrixKey:
    kind: Kind
    estimator: Estimator
    psd: bool
    chosen: bytes
    """The sensors' positions as int16, which makes a small key for the cache."""
    format: str


async def _reply(request: Request, backend: Backend, name: str, kind: Kind, options: MatrixQuery) -> Response:
    # The settings come first, so that a request that will be refused does not wait for the estimate.
    settings = await backend.current_settings(name)
    size = len(options.positions(settings)) or len(settings.sensors)
    if size > limits.MAX_EIGEN_SENSORS and (kind == "precision" or options.psd):
        what, function = (
            ("a precision matrix", "precision") if kind == "precision" else ("psd", "nearest_psd")
        )
        raise Problem.at(
            "sensors",
            f"{what} is limited to {limits.MAX_EIGEN_SENSORS:,} sensors, and this asks for {size:,}; choose "
            f"fewer with ?sensors=, or fetch the covariance and call covnet.estimation.{function} on it",
        )
    estimator = options.estimator or settings.estimator
    result = await backend.results.estimates(name, settings, estimator, options.wait)
    record, settings = result.record, (await backend.definition(name, result.record)).settings
    chosen = np.array(options.positions(settings), np.int16).tobytes()
    key = _MatrixKey(kind, estimator, options.psd, chosen, options.format)
    facts = {"stale": result.stale, "lost_entries": record.status.lost_entries}
    return await computed(
        *(request, name, key, (result.version, record.settings_version, *facts.values())),
        sensors=max(size, len(settings.sensors) // 4),  # a subset is cut from the whole, which is less work
        load=result.load,
        answer=lambda views: _answer(key, views, settings, facts),
    )


def _answer(key: _MatrixKey, views: Estimates, settings: Settings, facts: dict[str, Any]) -> Reply:
    n = len(settings.sensors)
    chosen = np.frombuffer(key.chosen, np.int16) if key.chosen else np.arange(n)

    def cut(array: Matrix) -> Matrix:
        return resized(array, n)[np.ix_(*[chosen] * array.ndim)] if key.chosen else resized(array, n)

    source: estimation.Estimate | Fit
    running = "normalized" if key.estimator == "fitted" else key.estimator
    fallback = views.fallback if key.estimator == "fitted" else None
    if views.fitted:
        source, matrix = views.fitted.fit, cut(views.fitted.fit.covariance)
        known = {field: getattr(source, field) for field in ("first_round", "last_round", "rank", "temporal")}
        fit = known | {"skipped_rounds": views.fitted.skipped_rounds}
    else:
        source, matrix, fit = views.running.estimate, cut(views.running.estimate.covariance(running)), None

    repaired, shrinkage = False, None
    if key.kind == "precision":
        if key.psd:  # `precision` repairs in any case, but does not tell
            _, repaired = estimation.nearest_psd(matrix)
        error = source.standard_error if isinstance(source, Fit) else source.standard_error(running)
        rounds = source.rounds if isinstance(source, Fit) else source.effective_rounds
        error = None if error is None else cut(error)
        matrix, shrinkage = estimation.precision(matrix, standard_error=error, rounds=rounds)
    elif fit is None and fallback and len(matrix) > limits.MAX_EIGEN_SENSORS:
        fallback += f"; above {limits.MAX_EIGEN_SENSORS:,} sensors this may not be positive semi-definite"
    elif key.psd or (fit is None and fallback):
        matrix, repaired = estimation.nearest_psd(matrix)
    if key.kind == "correlation":
        matrix = estimation.correlation(matrix)

    sensors = [settings.ids[i] for i in chosen]
    warnings = views.warnings(sensors, key.estimator)
    facts = {"estimator": key.estimator, "rounds": source.rounds, "batches": source.batches} | facts
    if key.format == "json":
        details = {"repaired": repaired, "shrinkage": shrinkage, "fit": fit, "fallback": fallback}
        arrays = {"warnings": warnings, "mean": cut(source.mean), key.kind: matrix}
        return Reply.of(as_json({"sensors": sensors} | facts | details | arrays))
    facts |= {"repaired": repaired, "fallback": fallback is not None}
    facts |= {} if shrinkage is None else {"shrinkage": shrinkage}
    headers = {
        f"Covnet-{fact.title().replace('_', '-')}": str(value).lower() for fact, value in facts.items()
    }
    if warnings:
        headers["Covnet-Warnings"] = ascii_json(warnings)
    if key.format == "csv":
        return Reply.of(as_csv(matrix, sensors), "text/csv", headers)
    return Reply.of(as_npy(matrix), _NPY, headers)
