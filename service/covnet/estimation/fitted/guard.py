"""The last guard. Where the fit and the running estimate cannot both be right, the latter stands."""

import numpy as np

from ..arrays import Floats
from .sample import Flags

_ERRORS = 4.0  # Standard errors of the running estimate that chance may put between the two.
_LEAST_DOUBT = 0.01  # No sensor then weighs over 100 times another, which keeps the eigenvalues accurate.
_SLACK = 0.5  # Of s_i·s_j, allowed besides. The error bars of a sensor with few readings are rough.


def contradicted(fitted: Floats, running: Floats, standard_error: Floats) -> Flags:
    """Return the sensors whose fitted variance, or most of whose covariances, the readings rule out."""
    deviations = np.sqrt(running.diagonal())
    allowed = _ERRORS * standard_error + _SLACK * np.outer(deviations, deviations)
    apart = ~(np.abs(fitted - running) <= allowed) & (allowed > 0)
    return np.asarray(apart.diagonal() | (2 * apart.sum(axis=1) > (allowed > 0).sum(axis=1)))


def repaired(covariance: Floats, doubt: Floats) -> Floats:
    """Return a positive semi-definite matrix with the same variances, by moving the doubtful sensors' entries.

    `nearest_psd` moves all entries alike, so a sensor that died or was overruled would spoil the others.
    Here the negative eigenvalues are removed after each sensor is weighted by the inverse of its doubt.

    Args:
        covariance: (n, n), with NaN for a sensor without a variance, and for a pair never seen together.
        doubt: (n,), roughly the relative error of each sensor's entries.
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
            root *= (np.sqrt(variances[varying]) / np.linalg.norm(root, axis=1))[:, None]
            result[block] = root @ root.T
            np.fill_diagonal(result, variances)
    return result


def explanation(sensors: Flags) -> str:
    """Return the sentence for `Fit.fallback`."""
    positions = np.flatnonzero(sensors).tolist()
    named = ", ".join(map(str, positions[:8])) + (f" and {len(positions) - 8} more" if positions[8:] else "")
    return (
        f"the model contradicts the readings of the sensors at positions {named} (counted from 0), so their "
        "entries are the running estimate's; look for a fault in them, and reset them once it is mended"
    )
