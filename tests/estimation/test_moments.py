import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from covnet import limits
from covnet.estimation import Estimate, Moments, advise, assess, correlation, precision, solve_plan
from covnet.estimation.sampling import SAMPLINGS
from tests.estimation.oracles import by_definition, correlated, folded

ESTIMATORS = ["normalized", "unbiased"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sampled(rng, rounds, n, *, steady=True):
    x, _ = correlated(rng, rounds, n)
    p = rng.uniform(0.2, 1, n if steady else x.shape)
    return x + 20 + np.linspace(0, 30, rounds)[:, None], (rng.random(x.shape) < p) / p


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_reading_gives_the_population_covariance(rng, estimator):
    x, _ = sampled(rng, 250, 7)
    estimate = folded(x, batch_size=100).estimate()
    assert_allclose(estimate.covariance(estimator), np.cov(x.T, bias=True), rtol=1e-12)
    assert_allclose(estimate.mean, x.mean(axis=0), rtol=1e-14)
    assert estimate.relative_error(estimator) == pytest.approx(0, abs=1e-14)
    assert (estimate.rounds, estimate.batches) == (250, 3)


@pytest.mark.parametrize("n", [1, 5, 530])
@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("mean", ["estimate", "zero"])
def test_estimates_follow_their_definitions(rng, n, steady, mean):
    x, weights = sampled(rng, 25, n, steady=steady)
    weights[0, weights.sum(axis=0) == 0] = 1
    moments = folded(x, weights, batch_size=7, mean=mean)
    expected, estimate = by_definition(x, weights, centred=mean == "zero"), moments.estimate()
    assert_allclose(estimate.mean, expected["mean"], rtol=1e-12)
    for estimator in ESTIMATORS:
        covariance, variances = estimate.covariance(estimator), moments.variances(estimator)
        assert_allclose(covariance, expected[estimator], rtol=1e-7 if n > 5 else 1e-10, atol=1e-10)
        assert_array_equal(covariance, covariance.T)
        known = ~np.isnan(variances)
        assert_allclose(variances[known], covariance.diagonal()[known], rtol=1e-12)
    assert moments.relative_error() == pytest.approx(estimate.relative_error(), rel=1e-5)


def test_neither_the_order_of_rounds_nor_the_batch_size_matters(rng):
    x, weights = sampled(rng, 120, 6, steady=False)
    order, expected = rng.permutation(120), folded(x, weights).estimate().covariance()
    assert_allclose(folded(x[order], weights[order]).estimate().covariance(), expected, rtol=1e-12)
    assert_allclose(folded(x, weights, batch_size=1).estimate().covariance(), expected, rtol=1e-12)


def test_unbiased_stays_unbiased_when_nodes_hold_stale_plans(rng):
    n, budget, trials = 4, 1.6, 200
    x, truth = correlated(rng, trials * 120, n)
    estimates = []
    for batches in x.reshape(trials, 4, 30, n):
        moments, plans = Moments(n, mean="zero", error_bars=False), [np.full(n, budget / n)]
        for batch in batches:
            held = np.array(plans)[rng.integers(len(plans), size=batch.shape), np.arange(n)]
            seen = rng.random(batch.shape) < held
            moments.fold(seen * batch, seen / held)
            plans.append(solve_plan(moments.variances("unbiased"), budget))
        estimates.append(moments.estimate().covariance("unbiased"))
    standard_error = np.std(estimates, axis=0) / np.sqrt(trials)
    assert (np.abs(np.mean(estimates, axis=0) - truth) < 3.5 * standard_error).all()
    assert (standard_error.diagonal() < 0.03 * truth.diagonal()).all()


@pytest.mark.parametrize("batch_size", [1, 3])
def test_a_large_offset_costs_no_digits(batch_size):
    moments = folded([[1e9], [1e9 + 1], [1e9 + 2]], batch_size=batch_size)
    assert moments.estimate().covariance()[0, 0] == pytest.approx(2 / 3, rel=1e-14)


@pytest.mark.parametrize("p", [1, 0.3])
def test_constant_sensors_have_no_variance_and_still_get_a_plan(p):
    moments = folded([[0.1, 0.7]] * 3, np.full((3, 2), 1 / p), batch_size=2)
    covariance = moments.estimate().covariance()
    assert_array_equal(covariance, 0)
    assert np.isnan(correlation(covariance)).all()
    assert moments.relative_error() is None
    assert_allclose(solve_plan(moments.variances("normalized"), 1), [0.5, 0.5])


@pytest.mark.parametrize("n", [2, 256])
def test_a_sensor_added_late_uses_its_own_rounds_and_disturbs_no_other(rng, n):
    x, _ = sampled(rng, 80, n + 1)
    moments = folded(x[:50, :n])
    moments.add_sensors(1)
    assert np.isnan(moments.estimate().covariance()[n]).all()
    moments.fold(x[50:], np.ones((30, n + 1)))
    covariance = moments.estimate().covariance()
    assert_allclose(covariance[:n, :n], np.cov(x[:, :n].T, bias=True), rtol=1e-10)
    assert_allclose(correlation(covariance)[n], np.corrcoef(x[50:].T)[n], rtol=1e-10)
    assert covariance[n, n] == pytest.approx(x[50:, n].var())


@pytest.mark.parametrize("half_life", [None, 30])
def test_a_replaced_probe_agrees_with_the_old_one_where_they_overlap(half_life):
    x = np.repeat(np.linspace(5, 40, 200)[:, None], 2, axis=1)
    x[110:, 0] = x[:95, 1] = np.nan
    assert correlation(folded(x, batch_size=25, half_life=half_life).estimate().covariance())[0, 1] == (
        pytest.approx(1)
    )


@pytest.mark.parametrize(
    ("shared", "r"),
    [
        ([[3, 7]], 0),
        ([[3, 7], [4, 5]], -0.5 / np.std([1] * 10 + [3, 4]) / np.std([9] * 10 + [7, 5])),
        ([[3, 7], [4, 5], [5, 3]], -1),
        ([[3, 0.1], [4, 0.1], [9, 0.1]], 0),
    ],
)
def test_a_pair_with_few_rounds_or_a_constant_in_them_claims_little_and_has_a_wide_error_bar(shared, r):
    estimate = folded([[1, np.nan], [np.nan, 9]] * 10 + shared, batch_size=2).estimate()
    covariance = estimate.covariance()
    assert correlation(covariance)[0, 1] == pytest.approx(r)
    assert estimate.standard_error()[0, 1] > 0.15 * np.sqrt(covariance[0, 0] * covariance[1, 1])


def test_two_complete_rounds_give_the_population_covariance():
    assert_allclose(folded([[1, 2], [3, 8]]).estimate().covariance(), [[1, 3], [3, 9]])


def test_a_single_reading_is_too_few_for_a_variance():
    variances = folded([[1, 5, np.nan], [3, np.nan, np.nan]]).variances("normalized")
    assert_array_equal(variances, [1, np.nan, np.nan])


def test_a_flat_sensor_keeps_its_floor_and_rises_when_it_wakes(rng):
    moments, p, flat = Moments(5), np.full(5, 0.4), []
    for batch in range(40):
        x = rng.standard_normal((100, 5)) * [10 * (batch >= 20), 1, 1, 1, 1]
        seen = rng.random(x.shape) < p
        moments.fold(seen * x, seen / p)
        p = solve_plan(moments.variances("normalized"), 2)
        flat.append(p[0])
    assert_allclose(flat[:20], 0.04)
    assert p[0] == p.max() > 0.9


def test_batches_fade_by_their_age(rng):
    x, weights = sampled(rng, 200, 4)
    fading = 0.5 ** (np.repeat([150, 100, 50, 0], 50) / 80)
    estimate = folded(x, weights, batch_size=50, half_life=80).estimate()
    expected = by_definition(x, weights, fading=fading)
    for estimator in ESTIMATORS:
        assert_allclose(estimate.covariance(estimator), expected[estimator], rtol=1e-11)
    assert estimate.effective_rounds == pytest.approx(fading.sum() ** 2 / (fading**2).sum())


def test_fading_leaves_no_trace_of_a_vast_reading_or_of_a_dead_sensor(rng):
    x = rng.standard_normal((3000, 3))
    x[5, 0], x[100:, 2] = limits.MAX_VALUE, np.nan
    covariance = folded(x, batch_size=100, half_life=5).estimate().covariance()
    assert_allclose(covariance[:2, :2], np.cov(x[-100:, :2].T, bias=True), atol=1e-5)
    assert np.isnan(covariance[2]).all()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_unit_changes_nothing_but_the_unit(rng, unit):
    x, weights = sampled(rng, 300, 4)
    plain, scaled = (folded(x * factor, weights, batch_size=50).estimate() for factor in (1, unit))
    assert_allclose(scaled.covariance() / unit**2, plain.covariance(), rtol=1e-10)
    assert_allclose(scaled.standard_error() / unit**2, plain.standard_error(), rtol=1e-4)


EXTREMES = [0.0, 5e-324, 1e-200, 1e-80, 1e-30, 1.0, 1 + 2**-52, 1e9, limits.MAX_VALUE, -limits.MAX_VALUE]
READING = st.tuples(st.sampled_from(EXTREMES), st.sampled_from([0, 0, 1, 3, 1 / limits.MIN_P]))
ROUND = st.lists(READING, min_size=3, max_size=3)


@settings(max_examples=60)
@given(
    batches=st.lists(st.lists(ROUND, min_size=1, max_size=6), min_size=1, max_size=6),
    mean=st.sampled_from(["estimate", "zero"]),
    half_life=st.sampled_from([None, 1, 0.02]),
    sampling=st.sampled_from(SAMPLINGS),
    late=st.booleans(),
)
def test_no_accepted_reading_overflows_anything(batches, mean, half_life, sampling, late):
    moments = Moments(3, mean=mean, half_life=half_life)
    for batch in batches:
        values, weights = np.transpose(batch, (2, 0, 1))
        moments.fold(values * (weights > 0), weights, sampling=sampling)
        p = solve_plan(moments.variances("normalized"), 1)
        assert p.sum() == pytest.approx(1)
    if late:
        values, weights = np.transpose(batches[0], (2, 0, 1))
        after = np.where(weights > 0, values, -limits.MAX_VALUE), np.maximum(weights, 1)
        moments.revise(
            (values * (weights > 0), weights), after, age=moments.rounds - len(values), sampling=sampling
        )
    assert all(np.isfinite(array).all() for name, array in moments.to_arrays().items() if name != "fading")
    estimate = moments.estimate()
    for estimator in ESTIMATORS:
        covariance, error = estimate.covariance(estimator), estimate.standard_error(estimator)
        np.testing.assert_array_equal(estimate.variances(estimator), covariance.diagonal())
        assert np.isfinite(error[~np.isnan(estimate.covariance())]).all()
        figures = [*vars(assess(estimate, p, estimator=estimator)).values(), moments.relative_error()]
        figures += vars(advise(estimate, p, 0.1, estimator=estimator, sampling=sampling)).values()
        figures += [precision(covariance, standard_error=error, rounds=estimate.effective_rounds)[1]]
        assert np.isfinite([figure for figure in figures if figure is not None]).all()


def test_a_restored_state_goes_on_bit_for_bit(rng):
    x, weights = sampled(rng, 60, 300)
    moments = folded(x[:30], weights[:30], half_life=40)
    restored = Moments.from_arrays(moments.to_arrays())
    for each in (moments, restored):
        each.fold(x[30:], weights[30:])
    estimate = Estimate.from_arrays(restored.estimate().to_arrays())
    np.testing.assert_equal(estimate.to_arrays(), moments.estimate().to_arrays())


@pytest.mark.parametrize("stored", [Moments(2), Moments(2).estimate()])
def test_arrays_of_another_format_are_refused(stored):
    with pytest.raises(ValueError, match="format 99"):
        stored.from_arrays(stored.to_arrays() | {"format": np.array(99)})


def test_an_estimate_does_not_change_with_later_batches(rng):
    x, weights = sampled(rng, 40, 3)
    moments = folded(x, weights)
    estimate = moments.estimate()
    before = estimate.to_arrays()
    moments.fold(x * 1e6, weights)
    np.testing.assert_equal(estimate.to_arrays(), before)


@pytest.mark.parametrize("batch", [[[np.nan, 1]], [[np.inf, 1]], [[1, 2, 3]], np.empty((0, 2))])
def test_a_bad_batch_is_refused_and_changes_nothing(batch):
    moments = folded([[1, 2], [3, 5]], half_life=10)
    before = moments.to_arrays()
    with pytest.raises(ValueError, match="values and weights must"):
        moments.fold(np.array(batch), np.ones(np.shape(batch)))
    np.testing.assert_equal(moments.to_arrays(), before)


@pytest.mark.parametrize("weight", [0.25, -4])
def test_a_weight_that_is_not_one_over_p_is_refused(weight):
    with pytest.raises(ValueError, match="1/p"):
        Moments(2).fold([[1, 2], [3, 5]], [[4, weight], [4, 0]])


@pytest.mark.parametrize(
    "use",
    [
        Moments.finish_fold,
        Moments.relative_error,
        Moments.to_arrays,
        lambda moments: moments.estimate().to_arrays(),
        lambda moments: moments.add_sensors(1),
        lambda moments: moments.fold(np.full((1, 4), 1e6), np.ones((1, 4))),
    ],
)
@pytest.mark.parametrize("thread", ["none", "free", "busy"])
def test_a_fold_that_was_only_started_is_finished_by_whatever_needs_it(rng, use, thread):
    x, weights = sampled(rng, 30, 4)
    whole, started = Moments(4), Moments(4)
    whole.fold(x * (weights > 0), weights)
    with ThreadPoolExecutor(1) as executor, (occupied := threading.Lock()):
        if thread == "busy":
            executor.submit(occupied.acquire)
        started.start_fold(x * (weights > 0), weights, executor=None if thread == "none" else executor)
        assert_array_equal(started.variances("unbiased"), whole.variances("unbiased"))
        np.testing.assert_equal(use(started), use(whole))
    np.testing.assert_equal(started.to_arrays(), whole.to_arrays())
