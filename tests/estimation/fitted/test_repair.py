"""Late readings, sensors that are reset, a half-life that changes, and rounds that start again."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from covnet.estimation import Moments, nearest_psd
from covnet.estimation.fitted import FieldModel
from tests.estimation.fitted.sampling import error, field, fold, sampled


@pytest.mark.parametrize("half_life", [None, 100])
@pytest.mark.parametrize("rank", [0, 2])
def test_late_readings_and_skipped_batches_reach_the_estimate(rank, half_life):
    x = field(500, 5, rank=rank)
    late = np.zeros(x.shape)
    late[:100], late[300:400], late[150:250, :2] = 1, 1, 1
    model, moments = FieldModel(5, half_life=half_life), Moments(5, half_life=half_life)
    for start in range(0, 500, 100):
        moments.fold(x[start : start + 100], np.ones((100, 5)))
        if start in (100, 200, 400):
            on_time = 1 - late[start : start + 100]
            model.fold(start, x[start : start + 100] * on_time, on_time)
    for _ in range(2):  # a repeat changes nothing
        assert model.amend(0, x * late, late) == 0
    fit = model.fit()
    assert (fit.rounds, fit.first_round, fit.last_round, fit.fallback is None) == (500, 0, 499, rank > 0)
    assert_allclose(fit.covariance, nearest_psd(moments.estimate().covariance())[0], atol=1e-9)


def test_readings_for_settled_rounds_are_counted_and_change_nothing():
    x = field(600, 4)
    values, weights = sampled(x)
    before = (model := fold(FieldModel(4, half_life=60), values, weights)).to_arrays()
    assert model.amend(0, x[:200], 4.0 * (weights[:200] == 0)) == np.sum(weights[:200] == 0)
    assert_equal(model.to_arrays(), before)
    assert model.amend(344, x[344:400], 4.0 * (weights[344:400] == 0)) == 0


def test_a_reset_forgets_a_sensor_in_the_window_and_the_totals():
    x = field(900, 6)
    broken = x.copy()
    broken[:600, 2] = 1e4 * x[:600, 0]
    values, weights = sampled(broken, 0.6)
    model = fold(FieldModel(6, half_life=64), values[:600], weights[:600])
    model.reset_sensors([2])
    assert np.isnan(model.fit().covariance.diagonal()).tolist() == [i == 2 for i in range(6)]
    fit = fold(model, values[600:], weights[600:], first_round=600).fit()
    clean = fold(FieldModel(6, half_life=64), *sampled(x, 0.6)).fit()
    assert np.linalg.norm(fit.covariance - clean.covariance) < 0.05 * np.linalg.norm(clean.covariance)


def test_a_new_half_life_holds_from_now_on():
    x = field(1000, 3) + np.linspace(0, 5, 1000)[:, None]
    model, moments = FieldModel(3), Moments(3)
    for start in range(0, 1000, 100):
        for each in (model, moments):
            each.set_half_life({6: 50, 7: 50}.get(start // 100))
        model.fold(start, x[start : start + 100], np.ones((100, 3)))
        moments.fold(x[start : start + 100], np.ones((100, 3)))
    assert_allclose(model.fit().covariance, moments.estimate().covariance())


def test_after_a_rewind_the_rounds_may_start_again():
    x = field(400, 4, decay=0.95)
    values, weights = sampled(x)
    model = fold(FieldModel(4), values[:200], weights[:200], first_round=10**15 - 200)
    model.rewind()
    fit = fold(FieldModel.from_arrays(model.to_arrays()), values[200:], weights[200:], first_round=5).fit()
    assert (fit.rounds, fit.last_round) == (400, 204)
    assert error(fit.covariance, x) < 1.5 * error(fold(FieldModel(4), values, weights).fit().covariance, x)
