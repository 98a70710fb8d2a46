"""The sums over filled-in rounds, and the correction that removes a wrong model's bias from them.

With the filled-in rounds f_t, their posterior covariances V_t and their weights g_t, the model's estimate is

    scatter = Σ_t g_t·(f_t·f_tᵀ + V_t).

It is biased if the model is wrong. Survey sampling mends that with the difference estimator (Särndal,
Swensson and Wretman, Model Assisted Survey Sampling). A reading that was drawn with probability p stands
for 1/p − 1 silent rounds, so its leave-one-out residual e is added that many times:

    z_t = f_t + (1/p − 1)·e_t
    correction = Σ_t g_t·(z_t·z_tᵀ − f_t·f_tᵀ), less what the model expects of that sum.

If the model is right, the correction is noise about 0. `Totals.estimate` decides how much of it to apply.
"""

import numpy as np

from ..arrays import Floats
from .learning import Learnt
from .sample import Completion, ScaledReadings, ratio
from .totals import Stretch

_PRIOR_READINGS = 8  # A sensor with few readings is taken to fit the model as if it had this many more.


def summed(learnt: Learnt, done: Completion, counted: Floats) -> Stretch:
    """Return the sums over the rounds, each with its weight in `counted`, in the sensors' own units."""
    sample, scaling = learnt.sample, learnt.scaling
    centre = counted @ done.filled / counted.sum()
    filled, squares = done.filled - centre, scaling.scale**2
    scatter = filled.T * counted @ filled + _rescaled_spread(sample, done, counted)
    correction, noise = _correction(sample, done, counted, filled, scatter, squares)
    if learnt.factors.rank and not learnt.temporal:
        # The factors were fitted to these readings, which removed the noise in the factors' directions.
        noise *= max((1 - learnt.factors.rank / len(squares)) ** 2, 0.5)
    lost = _lost_between_groups(done, scatter, correction, squares)
    sums = scaling.values(centre), scaling.matrix(scatter + lost), scaling.matrix(correction - lost)
    return Stretch(scaling.readings > 0, float(counted.sum()), *sums, noise, learnt.shortfall is None)


def _rescaled_spread(sample: ScaledReadings, done: Completion, counted: Floats) -> Floats:
    """Return Σ g·V, scaled by how much larger the residuals are in silent rounds than in sampled ones.

    The plan favours a sensor while it is lively, so the rounds that the model learnt from are not typical.
    """
    prior = _PRIOR_READINGS * ratio(done.variances.sum(axis=0), sample.seen.sum(axis=0))

    def misfit(cells: Floats) -> Floats:
        found, expected = (cells * done.residuals**2).sum(axis=0), (cells * done.variances).sum(axis=0)
        return ratio(found + prior, expected + prior, 1)

    scale = np.sqrt(misfit(sample.excess * counted[:, None]) / misfit(sample.fade[:, None]))
    return np.asarray(done.spread * np.outer(scale, scale))


def _correction(
    sample: ScaledReadings, done: Completion, counted: Floats, filled: Floats, scatter: Floats, units: Floats
) -> tuple[Floats, float]:
    """Return the correction, and the expected square of its norm in the sensors' own units.

    On the diagonal a reading is paired with itself, with probability p and not p². Its term is therefore
    (1/p − 1)·(y² − ŷ²), where ŷ = y − e. The rounds' terms are independent, so their squared norms add up.
    """
    unbiased = filled + sample.excess * done.residuals
    own = sample.excess * done.residuals * (2 * filled - done.residuals)
    drift = counted @ unbiased
    correction = unbiased.T * counted @ unbiased - done.overlap + done.spread - scatter
    silent = counted @ (sample.excess * done.variances) - done.spread.diagonal()
    np.fill_diagonal(correction, counted @ (filled**2 + own) - silent - scatter.diagonal())
    correction -= np.outer(drift, drift) / counted.sum()

    norms = (unbiased**2 @ units) ** 2 - 2 * ((unbiased * filled) @ units) ** 2 + (filled**2 @ units) ** 2
    norms += (own**2 - (unbiased**2 - filled**2) ** 2) @ units**2
    return correction, float(counted**2 @ np.maximum(norms, 0))


def _lost_between_groups(done: Completion, scatter: Floats, correction: Floats, units: Floats) -> Floats:
    """Return the part of the correction that is a multiple of the covariances between groups.

    Groups are smoothed separately, so the covariance between two groups is underestimated. One factor
    rescales all of those blocks. It has little noise, so it is always applied in full.
    """
    between = scatter * (done.groups is not None and done.groups[:, None] != done.groups)
    lost: Floats = between * ratio(units @ (between * correction) @ units, units @ between**2 @ units)
    return lost
