"""Both models' posteriors, against one dense Gaussian over all rounds and sensors."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from covnet.estimation.fitted.factors import Factors
from covnet.estimation.fitted.kalman import Layers
from covnet.estimation.fitted.sample import ScaledReadings, pair_weights
from covnet.estimation.fitted.smoother import complete, gradient

N = 3


def make_sample(rounds, rng, together=False):
    seen = rng.random((rounds, N)) < 0.5
    seen[2] = False
    steps = rng.choice([1.0, 1.0, 1.0, 4.0], rounds)
    return ScaledReadings(
        rng.normal(size=seen.shape) * seen, seen / 0.5, steps, np.ones(rounds), seen & together
    )


def make_layers(decays, rng):
    roots = rng.normal(size=(len(decays) + 1, N, 2 * N))
    return Layers(rng.normal(size=N), np.array(decays), roots @ roots.mT / N)


def joint(layers, sample):
    times = np.cumsum(sample.steps)
    lags = np.abs(times[:, None] - times)
    memories = [decay**lags for decay in layers.decays] + [np.eye(len(times))]
    return sum(map(np.kron, memories, layers.covariances))


def conditional(mean, covariance, sample, given):
    """Return every cell's mean, and each round's covariance, given the cells that are flagged."""
    given, rounds = given.ravel(), len(given)
    gain = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given])
    means = mean + ((sample.values - mean).ravel()[given] @ gain).reshape(rounds, N)
    rest = (covariance - covariance[:, given] @ gain).reshape(rounds, N, rounds, N)
    return means, np.einsum("titj->tij", rest)


def check(done, mean, covariance, sample, counted):
    means, spreads = conditional(mean, covariance, sample, sample.seen)
    assert_allclose(done.filled, means, atol=1e-9)
    assert_allclose(done.spread, np.tensordot(counted, spreads, 1), atol=1e-9)
    for t, i in np.argwhere(sample.seen):
        others = sample.seen.copy()
        others[t, i] = False
        means, spreads = conditional(mean, covariance, sample, others)
        assert done.residuals[t, i] == pytest.approx(sample.values[t, i] - means[t, i])
        assert done.variances[t, i] == pytest.approx(spreads[t, i, i])
    past = sample.seen.copy()
    past[-1] = False
    for found, expected in zip(done.forecast, conditional(mean, covariance, sample, past), strict=True):
        assert_allclose(found, expected[-1], atol=1e-9)


@pytest.mark.parametrize("decays", [[0.8], [-0.5], [0.95, 0.4]])
def test_the_smoother_gives_the_dense_posterior(decays):
    rng = np.random.default_rng(0)
    sample, layers, counted = make_sample(14, rng), make_layers(decays, rng), rng.random(14)
    done = complete(layers, sample, counted)[0]
    check(done, layers.mean, joint(layers, sample), sample, counted)


def test_the_factors_give_the_dense_posterior():
    rng = np.random.default_rng(0)
    sample, counted = make_sample(14, rng), rng.random(14)
    factors = Factors(rng.normal(size=N), rng.normal(size=(N, 2)), rng.uniform(0.1, 1, N))
    covariance = np.kron(np.eye(14), factors.loadings @ factors.loadings.T + np.diag(factors.noise))
    check(factors.complete(sample, counted), factors.mean, covariance, sample, counted)


@pytest.mark.parametrize("together", [False, True, np.array([True, True, False])])
@pytest.mark.parametrize("temporal", [False, True])
def test_the_expected_correction_is_that_of_the_dense_model(temporal, together):
    rng = np.random.default_rng(0)
    sample, counted = make_sample(8, rng, together), rng.random(8)
    sample = replace(sample, weights=sample.seen * rng.uniform(1, 4, N))
    layers = replace(make_layers([0.9, 0.4], rng), mean=np.zeros(N))
    factors = Factors(np.zeros(N), rng.normal(size=(N, 2)), rng.uniform(0.1, 1, N))
    covariance = joint(layers, sample) if temporal else np.kron(np.eye(8), factors.moments[1])

    # The sum is quadratic in the readings, so its expectation is its sum over a root of their covariance.
    total, pairs = np.zeros((N, N)), pair_weights(sample.excess, sample.together)
    for column in np.linalg.cholesky(covariance).T:
        one = replace(sample, values=column.reshape(8, N) * sample.seen)
        done = complete(layers, one, counted)[0] if temporal else factors.complete(one, counted)
        half = (sample.excess * done.residuals).T * counted @ done.filled
        total += half + half.T + np.einsum("t,tij,ti,tj->ij", counted, pairs, done.residuals, done.residuals)
    apart = ~np.eye(N, dtype=bool)
    assert_allclose(done.expected[apart], total[apart], atol=1e-9)


def test_the_scores_are_the_gradient_of_the_likelihood():
    rng = np.random.default_rng(0)
    sample, layers = make_sample(14, rng), make_layers([0.9, 0.4], rng)
    sample.steps[0] = 1e6  # so that the first state is all news, as the scores take it to be
    seen, direction = sample.seen.ravel(), make_layers([], rng).covariances[0]

    def likelihood(change):
        moved = Layers(layers.mean, layers.decays, layers.covariances + change)
        covariance, y = joint(moved, sample)[np.ix_(seen, seen)], (sample.values - layers.mean)[sample.seen]
        return -(np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)) / 2

    done = gradient(layers, sample, sample.fade)
    for unit, found, expected in zip(np.eye(3), done.found, done.expected, strict=True):
        change = 1e-6 * unit[:, None, None] * direction
        slope = (likelihood(change) - likelihood(-change)) / 2e-6
        assert np.sum((found - expected) * direction) / 2 == pytest.approx(slope, rel=1e-5)
