"""The paper's Algorithm 1, with the coins tossed here and not by nodes."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .moments import Moments
from .plan import solve_plan


def active_covariance(
    batches: Iterable[Floats], p: ArrayLike, *, rng: np.random.Generator, adapt: bool = True
) -> Iterator[tuple[Floats, Floats]]:
    """Sample batches of a zero-mean vector, and yield the estimate and the next plan after each.

    It departs from the paper in one way: no p falls below `solve_plan`'s default floor.

    Args:
        batches: arrays of shape (B, n), complete; only the sampled readings are used.
        p: the first plan, shape (n,). Its sum is the budget.
        adapt: False keeps the first plan throughout, as the paper's baselines do.

    >>> rng = np.random.default_rng(0)
    >>> batches = rng.standard_normal((100, 300, 2)) * [1, 3]
    >>> *_, (covariance, p) = active_covariance(batches, [0.4, 0.4], rng=rng)
    >>> covariance.diagonal().round().tolist(), p.round(1).tolist()
    ([1.0, 9.0], [0.2, 0.6])
    """
    plan = np.asarray(p, dtype=np.float64)
    if plan.ndim != 1 or not ((plan > 0) & (plan <= 1)).all():
        raise ValueError("p must be a vector of probabilities above 0 and at most 1")
    budget, moments = plan.sum(), Moments(len(plan), mean="zero", error_bars=False)
    for x in batches:  # line 1
        delta = rng.random(x.shape) < plan  # line 2: sample B realizations of y = δ ⊙ x
        moments.fold(delta * x, delta / plan)  # lines 3 and 4: the batch's Σ, and the convex update
        if adapt:
            plan = solve_plan(moments.variances("unbiased"), budget)  # line 5
        yield moments.estimate().covariance("unbiased"), plan
