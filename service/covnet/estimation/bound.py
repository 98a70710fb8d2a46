"""How wrong an estimate is: by its own error bars, and by the paper's Theorem 1."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Estimator, Floats, check_choice, checked_plan
from .estimate import Estimate, sum_of_squares
from .matrices import checked_covariance
from .sampling import SAMPLINGS, Sampling

GAMMA = 1.0  # the paper leaves this constant open
SIGMA = float(np.sqrt(8 / 3))  # the sub-Gaussian norm of a standard normal variable
ETA = 40.0  # the bound holds with probability 1 − 2/η


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """What `assess` returns. A figure is None until some sensor has a variance above 0.

    Attributes:
        relative_error: the estimated Frobenius error against having had every reading, over ‖Σ‖.
        effective_rank: tr Σ over Σ's largest eigenvalue.
        h_norm: the Frobenius norm of Theorem 1's H.
        bound: Theorem 1's bound on the Frobenius error against the true Σ, in the units of Σ.
        relative_bound: the bound over ‖Σ‖.
        bound_probability: the least probability with which the bound holds, given `gamma` and `sigma`.
    """

    relative_error: float | None = None
    effective_rank: float | None = None
    h_norm: float | None = None
    bound: float | None = None
    relative_bound: float | None = None
    bound_probability: float = 1 - 2 / ETA
    gamma: float = GAMMA
    sigma: float = SIGMA


def assess(
    estimate: Estimate,
    p: ArrayLike,
    *,
    estimator: Estimator = "normalized",
    sampling: Sampling = "independent",
) -> Accuracy:
    """Return the estimate's accuracy, with the estimate standing in for Σ in Theorem 1.

    Args:
        p: the plan, shape (n,). Sensors at 0 are left out of H.
        sampling: sets the probability of a pair in H. The estimate's own error bars already allow for it.
    """
    check_choice("sampling", sampling, SAMPLINGS)
    plan = checked_plan(p, len(estimate.mean))
    covariance = np.nan_to_num(estimate.covariance(estimator), copy=False)
    if not sum_of_squares(covariance.diagonal()):
        return Accuracy()
    variances, plan = covariance.diagonal()[plan > 0], plan[plan > 0]
    norm = _h_norm(variances, plan, sampling)
    rate = GAMMA * (2 * np.log(len(covariance)) + np.log(ETA)) / estimate.effective_rounds
    bound = norm * float(max(np.sqrt(rate), rate))
    return Accuracy(
        relative_error=estimate.relative_error(estimator),
        effective_rank=effective_rank(covariance),
        h_norm=norm,
        bound=bound,
        relative_bound=bound / float(np.linalg.norm(covariance)),
    )


def _h_norm(variances: Floats, p: Floats, sampling: Sampling) -> float:
    """Return ‖H‖ without forming it, for h_ij = σ²·√(Σ_ii·Σ_jj) / (the probability of seeing i and j)."""
    order = np.argsort(-p)  # so that in each pair the later sensor has the smaller p
    variances, terms = variances[order], (variances / p**2)[order]
    off_diagonal = 2 * terms[1:] @ np.cumsum(variances if sampling == "together" else terms)[:-1]
    return SIGMA**2 * float(np.sqrt(off_diagonal + terms @ variances))


def effective_rank(covariance: ArrayLike) -> float:
    """Return tr Σ over the largest eigenvalue; at least 1, which an indefinite estimate could miss.

    >>> round(effective_rank(np.diag([4.0, 1.0, 1.0])), 6)
    1.5
    """
    matrix = np.nan_to_num(checked_covariance(covariance))
    if not matrix.trace():
        raise ValueError("a covariance has no effective rank until some variance is above 0")
    if len(matrix) == 1:  # ARPACK needs two rows
        return 1.0
    from scipy.sparse.linalg import eigsh  # imported here because it takes longer than the rest of covnet

    # Lanczos finds the one eigenvalue in O(n²); all of them would take seconds for a large network.
    start = np.random.default_rng(0).standard_normal(len(matrix))
    (largest,), _ = eigsh(matrix / matrix.trace(), k=1, which="LA", v0=start, tol=1e-8)
    return max(1.0, 1 / float(largest))
