"""The last guard. Where the fit and the running estimate cannot both be right, the latter stands."""

import numpy as np

from ..arrays import Floats
from ..estimate import Estimate
from ..matrices import nearest_psd
from .parameters import FieldParameters
from .sample import Flags, ratio
from .totals import Totals

# Chance may put so many of the running estimate's standard errors between the two, and besides them such a
# share of s_i·s_j, since the error bars of a sensor with few readings are rough.
_ONE_ENTRY = 4.0, 0.5
_MOST_ENTRIES = 2.5, 0.15  # Less is needed if most of a sensor's entries are that far off.
_STRUCTURED_SHARE = 0.25  # If more of all rounds had structure, a window without it causes no fallback.
_CYCLE_ERROR = 0.25  # Of a cycle's variance. No error bar shows that a schedule samples its phases unevenly.
_UNKNOWN_CORRELATION = 0.5  # As a standard error, so that a 95% interval spans all from −1 to 1.
_MOST_RISE = 0.01  # Of a variance, when the matrix is repaired. Nearly collinear sensors need no more.
_LEAST_DOUBT = 0.01  # No sensor then weighs over 100 times another, which keeps the eigenvalues accurate.


def guarded(
    totals: Totals, running: Estimate, parameters: FieldParameters, centred: bool
) -> tuple[Floats, Floats, Floats, str | None]:
    """Return the mean, the covariance, its standard errors, and why any are the running estimate's."""
    plain, plain_error = running.covariance("normalized"), running.standard_error("normalized")
    if parameters.shortfall and totals.structured[0] <= _STRUCTURED_SHARE * totals.structured[1]:
        return running.mean, nearest_psd(plain)[0], plain_error, parameters.shortfall
    mean, covariance, error = totals.estimate()
    if centred:
        mean, covariance = 0 * np.abs(mean), covariance + np.outer(mean, mean)
    error = np.hypot(error, _never_linked(plain, parameters))

    # The error bars of `unbiased` also allow for a sensor that missed many of its rounds.
    widest = np.fmax(plain_error, running.standard_error("unbiased"))
    # A running estimate that was stored without error bars gets those of normal readings at p = 1/4.
    rough = 4 * np.sqrt(np.outer(plain.diagonal(), plain.diagonal()) / running.effective_rounds)
    waves = np.sqrt((parameters.scaling.cycles.amplitudes**2).sum(axis=(0, 1)) / 2)
    widest = np.hypot(np.where(np.isnan(widest), rough, widest), _CYCLE_ERROR * np.outer(waves, waves))
    wrong = _contradicted(covariance, plain, widest)
    entries = wrong[:, None] | wrong
    covariance, error = np.where(entries, plain, covariance), np.where(entries, plain_error, error)

    # A sensor that was overruled, or absent for a time, has entries that do not quite fit the others'.
    absent = 1 - ratio(totals.rounds, totals.rounds.max())
    doubt = ratio(error.diagonal(), covariance.diagonal()) + absent + wrong
    slack = np.minimum(np.nan_to_num(error.diagonal()), _MOST_RISE * covariance.diagonal()) * ~wrong
    covariance = _repaired(covariance, doubt, slack)
    return (
        np.where(wrong, running.mean, mean),
        covariance,
        error,
        _explanation(wrong) if wrong.any() else None,
    )


def _never_linked(running: Floats, parameters: FieldParameters) -> Floats:
    """Return the further error of pairs that never shared a round, with each other or with a third sensor.

    Devices whose timers are out of step are such pairs. No reading shows how the part of them that is new in
    each round is correlated, and more rounds do not help.
    """
    met = ~np.isnan(running)
    if (met == np.outer(met.diagonal(), met.diagonal())).all():
        return np.zeros(running.shape)
    scaling, links = parameters.scaling, met.astype(np.float32)
    new = parameters.dynamics.step_variances if parameters.dynamics else np.ones(len(scaling.modelled))
    deviations = scaling.cells(np.sqrt(new))
    return np.asarray(_UNKNOWN_CORRELATION * np.outer(deviations, deviations) * (links @ links == 0))


def _contradicted(fitted: Floats, running: Floats, standard_error: Floats) -> Flags:
    """Return the sensors whose fitted variance, or most of whose covariances, the readings rule out."""
    deviations, distance = np.sqrt(running.diagonal()), np.nan_to_num(np.abs(fitted - running), nan=np.inf)
    one, most = (
        k * standard_error + slack * np.outer(deviations, deviations)
        for k, slack in (_ONE_ENTRY, _MOST_ENTRIES)
    )
    comparable = (most > 0) & ~np.isnan(running)
    far = np.count_nonzero(comparable & (distance > most), axis=1)
    return np.asarray((comparable & (distance > one)).diagonal() | (2 * far > comparable.sum(axis=1) + 1))


def _repaired(covariance: Floats, doubt: Floats, slack: Floats) -> Floats:
    """Return a positive semi-definite matrix, by moving the doubtful entries.

    `nearest_psd` moves all entries alike, so a sensor that died or was overruled would spoil the others.
    Here the negative eigenvalues are removed after each sensor is weighted by the inverse of its doubt.

    Args:
        covariance: (n, n), with NaN for a sensor without a variance, and for a pair never seen together.
        doubt: (n,), roughly the relative error of each sensor's entries.
        slack: (n,), how far each variance may rise. With none, all of a sensor's covariances shrink instead.
    """
    variances = covariance.diagonal()
    varying, known = np.flatnonzero(variances > 0), variances >= 0
    result = np.where(np.outer(known, known), np.nan_to_num(covariance), np.nan)
    if len(varying):
        block, doubt = np.ix_(varying, varying), np.fmin(doubt[varying], 1)
        scale = 1 / np.sqrt(variances[varying]) / (doubt + max(np.median(doubt), _LEAST_DOUBT))
        values, vectors = np.linalg.eigh(result[block] * np.outer(scale, scale))
        if values[0] < 0:
            root = vectors * np.sqrt(np.maximum(values, 0))
            lengths = np.linalg.norm(root, axis=1)
            raised = np.clip((lengths / scale) ** 2, variances[varying], (variances + slack)[varying])
            root *= (np.sqrt(raised) / lengths)[:, None]
            result[block] = root @ root.T
            result[varying, varying] = raised
    return result


def _explanation(sensors: Flags) -> str:
    """Return the sentence for `Fit.fallback`."""
    positions = np.flatnonzero(sensors).tolist()
    named = ", ".join(map(str, positions[:8])) + (f" and {len(positions) - 8} more" if positions[8:] else "")
    return (
        f"the model contradicts the readings of the sensors at positions {named} (counted from 0), so their "
        "entries are the running estimate's; look for a fault in them, and reset them once it is mended"
    )
