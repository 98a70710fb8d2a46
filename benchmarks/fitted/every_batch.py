"""Fold and fit batch by batch. As a script it serves any version of covnet, and overwrites its input."""

import sys
from time import process_time

import numpy as np

from covnet.estimation.fitted import FieldModel

_BATCH = 100


def ends(rounds: int) -> list[int]:
    return [*range(_BATCH, rounds, _BATCH), rounds]


def estimates(values: np.ndarray, weights: np.ndarray, every: bool) -> tuple[float, list[np.ndarray]]:
    """Return the CPU seconds, and the covariance after every batch or only after the last."""
    model, found, start = FieldModel(values.shape[1]), [], process_time()
    for end in ends(len(values)):
        model.fold(model.rounds, values[model.rounds : end], weights[model.rounds : end])
        if every or end == len(values):
            found.append(model.fit().covariance)
    return process_time() - start, found


if __name__ == "__main__":
    with np.load(sys.argv[1]) as run:
        seconds, found = estimates(run["values"], run["weights"], bool(run["every"]))
    np.savez(sys.argv[1], seconds=seconds, estimates=found)
