"""Changing what has been folded: late readings, a sensor's reset, and another half-life."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from covnet.estimation import Moments
from tests.estimation.oracles import by_definition, correlated, folded

ESTIMATORS = ["normalized", "unbiased"]


def batches(rng, count, rounds=24, n=4):
    x = correlated(rng, count * rounds, n)[0] + 50 + np.linspace(0, 30, count * rounds)[:, None]
    p = np.repeat(rng.uniform(0.4, 1, (2 * count, n)), rounds // 2, axis=0)
    weights = (rng.random(x.shape) < p) / p
    return list(zip(np.split(x * (weights > 0), count), np.split(weights, count), strict=True))


def assert_same(actual, expected):
    assert (actual.rounds, actual.batches) == (expected.rounds, expected.batches)
    first, second = actual.estimate(), expected.estimate()
    assert first.effective_rounds == pytest.approx(second.effective_rounds)
    assert_allclose(first.mean, second.mean, rtol=1e-11)
    for estimator in ESTIMATORS:
        assert_allclose(first.covariance(estimator), second.covariance(estimator), rtol=1e-9, atol=1e-9)
        assert_allclose(actual.variances(estimator), expected.variances(estimator), rtol=1e-9)
    assert_allclose(first.standard_error().diagonal(), second.standard_error().diagonal(), rtol=1e-5)
    assert first.relative_error() == pytest.approx(second.relative_error(), rel=0.15)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    on_time=st.lists(st.sampled_from([0, 0.1, 0.7, 1]), min_size=5, max_size=5),
    half_lives=st.tuples(*[st.sampled_from([None, 30, 200])] * 2),
    sampling=st.sampled_from(["independent", "together", "staggered"]),
    mean=st.sampled_from(["estimate", "zero"]),
)
def test_late_readings_give_what_they_would_have_given_on_time(seed, on_time, half_lives, sampling, mean):
    rng = np.random.default_rng(seed)
    whole, held = batches(rng, 6), {}
    punctual, late = (Moments(4, mean=mean, half_life=half_lives[0]) for _ in range(2))
    for index, (batch, share) in enumerate(zip(whole, [*on_time[:2], 1, *on_time[2:]], strict=True)):
        punctual.fold(*batch, sampling=sampling)
        if share:
            arrived = rng.random(batch[0].shape) < share
            held[index] = tuple(array * arrived for array in batch)
            late.fold(*held[index], sampling=sampling)
        if index == 2:
            for moments in (punctual, late):
                moments.set_half_life(half_lives[1])
    late = Moments.from_arrays(late.to_arrays())
    for index in rng.permutation(6):
        later = [(*held[k], None, sampling) for k in sorted(held) if k > index]
        late.revise(held.get(index), whole[index], age=24 * len(later), sampling=sampling, later=later)
        held[index] = whole[index]
    assert_same(late, punctual)


def test_a_sensors_first_readings_may_be_late_and_far_from_zero():
    (values, weights), other = batches(np.random.default_rng(0), 2, n=260)
    values[:, 258] += 1e9 * (weights[:, 258] > 0)
    present = np.arange(260) != 258
    punctual, late = Moments(260), Moments(260)
    punctual.fold(values, weights)
    late.fold(*(before := (values * present, weights * present)))
    for moments in (punctual, late):
        moments.fold(other[0] * present, other[1] * present)
    late.revise(before, (values, weights), age=24)
    assert_allclose(late.estimate().covariance(), punctual.estimate().covariance(), rtol=1e-7, atol=1e-7)


def test_a_late_reading_on_the_shared_coin_may_replace_a_value_that_was_held():
    values, weights = batches(np.random.default_rng(0), 1)[0]
    values[5, 0], weights[5, 0] = 55, 2
    held = values.copy(), weights.copy()
    held[0][5, 0], held[1][5, 0] = 40, 1
    punctual, late = Moments(4), Moments(4)
    punctual.fold(values, weights, sampling="together")
    late.fold(*held, together=held[1] > 1, sampling="together")
    late.revise(held, (values, weights), sampling="together")
    assert_same(late, punctual)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m, a, b: m.revise(a, b, age=24), "every reading that before has"),
        (lambda m, a, b: m.revise(a, a, age=25), "age must count"),
        (lambda m, a, b: m.revise(a, (a[0] * np.nan, a[1]), age=24), "finite"),
        (lambda m, a, b: m.revise(None, a, age=24), "`later` must hold the 24 rounds"),
        (lambda m, a, b: m.reset_sensors([4]), "from 0 to 3"),
        (lambda m, a, b: m.reset_sensors([True, False, False, False]), "whole numbers"),
        (lambda m, a, b: m.set_half_life(0), "above 0"),
        (lambda m, a, b: m.fold(*a, together=[1, 0, 1, 1]), "boolean array"),
        (lambda m, a, b: m.fold(*a, sampling="timer"), "sampling must be"),
    ],
)
def test_a_bad_change_is_refused_and_changes_nothing(change, cause):
    moments, both = Moments(4, half_life=50), batches(np.random.default_rng(0), 2)
    for batch in both:
        moments.fold(*batch)
    before = moments.to_arrays()
    with pytest.raises(ValueError, match=cause):
        change(moments, *both)
    np.testing.assert_equal(moments.to_arrays(), before)


@pytest.mark.parametrize("half_life", [None, 60])
@pytest.mark.parametrize("mean", ["estimate", "zero"])
def test_a_reset_sensor_starts_afresh_and_the_others_stay_as_they_are(mean, half_life):
    whole, others = batches(np.random.default_rng(0), 6), np.ix_([0, 2, 3], [0, 2, 3])
    whole[1][0][3, 1], whole[1][1][3, 1] = 1e30, 2
    moments = Moments(4, mean=mean, half_life=half_life)
    for batch in whole[:3]:
        moments.fold(*batch)
    before = moments.estimate()
    moments.reset_sensors([1])
    after = moments.estimate()
    for estimator in ESTIMATORS:
        assert_array_equal(after.covariance(estimator)[others], before.covariance(estimator)[others])
        assert_array_equal(after.standard_error(estimator)[others], before.standard_error(estimator)[others])
        assert np.isnan(after.covariance(estimator)[1]).all()

    for batch in whole[3:]:
        moments.fold(*batch)
    values, weights = (np.vstack(arrays) for arrays in zip(*whole, strict=True))
    values[:72, 1] = weights[:72, 1] = 0
    fading = 0.5 ** (np.repeat(np.arange(6)[::-1], 24) * 24 / (half_life or np.inf))
    expected = by_definition(values, weights, centred=mean == "zero", fading=fading)
    assert_allclose(moments.estimate().covariance(), expected["normalized"], rtol=1e-10)
    since_reset = expected["unbiased"][1] * fading.sum() / fading[72:].sum()
    assert_allclose(moments.estimate().covariance("unbiased")[1], since_reset, rtol=1e-10)
    assert moments.variances("unbiased")[1] == pytest.approx(since_reset[1])


@pytest.mark.parametrize("skipped", [0, 1, 2, 3])
def test_a_skipped_batch_counts_for_a_reset_sensor_only_if_it_follows_the_reset(skipped):
    whole, punctual, late = batches(np.random.default_rng(0), 5), Moments(4), Moments(4)
    for index, batch in enumerate(whole):
        punctual.fold(*batch)
        if index != skipped:
            late.fold(*batch)
        if index == 1:
            punctual.reset_sensors([2])
            late.reset_sensors([2])
    kept = (np.arange(4) != 2) | (skipped > 1)
    late.revise(None, [array * kept for array in whole[skipped]], age=24 * (4 - skipped))
    assert_same(late, punctual)


def test_a_new_half_life_acts_from_then_on():
    x = correlated(np.random.default_rng(0), 80, 3)[0]
    moments, ones = folded(x[:40], batch_size=20), np.ones((20, 3))
    for half_life, rounds in ((20, x[40:60]), (None, x[60:])):
        moments.set_half_life(half_life)
        moments.fold(rounds, ones)
    assert_allclose(moments.estimate().covariance(), np.cov(x.T, aweights=np.repeat([1, 2], 40), bias=True))
