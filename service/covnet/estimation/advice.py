"""The rounds, or the budget, that it takes to reach an error, and the error that a budget would cost."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, inf, log, sqrt
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Estimator, Flags, Floats, check_choice, checked_plan, per_sensor
from .estimate import Estimate, sum_of_squares
from .forecast import Forecast
from .plan import solve_plan, uniform_plan
from .sampling import SAMPLINGS, Sampling

_Policy: TypeAlias = Literal["active", "uniform"]

_MOST_ROUNDS = 1e15
_LEAST_BUDGET_SHARE = 1e-6


@dataclass(frozen=True)
class Advice:
    """Two ways to the target, each enough by itself; None where that way cannot reach it.

    Attributes:
        rounds_needed: rounds in all, those so far included, if the plan stays as it is.
        budget_needed: the budget that reaches the target in as many rounds as there have been.
    """

    rounds_needed: int | None
    budget_needed: float | None


class Doubts(NamedTuple):
    """What a forecast cannot be sure of. The arrays have shape (n,).

    Attributes:
        erratic: the sensors whose few extreme readings decide much of the error.
        delivered: the share of the promised readings that each sensor sent.
    """

    erratic: Flags
    delivered: Floats


def advise(
    estimate: Estimate,
    p: ArrayLike,
    target: float,
    *,
    estimator: Estimator = "normalized",
    policy: _Policy = "active",
    sampling: Sampling = "independent",
    min_p: ArrayLike | None = None,
    max_p: ArrayLike = 1.0,
    cost: ArrayLike = 1.0,
    own_timers: bool = False,
) -> Advice:
    """Return what it takes to bring the estimated relative error to `target`, if the field stays as it is.

    Args:
        p: the plan, shape (n,). The advice is for the sensors that it does not put at 0.
        policy: how another budget would be shared out, with `solve_plan`'s `min_p`, `max_p` and `cost`.
        sampling: how the rounds to come, or those under another budget, would be sampled.
        own_timers: whether the readings so far came on the devices' own timers. The rounds without one are
            then no loss, and under another budget every reading that the plan asks for is taken to arrive.
    """
    if not 0 < target < inf:
        raise ValueError(f"target must be a relative error above 0, such as 0.05; not {target}")
    n = len(estimate.mean)
    plan, planner = checked_plan(p, n), _planner(estimate, policy, sampling, min_p, max_p, cost)
    if (forecast := _forecast(estimate, estimator, sampling, plan > 0)) is None:
        return Advice(None, None)
    costs = per_sensor("cost", cost, n)
    most = float(costs @ per_sensor("max_p", max_p, n))
    least = 0.0 if min_p is None else float(costs @ per_sensor("min_p", min_p, n))
    planned = forecast.without_timers() if own_timers else forecast
    budget = _least(
        lambda budget: planned.from_the_start(*planner(budget)) <= target**2,
        max(least, _LEAST_BUDGET_SHARE * most),
        most,
    )
    return Advice(_rounds_needed(estimate, forecast, plan, target), budget)


def error_at_budget(
    estimate: Estimate,
    budget: float,
    *,
    estimator: Estimator = "normalized",
    policy: _Policy = "active",
    sampling: Sampling = "independent",
    min_p: ArrayLike | None = None,
    max_p: ArrayLike = 1.0,
    cost: ArrayLike = 1.0,
    own_timers: bool = False,
) -> float | None:
    """Return the relative error that the rounds so far would have given under another budget.

    It tells a network that takes every reading what sampling would cost it. The options are `advise`'s.
    The result is None until some sensor has varied.

    >>> from covnet.estimation import RunningCovariance
    >>> x = np.random.default_rng(0).standard_normal((10_000, 4))
    >>> estimate = RunningCovariance().fit(x).estimate_
    >>> [round(error_at_budget(estimate, budget), 2) for budget in (4, 2, 1)]
    [0.0, 0.03, 0.07]
    """
    plan, uniform = _planner(estimate, policy, sampling, min_p, max_p, cost)(budget)
    forecast = _forecast(estimate, estimator, sampling, per_sensor("max_p", max_p, len(plan)) > 0)
    if forecast is None:
        return None
    return sqrt((forecast.without_timers() if own_timers else forecast).from_the_start(plan, uniform))


def doubts(estimate: Estimate, used: Flags) -> Doubts:
    """Return what makes a forecast for the sensors in `used` unsure."""
    erratic, delivered = np.zeros(len(used), dtype=bool), np.ones(len(used))
    if forecast := _forecast(estimate, "normalized", "independent", used):
        erratic[forecast.used], delivered[forecast.used] = forecast.erratic, forecast.delivered
    return Doubts(erratic, delivered)


def _planner(
    estimate: Estimate,
    policy: _Policy,
    sampling: Sampling,
    min_p: ArrayLike | None,
    max_p: ArrayLike,
    cost: ArrayLike,
) -> Callable[[float], tuple[Floats, Floats]]:
    """Return the function that shares out a budget: by the policy, and uniformly as in the first batch."""
    check_choice("policy", policy, get_args(_Policy))
    check_choice("sampling", sampling, SAMPLINGS)
    variances = estimate.covariance().diagonal().copy()

    def plans(budget: float) -> tuple[Floats, Floats]:
        uniform = uniform_plan(len(variances), budget, min_p=min_p, max_p=max_p, cost=cost)
        if policy == "uniform":
            return uniform, uniform
        return solve_plan(variances, budget, min_p=min_p, max_p=max_p, cost=cost, sampling=sampling), uniform

    return plans


def _forecast(estimate: Estimate, estimator: Estimator, sampling: Sampling, used: Flags) -> Forecast | None:
    check_choice("estimator", estimator, get_args(Estimator))
    variances = estimate.covariance().diagonal()
    if not sum_of_squares(variances[used]):
        return None
    return Forecast.of(estimate, estimator, sampling, used & ~np.isnan(variances))


def _rounds_needed(estimate: Estimate, forecast: Forecast, p: Floats, target: float) -> int | None:
    allowed, rounds, held = target**2 - forecast.bias, estimate.rounds, estimate._snapshot
    if allowed <= 0:
        return None
    total, each, decay = held.faded_rounds[0], forecast.one_round(p), log(2) / held.half_life

    def reaches(more: float) -> bool:
        kept = np.exp(-decay * more)
        added, squares = (-np.expm1(-k * decay * more) / (k * decay) if decay else more for k in (1, 2))
        past = total * kept
        return bool(forecast.now * past**2 + each * squares <= allowed * (past + added) ** 2)

    # After a cut in the budget the error first rises, so a target that is met may be lost for a while.
    missed = [more for more in np.geomspace(1, _MOST_ROUNDS, 200).tolist() if not reaches(more)]
    if forecast.now <= allowed and not missed:
        return max(1, ceil(rounds * forecast.now / allowed))
    more = _least(reaches, max(missed, default=1), _MOST_ROUNDS)
    return None if more is None else rounds + ceil(more)


def _least(holds: Callable[[float], bool], low: float, high: float) -> float | None:
    """Return the least number in the range, to six digits, from which on the condition holds."""
    if not holds(high):
        return None
    if holds(low):
        return low
    while high > low * (1 + 1e-6):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
