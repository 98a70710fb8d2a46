"""Matrices derived from a covariance estimate, which may be indefinite and may have gaps (NaN)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Floats

_ROUNDING = 1e-12
_MAX_CONDITION = 1e6


def correlation(covariance: ArrayLike) -> Floats:
    """Return the correlations, within [−1, 1]; NaN for a gap, and for a sensor that does not vary."""
    matrix = _checked(covariance)
    deviation = _deviations(matrix)
    result: Floats = np.clip(matrix / np.outer(deviation, deviation), -1, 1)
    np.fill_diagonal(result, deviation / deviation)
    return result


def nearest_psd(covariance: ArrayLike) -> tuple[Floats, bool]:
    """Return a positive semi-definite matrix with the same variances, and whether it had to be repaired."""
    matrix = _checked(covariance)
    block, unit, scaled = _standardized(matrix)
    values, vectors = np.linalg.eigh(scaled)
    if not len(values) or (values[0] >= -_ROUNDING * values[-1] and not np.isnan(matrix[block]).any()):
        return matrix, False
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    variances = matrix.diagonal().copy()
    matrix[block] = root @ root.T * unit
    np.fill_diagonal(matrix, variances)
    return matrix, True


def precision(
    covariance: ArrayLike, *, standard_error: ArrayLike | None = None, rounds: float | None = None
) -> tuple[Floats, float]:
    """Return the inverse of (1 − λ)·Σ + λ·diag(Σ), and the shrinkage λ."""
    matrix = _checked(covariance)
    block, unit, scaled = _standardized(matrix)
    result = np.full_like(matrix, np.nan)
    if not len(scaled):
        return result, 0.0
    values, vectors = np.linalg.eigh(scaled)
    floor = max(-values[0], values[-1] / _MAX_CONDITION)
    shrinkage = float(np.clip((floor - values[0]) / max(1 + floor - values[0], _ROUNDING), 0, 1))
    root = vectors / np.sqrt((1 - shrinkage) * values + shrinkage)
    result[block] = root @ root.T / unit
    return result, shrinkage


def _checked(covariance: ArrayLike) -> Floats:
    matrix = np.array(covariance, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or np.isinf(matrix).any():
        raise ValueError("a covariance must be a square matrix of finite numbers, with NaN for a gap")
    return matrix


def _deviations(matrix: Floats) -> Floats:
    return np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan))


def _standardized(matrix: Floats) -> tuple[tuple[NDArray[np.intp], ...], Floats, Floats]:
    deviation = _deviations(matrix)
    varying = np.flatnonzero(deviation > 0)
    block, unit = np.ix_(varying, varying), np.outer(deviation[varying], deviation[varying])
    return block, unit, np.nan_to_num(matrix[block] / unit)
