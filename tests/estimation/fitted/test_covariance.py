"""What the model finds, and how close its covariance comes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from covnet.estimation import FittedCovariance, Moments, nearest_psd
from covnet.estimation.fitted import FieldModel
from covnet.limits import MAX_VALUE, MIN_P
from sensors_sim.recordings import read_recording
from tests.estimation.fitted.sampling import error, field, fitted, fold, sampled


def running(x, p=0.25, estimator="normalized"):
    moments = Moments(x.shape[1])
    moments.fold(*sampled(x, p))
    return moments.estimate().covariance(estimator)


def assert_psd(covariance):
    assert np.array_equal(covariance, covariance.T)
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    assert np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] > -1e-9


@pytest.mark.parametrize(("rounds", "decay"), [(1, 0), (30, 0), (200, 0.9), (4500, 0)])
def test_every_reading_gives_numpys_covariance(rounds, decay):
    x = 20 + field(rounds, 4, decay=decay)
    fit = fitted(x, p=1)
    assert_allclose(fit.covariance, np.cov(x.T, bias=True), atol=1e-10)
    assert_allclose(fit.mean, x.mean(axis=0))


def test_a_mean_of_zero_gives_the_second_moments():
    x = 3 + field(200, 4)
    fit = fitted(x, p=1, mean="zero")
    assert_allclose(fit.covariance, x.T @ x / len(x))
    assert not fit.mean.any()


@pytest.mark.parametrize("rank", [1, 3])
def test_it_finds_the_rank_and_that_time_does_not_matter(rank):
    fit = fitted(x := field(800, 40, rank=rank))
    assert (fit.rank, fit.temporal, fit.fallback) == (rank, False, None)
    assert error(fit.covariance, x) < error(running(x), x) / 2
    assert error(fit.covariance, x) < error(running(x, estimator="unbiased"), x) / 6
    assert_psd(fit.covariance)


@pytest.mark.parametrize(("decay", "p"), [(0, 0.25), (0.9, 0.1)], ids=["space alone", "sparse readings"])
def test_a_model_is_as_good_batch_by_batch_as_from_all_rounds_at_once(decay, p):
    ratios = []
    for seed in range(3):
        x = field(700, 40, decay=decay, rank=4, noise=0.5, seed=seed)
        at_once = fold(FieldModel(40), *sampled(x, p), size=700).fit()
        ratios.append(error(fitted(x, p).covariance, x) / error(at_once.covariance, x))
    assert np.mean(ratios) < 1.05


@pytest.mark.parametrize(("rounds", "n"), [(600, 1), (600, 2), (600, 8), (150, 70)])
def test_it_finds_that_time_matters(rounds, n):
    fit = fitted(x := field(rounds, n, decay=0.97, rank=max(n // 2, 1), noise=0.05))
    assert (fit.temporal, fit.fallback) == (True, None)
    assert error(fit.covariance, x) < error(running(x), x)
    assert_psd(fit.covariance)


@pytest.mark.parametrize(
    ("x", "reason"), [(field(600, 10, rank=0), "no structure"), (field(30, 10), "too few readings")]
)
def test_it_falls_back_on_the_running_estimate_and_says_why(x, reason):
    fit = fitted(x)
    assert fit.fallback.startswith(reason)
    assert_allclose(fit.covariance, nearest_psd(running(x))[0], atol=1e-7)


def test_before_any_reading_nothing_is_known():
    for fit in (FieldModel(3).fit(), fitted(np.full((100, 3), np.nan))):
        assert fit.fallback.startswith("too few readings")
        assert np.isnan([fit.mean, fit.value, fit.sd, *fit.covariance]).all()


def test_constant_and_mute_sensors_leave_the_others_alone():
    x = field(300, 6, decay=0.9)
    values, weights = sampled(np.column_stack([x, np.full(300, 0.1), np.full(300, np.nan)]))
    fit = fold(FieldModel(8), values, weights).fit()
    assert_allclose(
        fit.covariance[:6, :6], fold(FieldModel(6), values[:, :6], weights[:, :6]).fit().covariance
    )
    assert not fit.covariance[6, :7].any()
    assert fit.value[6] == fit.mean[6] == 0.1
    assert np.isnan([*fit.covariance[7], fit.mean[7], fit.value[7]]).all()


@pytest.mark.parametrize("decay", [0, 0.9])
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (np.logspace(-20, 20, 6), 0), (MAX_VALUE / 20, 0)])
def test_units_and_offsets_do_not_matter(decay, scale, offset):
    x, scale = field(300, 6, decay=decay), np.full(6, scale)
    plain, moved = fitted(x, 0.4), fitted(x * scale + offset, 0.4)
    assert error(moved.covariance / np.outer(scale, scale), x) < 1.5 * error(plain.covariance, x)
    assert_allclose(moved.sd / scale, plain.sd, rtol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_any_legal_readings_give_a_valid_fit(seed):
    rng = np.random.default_rng(seed)
    x = field(120, 6, decay=rng.choice([0, 0.99]), noise=rng.choice([0, 0.1]), seed=seed)
    oddities = [
        x[:, 0],
        np.arange(120),
        x[:, 1] > 0,
        np.arange(120) % 2,
        1e-300 * x[:, 2],
        np.arange(120) == 60,
    ]
    x[:, 3:] = rng.permutation(oddities)[:3].T
    x[rng.integers(120), rng.integers(6)] = rng.choice([0, MAX_VALUE, -MAX_VALUE])
    values, weights = sampled(x, rng.choice([0.3, 0.9]), seed)
    weights[rng.random(x.shape) < rng.choice([0, 0.01])] = 1 / MIN_P
    fit = fold(FieldModel(6, half_life=rng.choice([None, 0.01, 50])), values, weights).fit()
    assert_psd(fit.covariance)
    assert np.isfinite([fit.mean, fit.value, fit.sd]).all()
    assert np.array_equal(np.isfinite(fit.surprise), weights[-1] > 0)


def test_the_library_class_gives_the_models_fit_however_the_rows_come():
    x = field(300, 8)
    values, weights = sampled(x)
    readings = np.where(weights > 0, values, np.nan)
    estimator = FittedCovariance().fit(readings[:120], p=0.25)
    assert (estimator.fit_.rounds, estimator.precision_.shape) == (120, (8, 8))
    estimator.partial_fit(readings[120:130], p=0.25).partial_fit(readings[130:], p=0.25)
    assert_allclose(estimator.covariance_, fitted(x).covariance)
    assert_allclose(estimator.location_, fitted(x).mean)
    assert_allclose(estimator.standard_error_, fitted(x).standard_error)
    covariance, shrinkage = estimator.covariance_, estimator.shrinkage_
    shrunk = (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())
    assert_allclose(estimator.precision_ @ shrunk, np.eye(8), atol=1e-9)


def test_a_real_recording_is_estimated_far_better_than_by_the_running_estimate(data_dir):
    x = read_recording(data_dir / "molene.csv").values
    found = error(fitted(x).covariance, x)
    assert found < error(running(x), x) / 2
    assert found < error(running(x, estimator="unbiased"), x) / 6
