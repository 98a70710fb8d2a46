"""The last guard. Where the fit and the running estimate cannot both be right, the latter stands."""

import numpy as np

from ..arrays import Floats
from .sample import Flags

# Chance may put so many of the running estimate's standard errors between the two, and besides them such a
# share of s_i·s_j, since the error bars of a sensor with few readings are rough.
_ONE_ENTRY = 4.0, 0.5
_MOST_ENTRIES = 2.5, 0.15  # Less is needed if most of a sensor's entries are that far off.
_LEAST_DOUBT = 0.01  # No sensor then weighs over 100 times another, which keeps the eigenvalues accurate.
_SLACK = 0.5  # Of s_i·s_j, allowed besides. The error bars of a sensor with few readings are rough.


def contradicted(fitted: Floats, running: Floats, standard_error: Floats) -> Flags:
    """Return the sensors whose fitted variance, or most of whose covariances, the readings rule out."""
    deviations, distance = np.sqrt(running.diagonal()), np.nan_to_num(np.abs(fitted - running), nan=np.inf)
    one, most = (
        k * standard_error + slack * np.outer(deviations, deviations)
        for k, slack in (_ONE_ENTRY, _MOST_ENTRIES)
    )
    comparable = (most > 0) & ~np.isnan(running)
    far = np.count_nonzero(comparable & (distance > most), axis=1)
    return np.asarray((comparable & (distance > one)).diagonal() | (2 * far > comparable.sum(axis=1) + 1))


def repaired(covariance: Floats, doubt: Floats) -> Floats:
    """Return a positive semi-definite matrix with the same variances, by moving the doubtful entries.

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
