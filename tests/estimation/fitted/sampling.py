"""Small fields, and models of samples from them."""

import numpy as np

from covnet.estimation.fitted import FieldModel
from covnet.estimation.sampling import draws


def field(rounds, n, *, decay=0.0, rank=2, noise=0.2, seed=0):
    """Return `rank` shared patterns that keep `decay` of themselves each round, and noise."""
    rng = np.random.default_rng(seed)
    loadings, factors = rng.normal(size=(rank, n)), rng.normal(size=(rounds, rank))
    for t in range(1, rounds):
        factors[t] = decay * factors[t - 1] + np.sqrt(1 - decay**2) * factors[t]
    return factors @ loadings + noise * rng.normal(size=(rounds, n))


def sampled(x, p=0.25, seed=1):
    """Return the values and weights of the readings; NaN in x is a sensor that cannot report."""
    seen = (np.random.default_rng(seed).random(x.shape) < p) & ~np.isnan(x)
    return np.where(seen, x, 0), seen / p


def scheduled(x, sampling, p=0.25, seed=1):
    """Return the fit to the readings that a way of sampling draws."""
    seen = draws(sampling, seed, range(len(x)), x.shape[1]) < p
    return fold(FieldModel(x.shape[1]), x * seen, seen / p, sampling=sampling).fit()


def fold(model, values, weights, *, first_round=0, size=100, **options):
    for start in range(0, len(values), size):
        model.fold(
            first_round + start, values[start : start + size], weights[start : start + size], **options
        )
    return model


def fitted(x, p=0.25, **options):
    return fold(FieldModel(x.shape[1], **options), *sampled(x, p)).fit()


def error(estimate, x):
    truth = np.cov(x.T, bias=True)
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
