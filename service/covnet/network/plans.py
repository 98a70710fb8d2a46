"""Turning a network's settings and its variances into probabilities."""

import numpy as np
from numpy.typing import NDArray

from covnet.estimation import solve_plan, uniform_plan
from covnet.network.settings import Settings


def first_plan(settings: Settings) -> NDArray[np.float64]:
    """Plan 0: as even as the sensors' bounds allow."""
    return next_plan(settings, None, np.zeros(len(settings.sensors), dtype=bool))


def next_plan(
    settings: Settings, variances: NDArray[np.float64] | None, silent: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """The plan under the network's policy.

    Retired sensors get 0. Silent ones keep their floor, from which they can return, and get more only
    when the live ones cannot spend the budget.
    """
    low, high, cost = settings.bounds
    p = low.copy()
    free = low < high
    if settings.policy != "fixed":
        if np.where(silent, low, high) @ cost >= settings.budget:
            free &= ~silent
        else:
            p[~silent] = high[~silent]
            free &= silent
    if not free.any():
        return p
    left = settings.budget - p[~free] @ cost[~free]
    low, high, cost = low[free], high[free], cost[free]
    budget = float(np.clip(left, low @ cost, high @ cost))  # rounding may leave it a hair outside
    if settings.policy == "active" and variances is not None:
        p[free] = solve_plan(variances[free], budget, min_p=low, max_p=high, cost=cost)
    else:
        p[free] = uniform_plan(len(low), budget, min_p=low, max_p=high, cost=cost)
    return p
