"""The plan: how the budget is shared between the sensors."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, check_choice, per_sensor
from .sampling import SAMPLINGS, Sampling

_FLOOR_SHARE = 0.1  # the default min_p, as a share of the uniform p
_ROUNDING = 1e-9  # a budget this close to an end of its range is at that end
_TOLERANCE = 1e-13
_MAX_STEPS = 200  # bisection alone reaches the tolerance in about 50
# A scheduled plan stays uniform while an unequal one is predicted to leave over 90% of its error, and is
# wholly unequal under 85%. Smaller gains were lost in practice, since unequal p spaces readings less evenly.
_WORTHWHILE = (0.85, 0.90)
_LEAST_SHARE = 1e-9  # of a constant sensor, so that it takes up the budget that the others cannot


def solve_plan(
    variances: ArrayLike,
    budget: float,
    *,
    min_p: ArrayLike | None = None,
    max_p: ArrayLike = 1.0,
    cost: ArrayLike = 1.0,
    sampling: Sampling = "independent",
) -> Floats:
    """Return each sensor's probability of being read, which rises with its standard deviation s.

    For independent sampling this is the paper's scaled projection, with floors, ceilings and costs added::

        minimise ½‖p − ρ·s‖² over p and ρ,  subject to  cost·p = budget,  min_p ≤ p ≤ max_p

    `together` and `staggered` have plans of their own, which are uniform unless the variances differ much.

    Args:
        variances: shape (n,). NaN means unknown, and stands for the median of the positive ones.
        budget: the expected cost of a round.
        min_p: a scalar or shape (n,); by default a tenth of the uniform p. The paper's floor is 0,
            from which a sensor never returns.
        max_p: a scalar or shape (n,). Equal to `min_p`, it pins the sensor; at 0 the sensor has no
            say in the others' shares either.
        cost: of one reading; a scalar or shape (n,).
        sampling: the way of sampling that the plan is for.

    Raises:
        ValueError: if the budget cannot be met; the message gives the range that can.

    >>> solve_plan([1.0, 4.0, 25.0], 1.2).round(2).tolist()
    [0.15, 0.3, 0.75]
    >>> solve_plan([1.0, 1.5, 2.0], 1.2, sampling="together").round(2).tolist()
    [0.4, 0.4, 0.4]
    """
    check_choice("sampling", sampling, SAMPLINGS)
    variances = np.asarray(variances, dtype=np.float64)
    if variances.ndim != 1 or np.isinf(variances).any() or (variances < 0).any():
        raise ValueError("variances must be a vector of finite numbers from 0 up, with NaN for unknown")
    plans = _Plans.checked(len(variances), budget, min_p, max_p, cost)
    s = _deviations(np.where(plans.high > 0, variances, 0.0))
    if not s.any():
        return plans.uniform()
    if sampling == "independent":
        return _scaled_projection(s, plans)
    stakes, shares = (_together_shares if sampling == "together" else _staggered_shares)(s, plans.cost)
    unequal = plans.along(np.zeros_like(s), np.maximum(shares / shares.max(), _LEAST_SHARE))
    return _if_worthwhile(unequal, plans.uniform(), stakes)


def uniform_plan(
    n: int, budget: float, *, min_p: ArrayLike | None = None, max_p: ArrayLike = 1.0, cost: ArrayLike = 1.0
) -> Floats:
    """Return one p for every sensor, as far as the bounds allow. The options are `solve_plan`'s.

    >>> uniform_plan(3, 1.5, max_p=[0.1, 1, 1]).round(2).tolist()
    [0.1, 0.7, 0.7]
    """
    return _Plans.checked(n, budget, min_p, max_p, cost).uniform()


@dataclass(frozen=True)
class _Plans:
    """The feasible set: cost·p = budget and low ≤ p ≤ high."""

    budget: float
    low: Floats
    high: Floats
    cost: Floats

    @classmethod
    def checked(
        cls, n: int, budget: float, min_p: ArrayLike | None, max_p: ArrayLike, cost: ArrayLike
    ) -> "_Plans":
        if n < 1:
            raise ValueError("a plan needs at least one sensor")
        if not np.isfinite(budget):
            raise ValueError(f"budget must be a finite number, not {budget}")
        costs, high = per_sensor("cost", cost, n), per_sensor("max_p", max_p, n)
        if not (costs > 0).all():
            raise ValueError("cost must be above 0")
        if min_p is None:
            low = np.minimum(_FLOOR_SHARE * max(budget, 0) / costs.sum(), high)
        else:
            low = per_sensor("min_p", min_p, n)
        if not ((low >= 0) & (low <= high) & (high <= 1)).all():
            raise ValueError("the bounds must satisfy 0 ≤ min_p ≤ max_p ≤ 1")
        least, most = 0.0 if min_p is None else costs @ low, costs @ high
        if not least * (1 - _ROUNDING) <= budget <= most * (1 + _ROUNDING):
            raise ValueError(
                f"a budget of {budget:.10g} is infeasible: with these sensors' min_p, max_p and cost "
                f"it must be between {least:.10g} and {most:.10g}"
            )
        return cls(budget, low, high, costs)

    def uniform(self) -> Floats:
        return self.along(np.zeros_like(self.cost), np.ones_like(self.cost))

    def along(self, start: Floats, direction: Floats) -> Floats:
        """Return clip(start + λ·direction) at the λ that spends the budget."""

        def plan(multiplier: float) -> Floats:
            return np.minimum(np.maximum(start + multiplier * direction, self.low), self.high)

        # Spending rises with λ, and is linear between the points where a sensor meets a bound.
        kinks = np.sort(np.concatenate([(self.low - start) / direction, (self.high - start) / direction]))
        above = bisect_left(kinks, self.budget, key=lambda kink: float(self.cost @ plan(kink)))
        if above in (0, len(kinks)):
            return (self.high if above else self.low).copy()
        under, over = plan(kinks[above - 1]), plan(kinks[above])
        share = (self.budget - self.cost @ under) / (self.cost @ over - self.cost @ under)
        return (under + share * (over - under)).clip(self.low, self.high)


def _deviations(variances: Floats) -> Floats:
    """Return the standard deviations, scaled to at most 1, with a typical one for each unknown."""
    known = variances[variances > 0]
    if not known.size:
        return np.isnan(variances).astype(np.float64)
    if (unknown := np.isnan(variances)).any():
        variances = np.where(unknown, np.median(known), variances)
    deviations: Floats = np.sqrt(variances) / np.sqrt(known.max())
    return deviations


def _scaled_projection(s: Floats, plans: _Plans) -> Floats:
    """Find the ρ at which the projection p of ρ·s has s·(ρ·s − p) = 0.

    That derivative rises with ρ and is piecewise linear, so Newton's method lands on the root once it
    has the right sensors at their bounds. A bracket keeps it from cycling before then.
    """
    below, above = 0.0, float(2 * (s @ plans.high) / (s @ s))
    rho = min(plans.budget / float(plans.cost @ s), above)
    for _ in range(_MAX_STEPS):
        p = plans.along(rho * s, plans.cost)
        derivative = s @ (rho * s - p)
        below, above = (rho, above) if derivative < 0 else (below, rho)
        free = (plans.low < p) & (p < plans.high)
        curvature = s[~free] @ s[~free]
        if free.any():
            curvature += (s[free] @ plans.cost[free]) ** 2 / (plans.cost[free] @ plans.cost[free])
        step = float(derivative / curvature)
        if min(abs(step), above - below) <= _TOLERANCE * rho:
            break
        rho = rho - step if below < rho - step < above else (below + above) / 2
    return p


def _together_shares(s: Floats, cost: Floats) -> tuple[Floats, Floats]:
    """Return each sensor's stake c in the squared error Σ c_j / p_j, and the shares that minimise that.

    The squared error is about Σ_ij s_i²·s_j² / min(p_i, p_j). With the sensors in order of falling p, each
    pair is charged to its later sensor, so c_j = s_j²·(2·Σ_{i<j} s_i² + s_j²) and p_j ∝ √(c_j / cost_j).
    Neighbours for which that would break the order are pooled, and get one p.
    """
    order = np.argsort(-(s**2) / cost, kind="stable")
    variances, (stakes, shares) = s[order] ** 2, np.empty((2, len(s)))
    stakes[order] = variances * (2 * np.cumsum(variances) - variances)
    shares[order] = _falling_ratios(stakes[order], cost[order])
    return stakes, np.sqrt(shares)


def _falling_ratios(stakes: Floats, cost: Floats) -> Floats:
    """Return stakes / cost, with neighbours pooled until the ratios never rise (isotonic regression).

    SciPy has this too, but loading `scipy.optimize` would hold up a network's first plan by a second.
    """
    pools: list[tuple[float, float, int]] = []  # each pool's total stake, total cost and size
    for stake, price in zip(stakes.tolist(), cost.tolist(), strict=True):
        size = 1
        while pools and pools[-1][0] / pools[-1][1] < stake / price:
            last = pools.pop()
            stake, price, size = stake + last[0], price + last[1], size + last[2]
        pools.append((stake, price, size))
    return np.repeat([stake / price for stake, price, _ in pools], [size for *_, size in pools])


def _staggered_shares(s: Floats, cost: Floats) -> tuple[Floats, Floats]:
    """Return each sensor's stake s² in the squared error, and the shares p ∝ (s² / cost)^(5/12).

    A field with no memory has the error Σ s² / p, which the power 1/2 minimises, as in the paper. Evenly
    spaced readings of a random walk have Σ s² / p², for which it is 1/3. The power halfway between them
    loses only a few percent on either.
    """
    return s**2, (s**2 / cost) ** (5 / 12)


def _if_worthwhile(unequal: Floats, uniform: Floats, stakes: Floats) -> Floats:
    """Return the unequal plan if it is predicted to be clearly better, and a blend near the border."""
    read = (unequal > 0) & (uniform > 0) & (stakes > 0)
    if not read.any():
        return uniform
    error_ratio = np.sqrt(np.average(uniform[read] / unequal[read], weights=stakes[read] / uniform[read]))
    blend = float(np.interp(error_ratio, _WORTHWHILE, (1, 0)))
    # Rounding must not carry a p past a bound that both plans meet.
    low, high = np.minimum(uniform, unequal), np.maximum(uniform, unequal)
    return (uniform + blend * (unequal - uniform)).clip(low, high)
