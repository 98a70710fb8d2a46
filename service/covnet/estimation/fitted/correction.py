"""The sums over filled-in rounds, the correction that removes a wrong model's bias, and the error bars.

With the filled-in rounds f_t, their posterior covariances V_t and their weights g_t, the model's estimate is

    scatter = Σ_t g_t·(f_t·f_tᵀ + V_t).

It is biased if the model is wrong. The difference estimator of survey sampling mends that. A reading that
was drawn with probability p stands for x = 1/p − 1 rounds without one, so its residual e, which is the
reading less its prediction from the other readings, is added that many times:

    correction_ij = Σ_t g_t·(x_i·e_i·f_j + f_i·x_j·e_j + q_ij·e_i·e_j), less what the model expects of that,
    q_ij = 1/p_ij − 1/p_i − 1/p_j + 1,

where p_ij is the probability of the pair. So q_ij is x_i·x_j for separate coins, and −min(x_i, x_j) for a
shared coin and on the diagonal. Readings on a shared coin are missing together, so the residuals of such a
round are taken against the other rounds alone.

If the model is right, the correction is noise about 0. `Totals.estimate` decides how much of it to apply.
"""

import numpy as np

from ..arrays import Floats
from .sample import Completion, pair_weights, ratio
from .totals import Stretch, Totals
from .window import Window

_OPTIMISM = 1.5  # On separate coins the model fits its own residuals, and errors are this much larger.
_PRIOR_READINGS = 2  # The model's own variance counts as so many readings against the residuals.
_CHANCE = 1.0  # Standard deviations by which a sensor's gaps may outnumber those that its p explains.
_ABSENT = 4.0  # Of a sensor's own gaps. Farther from any reading than this, no residual speaks for a round.


def summed(
    window: Window, done: Completion, counted: Floats, past: Totals, memory: float, centred: bool
) -> Stretch:
    """Return the sums over the window's rounds.

    Args:
        done: the window filled in, in the sensors' own units.
        counted: each round's weight.
        past: the totals that the result will join.
        memory: the rounds for which the model's error lasts while a sensor is not heard.
        centred: whether the estimate takes deviations from 0.
    """
    rows, weight, present = np.flatnonzero(counted), float(counted.sum()), ~np.isnan(done.filled[0])
    distances = window.neighbours()[-1][rows]
    window, counted, values = window[rows], counted[rows], np.nan_to_num(done.filled[rows])
    # Subtracting one of the rounds first makes a constant sensor's deviations exactly 0.
    offset = counted @ (values - values[0]) / weight
    mean, filled = values[0] + offset, values - values[0] - offset
    scatter = filled.T * counted @ filled + done.spread

    # An error in a round counts by the round's distance from the mean of all rounds, not just of these.
    shift = mean if centred else (mean - past.mean) * ratio(past.rounds, past.rounds + weight) * present
    filled += shift
    correction, noise = _correction(window, counted, filled, done.residuals[rows])
    expected = done.expected.copy()
    np.fill_diagonal(expected, counted @ (np.maximum(window.weights - 1, 0) * done.variances[rows]))
    # On a schedule, leaving out a reading doubles a gap, so the residuals overstate the filled rounds'
    # errors. The model knows by how much.
    realism = ratio(done.spread.diagonal(), expected.diagonal(), 1).clip(0, 1)
    realism = (realism[:, None] + realism) / 2
    shared = window.together.sum() / max(window.seen.sum(), 1)
    correction = realism * (correction - expected)
    # Neighbouring residuals then partly cancel as well, hence a power above 1.
    noise *= realism**1.5 * (1 + (1 - shared) * (_OPTIMISM**2 - 1))
    overstated = _overstated_spread(window, counted, done.residuals[rows], done.variances[rows], done.spread)
    scatter, correction = scatter - overstated, correction + realism * overstated
    certain = _lost_between_groups(done, scatter + weight * np.outer(shift, shift), correction)
    # On a shared coin the correction is no noisier than the model's own estimate. So as far as the residuals
    # are realistic, all of it is applied.
    certain += (correction - certain) * realism**2 * shared
    # The less realistic a residual is, the less it also says about the errors in the rounds beside it.
    uncertain = (correction - certain) * (realism + shared * (1 - realism))

    lasting = _unrepresented(window, counted, distances, memory) * counted[:, None] ** 2
    variances = ratio(done.spread.diagonal().clip(min=0), counted @ ~window.seen)
    unheard = variances[:, None] * (lasting.T @ (filled**2 + variances))
    return Stretch(present, weight, mean, scatter + certain, uncertain, noise + unheard + unheard.T)


def _unrepresented(window: Window, counted: Floats, distances: Floats, memory: float) -> Floats:
    """Return how many times each cell's variance adds to the error because no reading's weight stands for it.

    Those are the cells of an outage, and the share of a sensor's other gaps that its p does not explain, as
    when packets are lost or a device keeps its own timer. A cell's error is shared with the cells beside it,
    and so is the error of the readings from which the model learnt.
    """
    excess = np.maximum(window.weights - 1, 0)
    absent = distances > _ABSENT * ratio(window.weights.sum(axis=0), window.seen.sum(axis=0))
    gaps = counted @ (~window.seen & ~absent)
    explained = counted @ excess + _CHANCE * np.sqrt(counted**2 @ (excess * window.weights))
    unexplained, lasting = np.maximum(gaps - explained, 0), np.minimum(4 * distances, memory)
    near = ~window.seen * ratio(unexplained, gaps) * (lasting + ratio(unexplained, counted @ window.seen))
    return np.where(absent, lasting, near)


def _correction(window: Window, counted: Floats, filled: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Return the sum in the correction's formula, and each entry's variance if the rounds are independent."""
    excess, shared = np.maximum(window.weights - 1, 0), window.together.sum(axis=1) > 0
    added = excess * residuals * counted[:, None]
    half = added.T @ (filled + excess * residuals / 2 * ~shared[:, None])
    total = half + half.T
    for t in np.flatnonzero(shared):
        heard = np.flatnonzero(window.seen[t])
        pairs = pair_weights(excess[t, heard], window.together[t, heard])
        total[np.ix_(heard, heard)] += pairs * np.outer(counted[t] * residuals[t, heard], residuals[t, heard])
    own = added * (2 * filled - residuals)
    np.fill_diagonal(total, own.sum(axis=0))

    # A round's term is added_i·partner_j + partner_i·added_j. On a shared coin that is exact for equal p.
    partner = filled + np.where(window.together, -1, excess) * residuals / 2
    half = (added**2).T @ partner**2 + (added * partner).T @ (added * partner)
    noise = half + half.T
    np.fill_diagonal(noise, (own**2).sum(axis=0))
    return total, np.maximum(noise, 0)


def _overstated_spread(
    window: Window, counted: Floats, residuals: Floats, variances: Floats, spread: Floats
) -> Floats:
    """Return the part of the posterior covariances that the residuals do not bear out.

    A model that has learnt from a sensor's rare outburst expects such errors of its calm rounds too.
    """
    cells = counted[:, None] * window.weights
    found, expected = (cells * residuals**2).sum(axis=0), (cells * variances).sum(axis=0)
    prior = _PRIOR_READINGS * ratio(expected, window.seen.sum(axis=0))
    scale = np.sqrt(ratio(found + prior, expected + prior, 1).clip(max=1))
    return np.asarray(spread * (1 - np.outer(scale, scale)))


def _lost_between_groups(done: Completion, scatter: Floats, correction: Floats) -> Floats:
    """Return the part of the correction that is a multiple of the covariances between groups.

    Groups are smoothed separately, so the covariance between two groups is underestimated. One factor
    rescales all of those blocks. It has little noise, so it is always applied in full.
    """
    assert done.groups is not None
    units = ratio(np.ones(1), scatter.diagonal()) * (done.groups >= 0)
    between = scatter * (done.groups[:, None] != done.groups) * np.outer(units > 0, units > 0)
    lost: Floats = between * ratio(units @ (between * correction) @ units, units @ between**2 @ units)
    return lost
