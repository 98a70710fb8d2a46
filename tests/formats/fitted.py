"""Freeze a fitted model and its fit in today's format: `python -m tests.formats.fitted NAME`.

Run it once for each release that raises either format. Never change or remove an earlier sample.
"""

import sys
from pathlib import Path

import numpy as np

from covnet.estimation.fitted import FieldModel

ROUNDS, FROZEN, HALF_LIFE = 1000, 900, 100  # so the window has wrapped round, and some rounds are settled


def readings():
    """Return a field with a short cycle, and the weights of the readings that were taken of it."""
    rng, rounds = np.random.default_rng(0), np.arange(ROUNDS)[:, None]
    x = rng.normal(size=(ROUNDS, 1)).cumsum(axis=0) / 5 + rng.normal(size=(ROUNDS, 4)) / 4
    return 20 + x + np.sin(np.pi / 3 * rounds) / 2, 2.0 * (rng.random(x.shape) < 0.5)


def fold(model, stop):
    x, weights = readings()
    for start in range(model.rounds, stop, 100):
        rows = slice(start, start + 100)
        model.fold(5000 + start, x[rows] * (weights[rows] > 0), weights[rows])
    return model


if __name__ == "__main__":
    model = fold(FieldModel(4, half_life=HALF_LIFE), FROZEN)
    parts = {"model": model.to_arrays(), "fit": model.fit().to_arrays()}
    arrays = {f"{part}/{name}": array for part, found in parts.items() for name, array in found.items()}
    np.savez_compressed(Path(__file__).with_name(f"{sys.argv[1]}.npz"), **arrays)
