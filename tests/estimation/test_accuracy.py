import numpy as np
import pytest
from numpy.testing import assert_allclose

from covnet.estimation import Moments, advise, assess, effective_rank
from tests.estimation.oracles import closed_loop, correlated, folded


def actual_error(estimate, x, estimator="normalized"):
    truth = np.cov(x.T, bias=True)
    return np.sqrt(np.nansum((estimate.covariance(estimator) - truth) ** 2) / np.sum(truth**2))


def rms(numbers):
    return np.sqrt(np.mean(np.square(numbers)))


def calibration(x, budget, seeds, estimator="normalized", **options):
    """Claimed over actual error, and the share of entries within their 95% intervals."""
    truth, claimed, actual, covered = np.cov(x.T, bias=True), [], [], []
    for seed in range(seeds):
        estimate, _ = closed_loop(x, budget, np.random.default_rng(seed), **options)
        claimed.append(estimate.relative_error(estimator))
        actual.append(actual_error(estimate, x, estimator))
        miss = np.abs(estimate.covariance(estimator) - truth)
        covered.append(np.mean(miss <= 1.96 * estimate.standard_error(estimator)))
    return rms(claimed) / rms(actual), np.mean(covered)


@pytest.mark.parametrize("half_life", [None, 500])
@pytest.mark.parametrize("field", ["drifting", "heavy tails"])
def test_each_standard_error_is_near_the_spread_of_its_entry_over_many_samplings(field, half_life):
    rng, rounds, trials = np.random.default_rng(0), 2000, 60
    x, _ = correlated(rng, rounds, 5)
    if field == "drifting":
        x += 300 + 12 * np.sin(np.linspace(0, 5, rounds)[:, None] + np.arange(5))
    else:
        x *= rng.choice([1, 4], (rounds, 1), p=[0.85, 0.15])  # gusts, which all sensors feel
    p = np.repeat(rng.uniform(0.3, 0.6, (5, 5)), 400, axis=0)
    weights = (rng.random((trials, *x.shape)) < p) / p
    runs = [folded(x, each, batch_size=400, half_life=half_life).estimate() for each in weights]
    claimed = np.sqrt(np.mean([run.standard_error() ** 2 for run in runs], axis=0))
    ratios = claimed / np.std([run.covariance() for run in runs], axis=0)
    assert ((ratios > 0.75) & (ratios < 1.7)).all()  # a spread from 60 trials is itself uncertain by 9%
    assert 0.9 < ratios.mean() < 1.25


def test_error_bars_do_not_depend_on_where_a_pair_lies_in_a_large_network():
    rng, few = np.random.default_rng(0), [0, 100, 256, 259]
    x, _ = correlated(rng, 120, 260)
    x += np.linspace(0, 20, 120)[:, None] * rng.standard_normal(260)
    weights = (rng.random(x.shape) < 0.7) / 0.7
    whole, part = (folded(x[:, i], weights[:, i], 30).estimate() for i in (slice(None), few))
    assert_allclose(whole.standard_error()[np.ix_(few, few)], part.standard_error(), rtol=1e-4)


@pytest.mark.parametrize(
    ("rounds", "estimator", "loss"),
    [(300, "normalized", 0), (1500, "normalized", 0), (1500, "unbiased", 0), (1500, "normalized", 0.3)],
)
def test_error_bars_are_calibrated_on_a_gaussian_field(rounds, estimator, loss):
    x, _ = correlated(np.random.default_rng(0), rounds, 24)
    ratio, coverage = calibration(x + 20, 6, 15, estimator, loss=loss)
    assert 0.8 < ratio < 1.25
    assert 0.88 < coverage < 0.99


def test_the_error_bars_of_unbiased_include_what_loss_takes_from_it():
    x, _ = correlated(np.random.default_rng(0), 4000, 8)
    estimate, _ = closed_loop(x, 6, np.random.default_rng(1), loss=0.3)
    assert estimate.relative_error("unbiased") == pytest.approx(
        actual_error(estimate, x, "unbiased"), rel=0.15
    )
    assert estimate.relative_error("unbiased") > 5 * estimate.relative_error("normalized")


def test_a_dead_sensors_error_bars_stay_put_while_its_readings_fade():
    rng = np.random.default_rng(0)
    x, _ = correlated(rng, 6000, 4)
    x[1000:, 0] = np.nan
    weights = (rng.random(x.shape) < 0.5) / 0.5
    early, late = (folded(x[:t], weights[:t], 100, half_life=200).estimate() for t in (2000, 6000))
    assert_allclose(late.standard_error()[0], early.standard_error()[0], rtol=0.15)


@pytest.mark.parametrize(
    ("recording", "seeds"), [("intel_lab", 12), ("los_loop", 3), ("irish_wind", 20), ("molene", 20)]
)
def test_error_bars_are_calibrated_on_recordings(data_dir, recording, seeds):
    x = np.loadtxt(data_dir / f"{recording}.csv", delimiter=",", skiprows=1)
    ratio, coverage = calibration(x, x.shape[1] / 4, seeds)
    assert 0.8 < ratio < 1.25
    assert coverage > 0.88


@pytest.mark.parametrize(("estimator", "loss"), [("normalized", 0), ("unbiased", 0), ("normalized", 0.3)])
def test_following_either_advice_arrives_near_the_target(estimator, loss):
    rng = np.random.default_rng(0)
    x, _ = correlated(rng, 12_000, 24)
    estimate, p = closed_loop(x[:1500], 7, rng, loss=loss)
    target = 0.6 * estimate.relative_error(estimator)
    advice = advise(estimate, p, target, estimator=estimator)
    for rounds, budget in [(advice.rounds_needed, 7), (1500, advice.budget_needed)]:
        runs = [closed_loop(x[:rounds], budget, rng, loss=loss)[0] for _ in range(5)]
        reached = rms([actual_error(run, x[:rounds], estimator) for run in runs])
        assert reached == pytest.approx(target, rel=0.25)


@pytest.fixture(scope="module")
def field():
    return correlated(np.random.default_rng(0), 3000, 10)[0]


def test_a_target_already_met_takes_fewer_rounds_and_less_budget(field):
    estimate, p = closed_loop(field, 4, np.random.default_rng(1))
    advice = advise(estimate, p, 2 * estimate.relative_error())
    assert advice.rounds_needed == pytest.approx(750, abs=1)
    assert advice.budget_needed < 3


def test_a_run_with_every_reading_tells_what_a_smaller_budget_would_do(field):
    budget = advise(folded(field).estimate(), 1, 0.1).budget_needed
    runs = [closed_loop(field, budget, np.random.default_rng(seed))[0] for seed in range(8)]
    assert rms([actual_error(run, field) for run in runs]) == pytest.approx(0.1, rel=0.25)


def test_a_target_met_by_a_pilot_is_lost_for_a_while_under_a_smaller_budget(field):
    pilot = folded(field[:100]).estimate()
    rounds = advise(pilot, 0.5, 0.06).rounds_needed
    assert 200 < rounds < len(field)
    errors = []
    for seed in range(20):
        moments, seen = folded(field[:100]), np.random.default_rng(seed).random(field.shape) < 0.5
        moments.fold((field * seen)[100:rounds], 2.0 * seen[100:rounds])
        errors.append(actual_error(moments.estimate(), field[:rounds]))
    assert rms(errors) == pytest.approx(0.06, rel=0.25)
    assert advise(pilot, 0.5, 0.5).rounds_needed == 1


def test_fading_puts_a_small_error_out_of_the_reach_of_more_rounds(field):
    estimate, p = closed_loop(field, 4, np.random.default_rng(1), half_life=300)
    advice = advise(estimate, p, estimate.relative_error() / 2)
    assert advice.rounds_needed is None
    assert 4 < advice.budget_needed < 10


def test_ceilings_put_a_small_error_out_of_the_reach_of_any_budget(field):
    estimate, p = closed_loop(field, 4, np.random.default_rng(1))
    advice = advise(estimate, p, 0.005, max_p=0.7)
    assert advice.budget_needed is None
    assert advice.rounds_needed > 3000


def test_the_budget_advised_is_in_units_of_cost_and_for_the_policy(field):
    estimate, p = closed_loop(field, 4, np.random.default_rng(1))
    active = advise(estimate, p, 0.05).budget_needed
    assert advise(estimate, p, 0.05, cost=3).budget_needed == pytest.approx(3 * active, rel=1e-4)
    assert advise(estimate, p, 0.05, policy="uniform").budget_needed > active


@pytest.mark.parametrize("target", [0, -1, np.nan, np.inf])
def test_a_target_must_be_above_zero(field, target):
    with pytest.raises(ValueError, match="target"):
        advise(folded(field).estimate(), 1, target)


def test_a_plan_in_percent_is_refused(field):
    with pytest.raises(ValueError, match="from 0 to 1"):
        assess(folded(field).estimate(), 25)


def test_nothing_is_claimed_before_there_is_a_variance():
    empty = Moments(3).estimate()
    assert set(vars(advise(empty, 0.5, 0.1)).values()) == {None}
    assert assess(empty, 0.5).relative_error is assess(empty, 0.5).bound is None


def test_the_bound_is_theorem_1(field):
    estimate, p = closed_loop(field, 4, np.random.default_rng(1))
    accuracy, covariance = assess(estimate, p), estimate.covariance()
    xi = np.outer(p, p)
    np.fill_diagonal(xi, p)
    h = accuracy.sigma**2 * np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())) / xi
    rate = accuracy.gamma * (2 * np.log(10) + np.log(2 / (1 - accuracy.bound_probability))) / 3000
    assert accuracy.h_norm == pytest.approx(np.linalg.norm(h))
    assert accuracy.bound == pytest.approx(np.linalg.norm(h) * np.sqrt(rate))
    assert accuracy.h_norm <= 2 * accuracy.sigma**2 * covariance.trace() / p.min() ** 2


def test_the_bound_holds_on_a_gaussian_field():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, truth = correlated(rng, 500, 10)
        estimate, p = closed_loop(x, 5, rng, mean="zero")
        error = np.linalg.norm(estimate.covariance("unbiased") - truth)
        assert error < assess(estimate, p, estimator="unbiased").bound < 200 * error


@pytest.mark.parametrize("n", [1, 3, 200])
def test_the_effective_rank_is_the_trace_over_the_largest_eigenvalue(n):
    noise = np.random.default_rng(0).standard_normal((2 * n, n))
    for covariance in (noise.T @ noise, np.eye(n), np.ones((n, n))):
        expected = covariance.trace() / np.linalg.eigvalsh(covariance)[-1]
        assert effective_rank(covariance) == pytest.approx(expected, rel=1e-6)
