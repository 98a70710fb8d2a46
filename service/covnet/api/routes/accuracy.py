"""How sure the running estimate is."""

from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from covnet.api.backend import Service
from covnet.api.computed import computed
from covnet.api.query import ClosedRoute
from covnet.api.replies import NOT_MODIFIED, Reply, as_json
from covnet.api.schemas import AccuracyReply, Name, RunningEstimator
from covnet.estimation import advise, assess
from covnet.store.estimates import StoredEstimate

router = APIRouter(tags=["estimates"], route_class=ClosedRoute)


@router.get("/{name}/accuracy", response_model=AccuracyReply, responses=NOT_MODIFIED)
async def accuracy(
    name: Name,
    request: Request,
    backend: Service,
    estimator: RunningEstimator | None = None,
    entries: Annotated[bool, Query(description="Add each entry's `standard_error`.")] = False,
    target: Annotated[float | None, Query(ge=1e-9, le=1e3, description="A relative error to reach.")] = None,
) -> Response:
    """The estimated error, the paper's bound, and what it takes to reach a target."""
    result = await backend.results.estimate(name)
    settings = (await backend.definition(name, result.record)).settings
    return await computed(
        *(request, name, ("accuracy", estimator, entries, target), (result.version, result.stale)),
        sensors=len(settings.sensors),
        load=result.load,
        answer=lambda view: _answer(view, estimator, entries, target, result.stale),
    )


def _answer(
    view: StoredEstimate, estimator: RunningEstimator | None, entries: bool, target: float | None, stale: bool
) -> Reply:
    estimate, settings, estimator = view.estimate, view.settings, estimator or view.settings.running_estimator
    document: dict[str, Any] = {
        "sensors": settings.ids,
        "estimator": estimator,
        "rounds": estimate.rounds,
        "batches": estimate.batches,
        "stale": stale,
        **asdict(assess(estimate, view.plan, estimator=estimator)),
    }
    if target is not None:
        low, high, cost = settings.bounds
        advice = advise(
            *(estimate, view.plan, target),
            estimator=estimator,
            policy="active" if settings.policy == "active" else "uniform",
            min_p=low,
            max_p=high,
            cost=cost,
        )
        document |= {"target": target, **asdict(advice)}
    if entries:
        document["standard_error"] = estimate.standard_error(estimator)
    return Reply.of(as_json(document))
