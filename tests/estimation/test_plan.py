import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from covnet.estimation import active_covariance, solve_plan, uniform_plan
from covnet.estimation.sampling import SAMPLINGS
from tests.estimation.oracles import algorithm_1, correlated, scipy_plan

SENSOR = st.tuples(st.floats(1e-3, 1e3), st.floats(0, 0.3), st.floats(0.35, 1), st.floats(0.2, 5))


@given(sensors=st.lists(SENSOR, min_size=1, max_size=10), position=st.floats(0.01, 0.99))
def test_the_plan_is_a_general_solvers(sensors, position):
    variances, low, high, cost = np.transpose(sensors)
    budget = cost @ (low + position * (high - low))
    p = solve_plan(variances, budget, min_p=low, max_p=high, cost=cost)
    assert_allclose(p, scipy_plan(variances, budget, low, high, cost), atol=1e-5)


@given(
    sensors=st.lists(
        st.tuples(
            st.floats(0, 1e66) | st.just(np.nan), st.floats(0, 1), st.floats(0, 1), st.floats(1e-6, 1e6)
        ),
        min_size=1,
        max_size=8,
    ),
    position=st.floats(0, 1),
)
def test_any_feasible_budget_is_spent_within_the_bounds(sensors, position):
    variances, *bounds, cost = np.transpose(sensors)
    low, high = np.sort(np.round(bounds, 6), axis=0)
    budget = cost @ (low + position * (high - low))
    options = {"min_p": low, "max_p": high, "cost": cost}
    plans = [solve_plan(variances, budget, sampling=sampling, **options) for sampling in SAMPLINGS]
    for p in (*plans, uniform_plan(len(cost), budget, **options)):
        assert cost @ p == pytest.approx(budget, rel=1e-9, abs=1e-12)
        assert ((low <= p) & (p <= high)).all()


def test_the_library_follows_algorithm_1_with_both_bounds_active():
    x, _ = correlated(np.random.default_rng(0), 600, 6)
    batches, first = (x * [0.001, 1, 1, 1, 1, 10]).reshape(6, 100, 6), np.full(6, 0.25)
    ours = active_covariance(batches, first, rng=np.random.default_rng(1))
    naive = algorithm_1(batches, first, np.random.default_rng(1))
    for (covariance, p), (expected, expected_p) in zip(ours, naive, strict=True):
        assert_allclose(p, expected_p, atol=1e-6)
        assert_allclose(covariance, expected, rtol=1e-5)  # as close as the general solver's plans
    assert (p.min(), p.max()) == pytest.approx((0.025, 1))


def test_an_unknown_variance_counts_as_a_typical_one():
    assert_allclose(solve_plan([1, 4, 16, np.nan], 0.9), [0.1, 0.2, 0.4, 0.2])


def test_a_sensor_held_at_zero_has_no_say():
    assert_allclose(solve_plan([1, 4, 1e9], 0.9, max_p=[1, 1, 0]), [0.3, 0.6, 0])


def test_uniform_means_one_p_whatever_the_costs():
    assert_allclose(uniform_plan(3, 3, cost=[1, 2, 3]), 0.5)


@pytest.mark.parametrize("budget", [0.5, 4.5])
def test_an_infeasible_budget_is_refused_with_the_feasible_range(budget):
    with pytest.raises(ValueError, match=r"between 0\.8 and 4"):
        solve_plan([1, 2, 3], budget, min_p=0.2, cost=[1, 1, 2])


@pytest.mark.parametrize(
    ("variances", "options", "cause"),
    [
        ([1, -1], {}, "variances"),
        ([1, np.inf], {}, "variances"),
        ([], {}, "at least one sensor"),
        ([1, 1], {"cost": 0}, "cost"),
        ([1, 1], {"max_p": [1, 1, 1]}, "max_p"),
        ([1, 1], {"min_p": 0.6, "max_p": 0.5}, "min_p ≤ max_p"),
    ],
)
def test_bad_input_is_named(variances, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_plan(variances, 1, **options)


@pytest.mark.parametrize("sampling", ["together", "staggered"])
def test_a_scheduled_plan_is_uniform_unless_the_variances_differ_much(sampling):
    assert_allclose(solve_plan(np.linspace(1, 3, 20), 5, sampling=sampling), 0.25)
    p = solve_plan([64] * 2 + [1] * 18, 3, sampling=sampling)
    assert p[:2].min() > 3 * p[2:].max()


def test_no_nearby_plan_beats_the_plan_for_together():
    rng = np.random.default_rng(0)
    variances = np.r_[100, 80, rng.uniform(0.5, 2, 18)]

    def squared_error(p):
        return (np.outer(variances, variances) / np.minimum.outer(p, p)).sum()

    p = solve_plan(variances, 3, sampling="together")
    moves = rng.normal(0, 0.003, (300, 20)) * (rng.random((300, 20)) < 0.2)
    assert min(squared_error(p + move - move.mean()) for move in moves) >= squared_error(p) * (1 - 1e-12)
