"""The service, over HTTP, beside a plain transcription of the paper's Algorithm 1."""

import numpy as np
from numpy.testing import assert_allclose

from tests.estimation.oracles import correlated, scipy_plan


def test_each_batchs_estimate_and_plan_are_the_papers(network):
    rng, n, budget, floor, batch_size = np.random.default_rng(0), 8, 3.5, 0.2, 50
    x = correlated(rng, 6 * batch_size, n)[0] * np.geomspace(0.2, 5, n)
    settings = {"mean": "zero", "estimator": "unbiased", "min_p": floor, "batch_size": batch_size}
    network.create("abcdefgh", budget=budget, **settings)

    sigma, p = np.zeros((n, n)), np.full(n, budget / n)
    for t, batch in enumerate(np.split(x, 6)):
        seen = rng.random(batch.shape) < p
        network.send(np.where(seen, batch, np.nan), p, t * batch_size)

        xi = np.outer(p, p)
        np.fill_diagonal(xi, p)
        estimate = sum(np.outer(y, y) for y in seen * batch) / batch_size / xi
        sigma = estimate / (t + 1) + sigma * t / (t + 1)

        p = np.array(network.get("/probabilities", after=t, wait=60)["p"])
        assert_allclose(network.matrix(), sigma, rtol=1e-9, atol=1e-12)
        assert_allclose(p, scipy_plan(sigma.diagonal(), budget, floor), rtol=0, atol=1e-5)
        assert (p.min(), p.max()) == (floor, 1)
