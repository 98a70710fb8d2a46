"""The rounds, or the budget, that it takes to reach an error."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, inf, log
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Estimator, Floats, check_choice, checked_plan, per_sensor
from .estimate import Estimate, sum_of_squares
from .pairs import true_size
from .plan import solve_plan, uniform_plan

_MOST_ROUNDS = 1e15
_LEAST_BUDGET_SHARE = 1e-6
_LOSS_EVIDENCE = 3.0  # standard errors by which readings must fall short before they count as lost


@dataclass(frozen=True)
class Advice:
    """Two ways to the target, each enough by itself; None where that way cannot reach it.

    Attributes:
        rounds_needed: rounds in all, those so far included, if the plan stays as it is.
        budget_needed: the budget that reaches the target in as many rounds as there have been.
    """

    rounds_needed: int | None
    budget_needed: float | None


def advise(
    estimate: Estimate,
    p: ArrayLike,
    target: float,
    *,
    estimator: Estimator = "normalized",
    policy: Literal["active", "uniform"] = "active",
    min_p: ArrayLike | None = None,
    max_p: ArrayLike = 1.0,
    cost: ArrayLike = 1.0,
) -> Advice:
    """Return what it takes to bring the estimated relative error to `target`, if the field stays as it is.

    Args:
        p: the plan, shape (n,). The advice is for the sensors that it does not put at 0.
        policy: how another budget would be shared out, with `solve_plan`'s `min_p`, `max_p` and `cost`.
    """
    if not 0 < target < inf:
        raise ValueError(f"target must be a relative error above 0, such as 0.05; not {target}")
    check_choice("policy", policy, ("active", "uniform"))
    n = len(estimate.mean)
    plan = checked_plan(p, n)
    variances = estimate.covariance("normalized").diagonal().copy()
    if not sum_of_squares(variances[plan > 0]):
        return Advice(None, None)
    forecast = _Forecast(estimate, estimator, (plan > 0) & ~np.isnan(variances))

    def reaches(budget: float) -> bool:
        if policy == "active":
            other = solve_plan(variances, budget, min_p=min_p, max_p=max_p, cost=cost)
        else:
            other = uniform_plan(n, budget, min_p=min_p, max_p=max_p, cost=cost)
        return forecast.instead(other) <= target

    costs = per_sensor("cost", cost, n)
    most = float(costs @ per_sensor("max_p", max_p, n))
    least = 0.0 if min_p is None else float(costs @ per_sensor("min_p", min_p, n))
    budget = _least(reaches, max(least, _LEAST_BUDGET_SHARE * most), most)
    return Advice(forecast.rounds_needed(plan, target), budget)


class _Forecast:
    """Relative errors under other plans and after more rounds, from each pair's spread."""

    def __init__(self, estimate: Estimate, estimator: Estimator, used: NDArray[np.bool_]) -> None:
        held, block = estimate._snapshot, np.ix_(used, used)
        covariance = estimate.covariance()[block]
        variances, error = covariance.diagonal(), sum_of_squares(estimate.standard_error()[block])
        size = true_size(sum_of_squares(covariance), error, sum_of_squares(variances))
        squares = np.fmax(covariance**2, 0) * (size / sum_of_squares(covariance))
        spread = held.square(held.deviation)[block] ** 2
        # A pair not yet seen is taken for independent.
        spread = np.where(np.isnan(spread), np.outer(variances, variances), spread)
        share, noise = held.diagonal(held.coverage)[used], held.diagonal(held.noise)[used]
        self._delivered = np.where(1 - share > _LOSS_EVIDENCE * share * np.sqrt(noise), share, 1.0)
        self._bias = 0.0
        if estimator == "unbiased":
            spread += squares
            arrives = np.outer(self._delivered, self._delivered)
            np.fill_diagonal(arrives, self._delivered)
            self._bias = float(np.vdot(squares, (1 - arrives) ** 2)) / size
            spread *= arrives**2
            error = sum_of_squares(estimate.standard_error(estimator)[block])
        self._own = spread.diagonal() / size
        self._pairs = spread / size
        np.fill_diagonal(self._pairs, 0)
        self._held, self._used = held, used
        self._now = max(error / size - self._bias, 0.0)

    def instead(self, p: Floats) -> float:
        """Return the error had the rounds so far been sampled by this plan."""
        total, squares = self._held.faded_rounds
        return float(np.sqrt(self._bias + self._one_round(p) * squares / total**2))

    def rounds_needed(self, p: Floats, target: float) -> int | None:
        allowed, rounds = target**2 - self._bias, self._held.rounds
        if allowed <= 0:
            return None
        total, each = self._held.faded_rounds[0], self._one_round(p)
        decay = log(2) / self._held.half_life

        def reaches(more: float) -> bool:
            kept = np.exp(-decay * more)
            added, squares = (-np.expm1(-k * decay * more) / (k * decay) if decay else more for k in (1, 2))
            past = total * kept
            return bool(self._now * past**2 + each * squares <= allowed * (past + added) ** 2)

        # After a cut in the budget the error first rises, so a target that is met may be lost for a while.
        missed = [more for more in np.geomspace(1, _MOST_ROUNDS, 200).tolist() if not reaches(more)]
        if self._now <= allowed and not missed:
            return max(1, ceil(rounds * self._now / allowed))
        more = _least(reaches, max(missed, default=1), _MOST_ROUNDS)
        return None if more is None else rounds + ceil(more)

    def _one_round(self, p: Floats) -> float:
        """Return Σ spread·(w − 1), as (1 + a)(1 + b) − 1 = ab + a + b so that p = 1 gives exactly 0."""
        excess = 1 / np.maximum(p[self._used] * self._delivered, 1e-12) - 1
        return float(excess @ (self._pairs @ (excess + 2) + self._own))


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
