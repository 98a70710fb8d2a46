"""Freeze the running estimators' arrays in today's format: `python -m tests.formats.estimators NAME`.

Run it once for each release that raises their version. Never change or remove an earlier sample.
"""

import sys
from pathlib import Path

import numpy as np

from covnet.estimation import Moments

OPTIONS = {
    "plain": {},
    "fading": {"half_life": 150},
    "zero": {"mean": "zero"},
    "bare": {"error_bars": False},
    "wide": {},  # more sensors than one tile holds, of which only some are read
}
WIDE_SENSORS = [0, 1, 256, 257]


def _freeze(name):
    rng = np.random.default_rng(0)
    x = 5 + rng.normal(size=(1200, 1)).cumsum(axis=0) / 10 + rng.normal(size=(1200, 4)) / 2
    weights = 2.0 * (rng.random(x.shape) < 0.5)
    kept = {"values": x * (weights > 0), "weights": weights}
    for case, options in OPTIONS.items():
        moments = Moments(258 if case == "wide" else 4, **options)
        fold(moments, kept, case, range(0, 600, 100))
        estimate = moments.estimate()
        shown = {"mean": estimate.mean}
        for estimator in ("normalized", "unbiased"):
            shown |= {
                estimator: estimate.covariance(estimator),
                f"{estimator}_error": estimate.standard_error(estimator),
            }
        for part, arrays in {
            "moments": moments.to_arrays(),
            "estimate": estimate.to_arrays(),
            "shown": shown,
        }.items():
            kept |= {f"{case}.{part}.{key}": array for key, array in arrays.items()}
    with Path(__file__).with_name(f"{name}.npz").open("xb") as file:
        np.savez_compressed(file, **kept)


def fold(moments, kept, case, starts):
    for start in starts:
        batch = np.zeros((2, 100, 258 if case == "wide" else 4))
        columns = WIDE_SENSORS if case == "wide" else slice(None)
        batch[..., columns] = [kept[name][start : start + 100] for name in ("values", "weights")]
        moments.fold(*batch)


if __name__ == "__main__":
    _freeze(sys.argv[1])
