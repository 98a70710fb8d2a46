"""Matrices derived from a covariance estimate, which may be indefinite and may have gaps (NaN)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Floats

_ROUNDING = 1e-12
_TOLERANCE = 1e-8
_REPAIR_WORK = 3e9  # in n³: each step of a repair is one eigendecomposition
_REPAIR_STEPS = 4, 50  # nearly all of the gain comes in the first few
_REMEMBERED_STEPS = 6
_MAX_CONDITION = 1e4
_NOISE_SHARE = 0.25  # of the noise in the eigenvalues, up to which the smallest is lifted


def correlation(covariance: ArrayLike) -> Floats:
    """Return the correlations, within [−1, 1]; NaN for a gap, and for a sensor that does not vary."""
    matrix = checked_covariance(covariance)
    deviation = _deviations(matrix)
    result: Floats = np.clip(matrix / np.outer(deviation, deviation), -1, 1)
    np.fill_diagonal(result, deviation / deviation)
    return result


def nearest_psd(covariance: ArrayLike) -> tuple[Floats, bool]:
    """Return the nearest positive semi-definite matrix with the same variances, and whether it differs.

    Distance is measured between the correlations, so the sensors' units do not matter. A pair that was
    never seen starts from 0. A sensor without a variance keeps its NaN. Beyond some 400 sensors the search
    is cut short: the result is then valid, and close to the nearest.

    >>> matrix, repaired = nearest_psd([[1, 1, -1], [1, 1, 1], [-1, 1, 1]])
    >>> matrix.round(2).tolist(), repaired
    ([[1.0, 0.5, -0.5], [0.5, 1.0, 0.5], [-0.5, 0.5, 1.0]], True)
    """
    given = checked_covariance(covariance)
    known = given.diagonal() >= 0
    block, unit, scaled = _standardized(given)
    matrix = np.where(np.outer(known, known), 0.0, np.full_like(given, np.nan))
    valid = _nearest_correlation(scaled)
    matrix[block] = np.nan_to_num(given[block]) if valid is scaled else valid * unit
    np.fill_diagonal(matrix, given.diagonal())
    return matrix, not np.array_equal(matrix, given, equal_nan=True)


def precision(
    covariance: ArrayLike, *, standard_error: ArrayLike | None = None, rounds: float | None = None
) -> tuple[Floats, float]:
    """Return the inverse of (1 − λ)·Σ + λ·diag(Σ), where Σ is `nearest_psd`'s, and the shrinkage λ.

    λ is the least that meets three demands on the correlation matrix: Schäfer and Strimmer's rule, which
    is the entries' squared errors over their squares; a smallest eigenvalue that stands clear of the
    noise; and a condition number of at most 10⁴. A sensor that does not vary gets NaN.

    Args:
        standard_error: of each entry, against having had every reading.
        rounds: the number behind the estimate, which sets the error that every reading would have left.
    """
    matrix = checked_covariance(covariance)
    if standard_error is not None and np.shape(standard_error) != matrix.shape:
        raise ValueError(f"standard_error must have the covariance's shape, {matrix.shape}")
    if rounds is not None and not rounds >= 0:
        raise ValueError(f"rounds must be a number from 0 up, not {rounds}")
    block, unit, scaled = _standardized(matrix)
    result, n = np.full_like(matrix, np.nan), len(scaled)
    if not n:
        return result, 0.0
    apart, gaps = ~np.eye(n, dtype=bool), np.isnan(matrix[block])
    errors = np.zeros_like(scaled) if standard_error is None else np.asarray(standard_error)[block] / unit
    sampling = np.sum(np.where(gaps, 1, np.fmax(errors**2, 0))[apart])
    finite = np.sum(np.maximum(1 - scaled[apart] ** 2, 0) ** 2) / rounds if rounds else 0.0
    shrinkage = (sampling + finite) / max(np.sum(scaled[apart] ** 2), sampling + finite, _ROUNDING)

    valid = _nearest_correlation(scaled)
    values, vectors = np.linalg.eigh(valid)
    noise = _NOISE_SHARE * np.sqrt(max(sampling, np.sum((valid - scaled) ** 2)) / n)
    floor = max(noise / (1 + noise), values[-1] / _MAX_CONDITION)
    if values[0] < floor:
        shrinkage = max(shrinkage, (floor - values[0]) / (1 - values[0]))
    root = vectors / np.sqrt((1 - shrinkage) * values + shrinkage)
    result[block] = root @ root.T / unit
    return result, float(shrinkage)


def _nearest_correlation(scaled: Floats) -> Floats:
    """Return the nearest correlation matrix; the very one given, if it is one.

    It is the positive part of scaled + diag(y), at the y that makes its diagonal 1. That y is found by
    fixed-point steps with Anderson's acceleration. Clipping the eigenvalues once and rescaling is not
    enough: it shrinks every correlation, and doubled the error on real recordings.
    """
    n = len(scaled)
    y, least, targets, residuals = np.zeros(n), np.inf, [], []
    for step in range(int(np.clip(_REPAIR_WORK / max(n, 1) ** 3, *_REPAIR_STEPS))):
        values, vectors = np.linalg.eigh(scaled + np.diag(y))
        if step == 0 and (not n or values[0] >= -_ROUNDING * values[-1]):
            return scaled
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        diagonal = np.einsum("ik,ik->i", root, root)
        if (distance := np.abs(1 - diagonal).mean()) < least:
            least, best = distance, root / np.sqrt(np.maximum(diagonal, _ROUNDING))[:, None]
        if least < _TOLERANCE:
            break
        residuals.append(1 - diagonal)
        targets.append(y + residuals[-1])
        changes, moves = (np.diff(past[-_REMEMBERED_STEPS:], axis=0) for past in (residuals, targets))
        y = targets[-1] - np.linalg.lstsq(changes.T, residuals[-1])[0] @ moves
    nearest: Floats = best @ best.T
    np.fill_diagonal(nearest, 1)
    return nearest


def checked_covariance(covariance: ArrayLike) -> Floats:
    """Return it as an array, refusing what no estimator could have given."""
    matrix = np.asarray(covariance, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or np.isinf(matrix).any():
        raise ValueError("a covariance must be a square matrix of finite numbers, with NaN for a gap")
    if (matrix.diagonal() < 0).any():
        raise ValueError("a covariance cannot have a variance below 0")
    deviation = np.sqrt(matrix.diagonal())
    if (np.abs(matrix - matrix.T) > 1e-6 * (np.abs(matrix) + np.outer(deviation, deviation))).any():
        raise ValueError("a covariance must be symmetric; pass (matrix + matrix.T) / 2")
    return matrix


def _deviations(matrix: Floats) -> Floats:
    return np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan))


def _standardized(matrix: Floats) -> tuple[tuple[NDArray[np.intp], ...], Floats, Floats]:
    """Return the index of the sensors that vary, their s_i·s_j, and their correlations with 0 for a gap."""
    deviation = _deviations(matrix)
    varying = np.flatnonzero(deviation > 0)
    block, unit = np.ix_(varying, varying), np.outer(deviation[varying], deviation[varying])
    return block, unit, np.nan_to_num(matrix[block] / unit)
