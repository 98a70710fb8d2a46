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
    if settings.policy == "listen" or settings.budget is None or not len(high):
        return np.sign(high)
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
        comparable = _within_units(variances, settings)
        p[free] = solve_plan(
            comparable[free], budget, min_p=low, max_p=high, cost=cost, sampling=settings.sampling
        )
    else:
        p[free] = uniform_plan(len(low), budget, min_p=low, max_p=high, cost=cost)
    return p


def _within_units(variances: NDArray[np.float64], settings: Settings) -> NDArray[np.float64]:
    """The variances, scaled so that the mean standard deviation is the same in every unit.

    Otherwise a barometer in pascals would take the budget from every thermometer.
    """
    units = [sensor.unit for sensor in settings.sensors]
    if len(set(units) - {None}) < 2:
        return variances
    unit = np.unique([unit or "" for unit in units], return_inverse=True)[1]
    known = (variances > 0) & (settings.bounds.high > 0)
    mean = np.bincount(unit, np.sqrt(np.where(known, variances, 0))) / np.maximum(np.bincount(unit, known), 1)
    scaled: NDArray[np.float64] = variances / np.where(mean > 0, mean, 1)[unit] ** 2
    return scaled
