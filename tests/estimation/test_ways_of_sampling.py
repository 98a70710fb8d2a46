"""The running estimates, their error bars and the advice under each way of sampling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from covnet.estimation import (
    Moments,
    RunningCovariance,
    advise,
    assess,
    correlation,
    error_at_budget,
    solve_plan,
)
from covnet.estimation.sampling import SAMPLINGS, draws, pair_probabilities
from tests.estimation.oracles import by_definition, correlated, folded


def field(memory, rounds=1000, n=12):
    """A Gaussian field whose rounds are correlated with the one before by `memory`."""
    return 20 + lfilter([1], [1, -memory], correlated(np.random.default_rng(0), rounds, n)[0], axis=0)


def play(x, p, sampling, seed, **options):
    seen, moments = draws(sampling, seed, range(len(x)), x.shape[1]) < p, Moments(x.shape[1], **options)
    for values, weights in zip(np.split(x * seen, 5), np.split(seen / p, 5), strict=True):
        moments.fold(values, weights, sampling=sampling)
    return moments


def actual_error(estimates, x, estimator="normalized"):
    truth = np.cov(x.T, bias=True)
    return np.sqrt(
        np.mean([(each.covariance(estimator) - truth) ** 2 for each in estimates]) / np.mean(truth**2)
    )


@pytest.mark.parametrize("n", [5, 260])
@pytest.mark.parametrize("changes", ["never", "twice a batch", "every round"])
def test_pairs_on_the_shared_coin_weigh_by_the_smaller_p(n, changes):
    rng = np.random.default_rng(0)
    x, repeats = correlated(rng, 40, n)[0] + 9, {"never": 40, "twice a batch": 10, "every round": 1}[changes]
    p = np.repeat(rng.uniform(0.5, 1, (40 // repeats, n)), repeats, axis=0)
    marked = np.repeat(rng.random((40 // repeats, n)) < 0.7, repeats, axis=0)
    weights = (np.where(marked, rng.random((40, 1)), rng.random((40, n))) < p) / p
    moments = Moments(n)
    for rows in (slice(20), slice(20, 40)):
        moments.fold(
            (x * (weights > 0))[rows], weights[rows], together=marked[0] if repeats == 40 else marked[rows]
        )
    expected, estimate = by_definition(x, weights, together=marked), moments.estimate()
    assert_allclose(estimate.covariance("unbiased"), expected["unbiased"], rtol=1e-10, atol=1e-10)
    assert_allclose(correlation(estimate.covariance()), expected["correlation"], atol=1e-9)
    assert_allclose(moments.variances("normalized"), estimate.covariance().diagonal())
    assert moments.relative_error() == pytest.approx(estimate.relative_error(), rel=1e-5)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_unbiased_is_unbiased_with_stale_plans_and_a_node_that_ignores_the_schedule(sampling):
    rng, trials, rounds = np.random.default_rng(0), 300, 96
    x = (3 + np.sin(np.arange(rounds)[:, None] / 9 + np.arange(4))) * [1, 2, 3, 4]
    plans, follows = np.array([[0.2, 0.5, 0.3, 0.4], [0.6, 0.25, 0.3, 0.7]]), np.arange(4) < 3
    estimates = []
    for seed in range(trials):
        p = np.where(
            np.arange(rounds)[:, None] < rng.integers(20, 80, 4), *plans
        )  # each hears in its own time
        seen = np.where(follows, draws(sampling, seed, range(rounds), 4), rng.random(x.shape)) < p
        moments = Moments(4, mean="zero", error_bars=False)
        moments.fold(x * seen, seen / p, together=follows & (sampling == "together"), sampling=sampling)
        estimates.append(moments.estimate().covariance("unbiased"))
    truth, standard_error = x.T @ x / rounds, np.std(estimates, axis=0) / np.sqrt(trials)
    assert (np.abs(np.mean(estimates, axis=0) - truth) < 3.5 * standard_error).all()
    assert (standard_error < 0.05 * truth).all()


def test_a_variance_on_the_shared_coin_weighs_each_reading_by_the_rounds_nearest_to_it():
    x, weights = np.arange(40.0)[:, None] ** 2, np.zeros((40, 1))
    weights[[1, 3, 8, 10, 39]] = 3
    moments = Moments(1)
    moments.fold(x * (weights > 0), weights, sampling="together")
    gaps = [2.5, 3.5, 3.5, 1 + 4.5, 4.5 + 0.5]  # the outage counts only as the longest gap that p allows
    assert moments.variances("normalized")[0] == pytest.approx(
        np.cov(x[weights > 0], aweights=gaps, bias=True)
    )
    assert moments.variances("unbiased")[0] == pytest.approx(x[weights > 0].var() * 15 / 40)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_every_reading_gives_the_population_covariance_and_no_error(sampling):
    estimate = play(x := field(0.9), 1.0, sampling, 0).estimate()
    assert_allclose(estimate.covariance(), np.cov(x.T, bias=True), rtol=1e-11)
    assert estimate.relative_error() == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("memory", [0, 0.98])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_error_bars_and_forecasts_hold(sampling, memory):
    x, p = field(memory), np.full(12, 0.3)
    runs, truth = [play(x, p, sampling, seed).estimate() for seed in range(20)], np.cov(x.T, bias=True)
    for estimator in ("normalized", "unbiased"):
        actual, options = actual_error(runs, x, estimator), {"estimator": estimator, "sampling": sampling}
        assert 0.75 < np.sqrt(np.mean([run.relative_error(estimator) ** 2 for run in runs])) / actual < 2
        misses = [abs(run.covariance(estimator) - truth) / run.standard_error(estimator) for run in runs]
        assert np.mean(np.less(misses, 1.96)) > 0.88
        for source in (runs[0], folded(x, batch_size=100).estimate()):
            assert 0.7 < error_at_budget(source, p.sum(), policy="uniform", **options) / actual < 2


def test_lost_readings_on_the_shared_coin_count_as_falling_at_random():
    x, runs = field(0.995), []
    for seed in range(20):
        seen = (draws("together", seed, range(1000), 12) < 0.25) & (
            draws("independent", seed, range(1000), 12) > 0.2
        )
        runs.append(RunningCovariance(sampling="together").fit(np.where(seen, x, np.nan), p=0.25).estimate_)
    assert 0.8 < np.mean([run.relative_error() for run in runs]) / actual_error(runs, x) < 1.5


def test_sampling_together_is_advised_a_smaller_budget_which_is_enough():
    pilot = folded(x := field(0.98), batch_size=100).estimate()
    apart, together = (
        advise(pilot, 1, 0.04, policy="uniform", sampling=way).budget_needed for way in SAMPLINGS[:2]
    )
    assert together < apart / 2
    runs = [play(x, together / 12, "together", seed).estimate() for seed in range(10)]
    assert 0.02 < actual_error(runs, x) < 0.05


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_forecast_allows_for_spikes_that_a_plan_has_yet_to_see(sampling):
    x, runs = field(0.98, n=6), []
    x[[130, 460, 775], 2] += 60 * x.std()
    for seed in range(20):
        moments, p, coins = Moments(6), np.full(6, 0.25), draws(sampling, seed, range(len(x)), 6)
        for values, drawn in zip(np.split(x, 10), np.split(coins, 10), strict=True):
            moments.fold(values * (drawn < p), (drawn < p) / p, sampling=sampling)
            p = solve_plan(moments.variances("normalized"), 1.5, sampling=sampling)
        runs.append(moments.estimate())
    foretold = error_at_budget(folded(x, batch_size=100).estimate(), 1.5, sampling=sampling)
    assert 0.6 < foretold / actual_error(runs, x) < 1.5


def test_the_forecast_takes_losses_on_the_shared_coin_to_fall_on_each_sensor_apart():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 1)) + 0.2 * rng.normal(size=(1000, 12))
    runs = []
    for seed in range(30):
        seen = (draws("together", seed, range(1000), 12) < 0.5) & (rng.random(x.shape) < 0.3)
        runs.append(RunningCovariance(sampling="together").fit(np.where(seen, x, np.nan), p=0.5).estimate_)
    foretold = np.mean([error_at_budget(run, 6, policy="uniform", sampling="together") for run in runs])
    assert foretold == pytest.approx(actual_error(runs, x), rel=0.3)


def test_the_forecast_for_a_large_network_is_the_error_that_sampling_then_claims():
    x = correlated(np.random.default_rng(0), 500, 400)[0]
    foretold = error_at_budget(folded(x).estimate(), 200, policy="uniform")
    assert foretold == pytest.approx(play(x, 0.5, "independent", 0).relative_error(), rel=0.1)


def test_a_change_of_way_keeps_the_error_bars_of_the_rounds_before_it():
    x, runs = field(0.98, rounds=2000), []
    for seed in range(20):
        moments = Moments.from_arrays(play(x[:1000], 0.3, "together", seed).to_arrays())
        seen = draws("independent", seed, range(1000), 12) < 0.3
        moments.fold(x[1000:] * seen, seen / 0.3)
        runs.append(Moments.from_arrays(moments.to_arrays()).estimate())
        assert runs[-1].relative_error() == moments.estimate().relative_error()
    assert 0.7 < np.mean([run.relative_error() for run in runs]) / actual_error(runs, x) < 2


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_bound_takes_the_probability_of_a_pair_from_the_way_of_sampling(sampling):
    estimate, p = folded(field(0)).estimate(), np.random.default_rng(0).uniform(0.1, 1, 12)
    accuracy, s = assess(estimate, p, sampling=sampling), np.sqrt(estimate.covariance().diagonal())
    h = accuracy.sigma**2 * np.outer(s, s) / pair_probabilities(sampling, p)
    assert accuracy.h_norm == pytest.approx(np.linalg.norm(h))


def test_the_estimator_class_takes_the_way_of_sampling():
    x = field(0.5)
    seen = draws("together", 0, range(len(x)), 12) < 0.25
    model = RunningCovariance(estimator="unbiased", sampling="together").fit(
        np.where(seen, x, np.nan), p=0.25
    )
    assert_allclose(model.covariance_, by_definition(x, 4.0 * seen, together=True)["unbiased"])
    with pytest.raises(ValueError, match="sampling must be"):
        RunningCovariance(sampling="timer").fit(x)
