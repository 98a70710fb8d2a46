"""The data, and a network that samples it under the plan that its own readings lead to."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covnet.estimation import Moments, solve_plan
from covnet.estimation.arrays import Floats, Mean
from covnet.estimation.fitted import FieldModel
from covnet.estimation.sampling import Sampling, draws
from sensors_sim.paper.experiment import Population
from sensors_sim.paper.images import read_eights
from sensors_sim.recordings import read_recording

Table = Iterator[list[str]]  # the heading, then the rows

RECORDINGS = ("intel_lab", "los_loop", "irish_wind", "molene")
SHARE = 0.25


@dataclass(frozen=True)
class Setup:
    data: Path
    seeds: range
    shares: list[float]
    samplings: list[Sampling]
    recordings: list[str]
    release: Path | None

    def recording(self, name: str) -> Floats:
        return read_recording(self.data / f"{name}.csv").values

    def eights(self) -> Population:
        """MNIST's eights with the paper's noise at θ = 1/n."""
        return Population(read_eights([self.data / "mnist_eights.npz"]), 1)


class Run:
    """The readings that a network takes of x, in which NaN is a gap. `loss` is the share that is lost."""

    def __init__(
        self,
        x: Floats,
        share: float,
        seed: int,
        *,
        sampling: Sampling = "independent",
        size: int = 100,
        mean: Mean = "estimate",
        loss: float = 0,
    ) -> None:
        rng, n = np.random.default_rng([seed, 1]), x.shape[1]
        self._size, self._mean, self._sampling = size, mean, sampling
        self.values, self.weights = np.zeros((2, *x.shape))
        moments, p = Moments(n, mean=mean, error_bars=False), np.full(n, share)
        for rows in self._batches(0, len(x)):
            due = draws(sampling, seed, range(rows.start, rows.stop), n) < p
            seen = due & (rng.random(due.shape) >= loss) & ~np.isnan(x[rows])
            self.values[rows], self.weights[rows] = np.where(seen, x[rows], 0), seen / p
            moments.fold(self.values[rows], self.weights[rows], sampling=sampling)
            p = solve_plan(moments.variances("normalized"), share * n, sampling=sampling)
        self.running = moments.estimate()

    @property
    def readings(self) -> Floats:
        return np.where(self.weights > 0, self.values, np.nan)

    def model(self, rounds: int | None = None, model: FieldModel | None = None) -> FieldModel:
        """Return a model of the first so many rounds; one that is given goes on from where it was."""
        model = model or FieldModel(self.values.shape[1], mean=self._mean)
        for rows in self._batches(model.rounds, rounds or len(self.values)):
            model.fold(rows.start, self.values[rows], self.weights[rows], sampling=self._sampling)
        return model

    def _batches(self, start: int, stop: int) -> list[slice]:
        return [slice(first, min(first + self._size, stop)) for first in range(start, stop, self._size)]


def gaussian_field(rounds: int, n: int, seed: int, *, decay: float = 0.9) -> Floats:
    """Return sensors that are scattered over a smooth field, which each round changes a little."""
    rng = np.random.default_rng([seed, 2])
    places = rng.random((n, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 0.5))
    x = rng.standard_normal((rounds, n)) @ root.T
    for t in range(1, rounds):
        x[t] = decay * x[t - 1] + np.sqrt(1 - decay**2) * x[t]
    return x + 0.1 * rng.standard_normal(x.shape)
