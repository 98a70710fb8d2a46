"""One trial played through a real service, with the same readings and coins as in the library."""

from collections import deque

import numpy as np

from covnet.client import Client
from covnet.limits import MAX_REQUEST_READINGS
from covnet.local import LocalService
from sensors_sim.errors import SimulationError
from sensors_sim.paper.experiment import BATCH_SIZE, Array, Method, Population, coins

_METHOD = Method("active", 0.25)
_PATIENCE_SECONDS = 120


def compare(population: Population, *, seed: int) -> str:
    """Return a sentence on how the service's estimate compares with the library's."""
    batches = population.draw(seed, 0)
    (expected,) = deque(population.estimates(batches, _METHOD, coins(seed, 0)), maxlen=1)
    with LocalService() as service, Client(service.url) as client:
        served = _play(client, batches, coins(seed, 0))
    difference = np.linalg.norm(served - expected) / np.linalg.norm(expected)
    return (
        f"Active at θ = {population.noise}/n and {_METHOD.share:.0%}, first trial: an error of "
        f"{population.error(served):.4f} through the service with {population.n} sensors, and "
        f"{population.error(expected):.4f} in the library. The estimates differ by {difference:.1g}."
    )


def _play(client: Client, batches: list[Array], rng: np.random.Generator) -> Array:
    name, n = "paper", batches[0].shape[1]
    ids = np.array([f"pixel{i}" for i in range(n)], dtype=object)
    client.create(
        name, list(ids), _METHOD.share * n, batch_size=BATCH_SIZE, estimator="unbiased", mean="zero"
    )
    for index, x in enumerate(batches):
        plan = client.plan(
            name, after=index - 1 if index else None, wait=_PATIENCE_SECONDS if index else None
        )
        if plan.version < index:
            raise SimulationError(f"the service gave no new plan within {_PATIENCE_SECONDS} seconds")
        p, first = np.array(plan.p), index * BATCH_SIZE
        rows, sensors = np.nonzero(rng.random(x.shape) < p)
        for part in np.array_split(np.arange(len(rows)), len(rows) // MAX_REQUEST_READINGS + 1):
            t, i = rows[part], sensors[part]
            client.observe(name, sensor=ids[i], round=first + t, value=x[t, i], p=p[i])
        client.observe(name, progress=first + len(x) - 1)
    client.flush(name)
    return client.covariance(name).values
