"""Upgrades the arrays that `Moments` and `Estimate` stored in format 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Arrays, Floats
from .error_model import SensorErrors
from .marginals import FORGOTTEN, HANKEL, Marginals, SensorSums
from .tiles import Tile, lower_triangle

# A tile had `sums`, Σ g·w·u^a·v^b for a, b ≤ 1, and `errors`, Σ g²·w(w − 1)·u^a·v^b, in this order of (a, b).
_TERMS = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (1, 2), (2, 1), (2, 2)]
_MIRRORED = [(0, 1), (0, 2), (2, 1)]  # left out of a tile on the diagonal
_NO_EXCESS = 2.0**-59  # format 1 wrote half of this for w − 1 where that was 0


def upgrade_moments(old: Mapping[str, NDArray[Any]]) -> Arrays:
    """Return the arrays in format 2, with the same counts, means, variances and `unbiased` estimate.

    Format 1 lacks each sensor's variance over the rounds of a pair. Its variance over all rounds stands in,
    which makes `normalized` the covariance about the pair's own means, within ±s_i·s_j.
    """
    centred, half_life, error_bars = old["options"].tolist()
    n = len(old["shift"])
    sensors = SensorSums.zeros(n)
    sensors.readings, sensors.twice_faded = old["readings"], old["twice_faded"]
    sensors.rounds[:], sensors.own[:3], sensors.spaced = old["faded_rounds"][0], old["own"], old["own"]
    arrays: Arrays = {name: old[name] for name in ("counts", "faded_rounds", "shift", "scale")}
    for index, tile in enumerate(lower_triangle(n, centred=bool(centred), error_bars=bool(error_bars))):
        terms = [(a, b) for a, b in _TERMS if a == b or not centred]
        terms = [term for term in terms if not (tile.on_diagonal and term in _MIRRORED)]
        _upgrade_sums(tile, dict(zip(terms, old[f"sums_{index}"], strict=False)), sensors)
        if error_bars:
            _upgrade_errors(tile, dict(zip(terms, old[f"errors_{index}"], strict=True)), sensors)
        arrays |= {f"{name}_{index}": sums for name, sums in tile.sums.items()}
    options = {"options": np.array([centred, error_bars], dtype=bool), "fading": np.array([[half_life], [0]])}
    return arrays | vars(sensors) | options | {"format": np.array(2), "reset_at": np.zeros(n, dtype=np.int64)}


def _upgrade_sums(tile: Tile, old: dict[tuple[int, int], Floats], sensors: SensorSums) -> None:
    rows, columns, weight = (tile.rows, None), tile.columns, old[0, 0]
    u = old.get((1, 0), np.zeros_like(weight))
    v = old.get((0, 1), u.T if tile.on_diagonal else u)
    inverse, variance = 1 / np.maximum(weight, FORGOTTEN), Marginals.of(sensors.own, centred=False).variance
    unit = np.sqrt(variance[rows] * variance[columns])
    covariance = old[1, 1] * inverse - (u * inverse) * (v * inverse)
    # Where that exceeds s_i·s_j, the sensors must have varied more in the pair's rounds than in all.
    raised = weight * np.maximum(np.abs(covariance) / np.where(unit > 0, unit, np.inf), 1)
    p = sensors.readings / np.maximum(sensors.own[0], FORGOTTEN)
    most = np.minimum(sensors.readings[rows], sensors.readings[columns])
    sums = {"w": weight, "u": u, "v": v, "uv": old[1, 1]}
    sums["count"] = np.minimum(np.ceil(weight * p[rows] * p[columns]), most)
    sums["uu"] = raised * variance[rows] + u * inverse * u
    sums["vv"] = raised * variance[columns] + v * inverse * v
    tile.sums |= {name: array for name, array in sums.items() if name in tile.sums}


def _upgrade_errors(tile: Tile, old: dict[tuple[int, int], Floats], sensors: SensorSums) -> None:
    rows, excess = tile.rows, old[0, 0]
    mean_square = np.maximum(sensors.own[2] / np.maximum(sensors.own[0], FORGOTTEN), FORGOTTEN)
    fourth = old[2, 2] / (excess + 1e-300) / (mean_square[rows, None] * mean_square[tile.columns])
    tile.sums["squares"] = tile["w"] * (fourth - 1)
    tile.sums["excess"] = np.where(excess > _NO_EXCESS * tile["w"], excess, 0)
    if tile.on_diagonal:
        terms = [(0, 0), (1, 0), (1, 1), (1, 2), (2, 2)]
        powers = np.array([old.get(term, np.zeros_like(excess)).diagonal() for term in terms])
        sensors.own[3:, rows] = sensors.own[0, rows] * (powers[3:] / (powers[0] + 1e-300))
        sensors.squares[rows], sensors.excess[rows] = tile["squares"].diagonal(), tile["excess"].diagonal()
        sensors.error[..., rows] = powers[HANKEL] * (sensors.excess[rows] > 0)


def upgrade_estimate(old: Mapping[str, NDArray[Any]]) -> Arrays:
    """Return the arrays in format 2, with the same entries and error bars. Advice takes them for Gaussian."""
    n, covariance = len(old["mean"]), old["covariance"]
    diagonal, ones = np.cumsum(np.arange(1, n + 1)) - 1, np.ones(n)
    noise = old["noise"][diagonal]
    sensors = SensorErrors(2 * noise, 2 * ones, ones, ones, 0 * ones, np.nan * ones, noise, ones, 0 * ones)
    unbiased = np.where(np.isnan(covariance), 0.0, covariance * old["coverage"])
    return {
        **old,
        "format": np.array(2),
        "normalized": covariance,
        "unbiased": unbiased if old["rounds"] else covariance,
        "error": old["deviation"] * np.sqrt(old["noise"], dtype=np.float64),
        "tails": np.ones_like(old["noise"]),
        "coverage": old["coverage"][diagonal],
        "sensors": np.array(list(vars(sensors).values())),
    }
