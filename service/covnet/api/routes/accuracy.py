"""How sure an estimate is, and what another budget would make of it."""

from collections.abc import Iterator
from dataclasses import asdict
from math import comb
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from covnet import limits
from covnet.api.backend import Service
from covnet.api.computed import computed
from covnet.api.query import ClosedRoute
from covnet.api.replies import NOT_MODIFIED, Reply, as_json, resized
from covnet.api.results import Estimates
from covnet.api.schemas import AccuracyReply, Estimator, FitWait, Name, RunningEstimator
from covnet.estimation import Accuracy, advise, assess, error_at_budget
from covnet.estimation.advice import doubts
from covnet.estimation.sampling import Sampling
from covnet.ingest.errors import BadInput
from covnet.network.flags import LOSSY_BELOW
from covnet.network.settings import Settings
from covnet.store.estimates import StoredEstimate

router = APIRouter(tags=["estimates"], route_class=ClosedRoute)

_FEW_PAIRS = 0.01  # a share of the pairs whose absence hardly changes the error


class AccuracyQuery(BaseModel):
    model_config = ConfigDict(frozen=True)

    estimator: Estimator | None = Field(None, description="By default, the network's own.")
    entries: bool = Field(False, description="Add each entry's `standard_error`.")
    target: float | None = Field(None, ge=1e-9, le=1e3, description="A relative error to reach.")
    budget: float | None = Field(None, gt=0, le=1e12, description="Add `error_at_budget` for this budget.")
    sampling: Sampling | None = Field(
        None, description="For `target` and `budget`; by default, the network's."
    )
    wait: FitWait = 0


@router.get("/{name}/accuracy", response_model=AccuracyReply, responses=NOT_MODIFIED)
async def accuracy(
    name: Name, query: Annotated[AccuracyQuery, Query()], request: Request, backend: Service
) -> Response:
    """The estimated error, the paper's bound, the way to a target, and what a budget would cost."""
    settings = await backend.current_settings(name)
    estimator = query.estimator or settings.estimator
    result = await backend.results.estimates(name, settings, estimator, query.wait)
    key = query.model_copy(update={"estimator": estimator, "wait": 0})
    return await computed(
        *(request, name, key, (result.version, result.stale)),
        sensors=len(settings.sensors),
        load=result.load,
        answer=lambda views: _answer(views, estimator, query, result.stale),
    )


def _answer(views: Estimates, estimator: Estimator, query: AccuracyQuery, stale: bool) -> Reply:
    view, fit = views.running, views.fitted.fit if views.fitted else None
    estimate, settings = view.estimate, view.settings
    running = "normalized" if estimator == "fitted" else estimator
    source = fit or estimate
    figures = Accuracy()
    if settings.sensors:
        figures = assess(estimate, view.plan, estimator=running, sampling=settings.sampling)
    document: dict[str, Any] = {
        "sensors": settings.ids,
        "estimator": estimator,
        "rounds": source.rounds,
        "batches": source.batches,
        "stale": stale,
        **asdict(figures),
        "warnings": views.warnings(settings.ids, estimator),
    }
    if estimator == "fitted":
        document["fallback"] = views.fallback
    if fit:
        document["relative_error"] = fit.relative_error
    elif estimate.rounds >= limits.FEW_ROUNDS:
        document["warnings"] += _unmet_pairs(view)
    if query.target is not None or query.budget is not None:
        document |= _advice(view, running, query)
        document["warnings"] += _cautions(view)
    if query.entries:
        error = fit.standard_error if fit else estimate.standard_error(running)
        document["standard_error"] = None if error is None else resized(error, len(settings.sensors))
    return Reply.of(as_json(document))


def _advice(view: StoredEstimate, estimator: RunningEstimator, query: AccuracyQuery) -> dict[str, Any]:
    estimate, settings = view.estimate, view.settings
    sampling = query.sampling or settings.sampling
    assumed = {"estimator": estimator, "sampling": sampling}
    advice: dict[str, Any] = {"advice_for": assumed}

    def options(settings: Settings) -> dict[str, Any]:
        low, high, cost = settings.bounds
        # A network that listens is told what it would get if it were made active. Where units differ,
        # an active plan gives each unit about an even share, so the uniform plan is the nearer forecast.
        one_unit = len({sensor.unit for sensor in settings.sensors} - {None}) < 2
        policy = "active" if one_unit and settings.policy in ("active", "listen") else "uniform"
        own_timers = settings.policy == "listen"
        return assumed | {
            "policy": policy,
            "min_p": low,
            "max_p": high,
            "cost": cost,
            "own_timers": own_timers,
        }

    if query.target is not None:
        advice |= {"target": query.target, "rounds_needed": None, "budget_needed": None}
        if settings.sensors:
            advice |= asdict(advise(estimate, view.plan, query.target, **options(settings)))
    if query.budget is not None:
        advice |= {"budget": query.budget, "error_at_budget": None}
        if settings.sensors:
            advice["error_at_budget"] = error_at_budget(
                estimate, query.budget, **options(_with_budget(settings, query.budget))
            )
    return advice


def _unmet_pairs(view: StoredEstimate) -> Iterator[str]:
    """A sentence if many pairs of working sensors have no covariance, and so no part in the error."""
    covariance, settings = view.estimate.covariance(), view.settings
    working = np.flatnonzero(np.isfinite(covariance.diagonal()) & (view.plan > 0))
    unmet, pairs = np.isnan(covariance)[np.ix_(working, working)].sum() // 2, comb(len(working), 2)
    if unmet > _FEW_PAIRS * pairs:
        fix = (
            "If the devices' timers are out of step, set `hold_seconds` a little longer than their period."
            if settings.policy == "listen"
            else "Wait for more rounds, raise the budget, or set `sampling` to `together`."
        )
        yield (
            f"{unmet:,} of {pairs:,} pairs of sensors have never been read in the same round, "
            f"and the error leaves them out. {fix}"
        )


def _cautions(view: StoredEstimate) -> Iterator[str]:
    """Sentences on what the advice cannot be sure of."""
    estimate, settings = view.estimate, view.settings
    if 0 < estimate.rounds < limits.FEW_ROUNDS:
        yield (
            f"The advice rests on too few rounds to rely on: {estimate.rounds}, where it takes "
            f"{limits.FEW_ROUNDS}. Ask again later."
        )
    if estimate.rounds < limits.FEW_ROUNDS or not settings.sensors:
        return
    erratic, delivered = doubts(estimate, view.plan > 0)

    def named(first: np.intp, count: np.intp) -> str:
        return f"sensor {settings.ids[first]!r}" + (f" and {count - 1:,} more" if count > 1 else "")

    if erratic.any():
        yield (
            f"A few extreme readings of {named(erratic.argmax(), erratic.sum())} decide much of the error, "
            "so it may be several times larger or smaller than forecast. If they are glitches, keep them "
            "out with a `valid` range or `outliers: reject`, and reset the sensor."
        )
    if settings.policy == "listen" and (slow := delivered < LOSSY_BELOW).any():
        yield (
            f"Readings of {named(delivered.argmin(), slow.sum())} came in as few as "
            f"{100 * delivered.min():.2g}% of the rounds. The forecast assumes that every device would send "
            "whenever a plan asked. It cannot see between the readings, and may be several times too high. "
            "For a surer one, listen in a new network while every device sends in every round."
        )


def _with_budget(settings: Settings, budget: float) -> Settings:
    """The settings under another budget, which must be one that today's sensors can spend."""
    try:
        return Settings.model_validate(settings.model_dump() | {"budget": budget, "auto_add": False})
    except ValidationError as error:
        raise BadInput.from_pydantic(error.errors()) from None
