"""The paper's numerical evaluation: noisy images, sampled in four ways."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from covnet.estimation import active_covariance, solve_plan, uniform_plan

Array = NDArray[np.float64]

BATCH_SIZE = 300
NOISES = (1, 10)  # θ·n
SHARES = (0.75, 0.5, 0.25)
_MOST_THREADS = 8  # each holds a trial's readings, and more would mostly wait for the GIL


class Method(NamedTuple):
    """A way to sample: every p equal, the plan for the true Σ, or Algorithm 1."""

    plan: Literal["uniform", "true", "active"]
    share: float


ALL_READINGS = Method("uniform", 1.0)
METHODS = [ALL_READINGS] + [Method(plan, share) for share in SHARES for plan in ("uniform", "true", "active")]


class Population:
    """Centred images plus Gaussian noise of variance θ·‖C‖ on each pixel, where C is their covariance."""

    def __init__(self, pixels: Array, noise: int) -> None:
        self.noise, (self.rounds, self.n) = noise, pixels.shape
        self._images = pixels - pixels.mean(axis=0)
        clean = self._images.T @ self._images / self.rounds
        self._variance = noise / self.n * np.linalg.eigvalsh(clean)[-1]
        self.covariance: Array = clean + self._variance * np.eye(self.n)

    def draw(self, seed: int, trial: int) -> list[Array]:
        """Return every image once, in a random order, in batches."""
        rng = np.random.default_rng([seed, trial, 0])
        x = rng.permutation(self._images) + rng.normal(0, np.sqrt(self._variance), self._images.shape)
        return np.split(x, range(BATCH_SIZE, self.rounds, BATCH_SIZE))

    def error(self, estimate: Array) -> float:
        return float(np.linalg.norm(estimate - self.covariance) / np.linalg.norm(self.covariance))

    def estimates(self, batches: list[Array], method: Method, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the estimate after each batch."""
        budget = method.share * self.n
        if method.plan == "true":
            p = solve_plan(self.covariance.diagonal(), budget)
        else:
            p = uniform_plan(self.n, budget)
        for estimate, _ in active_covariance(batches, p, rng=rng, adapt=method.plan == "active"):
            yield estimate


def coins(seed: int, trial: int) -> np.random.Generator:
    """Return a trial's random numbers. All methods share them, which makes their comparison less noisy."""
    return np.random.default_rng([seed, trial, 1])


def run(populations: Sequence[Population], *, trials: int, seed: int) -> Iterator[Array]:
    """Yield the errors of each population's trials in turn, as (methods, batches)."""

    def errors(population: Population, trial: int) -> Array:
        batches = population.draw(seed, trial)
        runs = (population.estimates(batches, method, coins(seed, trial)) for method in METHODS)
        return np.array([[population.error(estimate) for estimate in estimates] for estimates in runs])

    with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        yield from pool.map(lambda job: errors(*job), product(populations, range(trials)))
