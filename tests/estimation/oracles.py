"""Slow and plain versions of the mathematics, written from the formulas."""

import numpy as np
from scipy.optimize import minimize

from covnet.estimation import Moments, solve_plan


def scipy_plan(variances, budget, low, high=1.0, cost=1.0):
    """The paper's scaled projection, by a general-purpose solver."""
    s = np.sqrt(variances / np.max(variances))
    low, high, cost = (np.broadcast_to(x, s.shape).astype(float) for x in (low, high, cost))

    def objective(z):
        gap = z[:-1] - z[-1] * s
        return gap @ gap / 2, np.append(gap, -gap @ s)

    start = low + (high - low) * (budget - cost @ low) / (cost @ (high - low))
    spending = {"type": "eq", "fun": lambda z: cost @ z[:-1] - budget, "jac": lambda z: np.append(cost, 0)}
    found = minimize(
        objective,
        np.append(start, start @ s / (s @ s)),
        jac=True,
        method="SLSQP",
        bounds=[*zip(low, high, strict=True), (None, None)],
        constraints=[spending],
        options={"ftol": 1e-16, "maxiter": 1000},
    )
    return found.x[:-1]


def algorithm_1(batches, p, rng):
    """The paper's Algorithm 1, a round at a time. The plan has the floor of a tenth of the uniform p."""
    n, budget = len(p), sum(p)
    sigma = np.zeros((n, n))
    for t, batch in enumerate(batches):
        xi = np.outer(p, p)
        np.fill_diagonal(xi, p)
        ys = [(rng.random(n) < p) * x for x in batch]
        estimate = sum(np.outer(y, y) for y in ys) / len(batch) / xi
        sigma = estimate / (t + 1) + sigma * t / (t + 1)
        p = scipy_plan(sigma.diagonal(), budget, 0.1 * budget / n)
        yield sigma, p


def by_definition(values, weights, *, centred=False, fading=None, together=False):
    """The mean and both estimates, with a term for each round and pair. There are no gap weights."""
    fading = np.ones(len(values)) if fading is None else fading
    faded = weights * fading[:, None]
    mean = np.zeros(values.shape[1]) if centred else (faded * values).sum(axis=0) / faded.sum(axis=0)
    marked, own = np.broadcast_to(together, weights.shape) & (weights > 0), np.arange(values.shape[1])
    left, right = weights[:, :, None], weights[:, None, :]
    w = np.where(marked[:, :, None] & marked[:, None, :], np.maximum(left, right), left * right)
    w[:, own, own] = weights
    w, count, u = w * fading[:, None, None], (w > 0).sum(axis=0), (values - mean)[:, :, None]
    unbiased = (w * u * u.swapaxes(1, 2)).sum(axis=0) / fading.sum()
    with np.errstate(invalid="ignore"):
        w /= w.sum(axis=0)
        u = u - (0 if centred else (w * u).sum(axis=0))
        variance = (w * u**2).sum(axis=0)
        covariance, s = (w * u * u.swapaxes(1, 2)).sum(axis=0), np.sqrt(variance.diagonal())
        r = (covariance / np.where(count < 3, np.outer(s, s), np.sqrt(variance * variance.T))).clip(-1, 1)
    r[(count == 1) & (not centred)] = 0
    return {"mean": mean, "correlation": r, "normalized": r * np.outer(s, s), "unbiased": unbiased}


def correlated(rng, rounds, n):
    """Zero-mean Gaussian rounds of unequal variance, and their true covariance."""
    root = np.vstack([rng.standard_normal((3, n)), 0.5 * np.eye(n)]) * np.geomspace(1, 4, n)
    return rng.standard_normal((rounds, n + 3)) @ root, root.T @ root


def folded(values, weights=None, batch_size=None, **options):
    values = np.asarray(values, dtype=float)
    weights = np.ones_like(values) if weights is None else weights
    weights, values = np.where(np.isnan(values), 0, weights), np.nan_to_num(values)
    moments, size = Moments(values.shape[1], **options), batch_size or len(values)
    for start in range(0, len(values), size):
        moments.fold((values * (weights > 0))[start : start + size], weights[start : start + size])
    return moments


def closed_loop(x, budget, rng, *, loss=0.0, **options):
    """Sample x in batches of 100 under the active plan; return the estimate and the last plan."""
    moments, p = Moments(x.shape[1], **options), np.full(x.shape[1], budget / x.shape[1])
    for batch in np.split(x, range(100, len(x), 100)):
        seen = rng.random(batch.shape) < p * (1 - loss)
        moments.fold(seen * batch, seen / p)
        p = solve_plan(moments.variances("normalized"), budget)
    return moments.estimate(), p
