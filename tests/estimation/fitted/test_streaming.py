"""Rounds that leave the window, fade or are missing; sensors that come and go; restarts."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from covnet.estimation import Moments
from covnet.estimation.fitted import FieldModel, Fit
from tests.estimation.fitted.sampling import error, field, fitted, fold, sampled


def stored(arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return dict(np.load(io.BytesIO(file.getvalue())))


def test_the_error_keeps_falling_past_the_window_and_the_state_does_not_grow():
    x = field(14000, 8, rank=3)
    (values, weights), model, sizes, errors = sampled(x), FieldModel(8), [], []
    for rows in (slice(0, 2100), slice(2100, 14000)):
        fold(model, values[rows], weights[rows], first_round=rows.start)
        sizes.append(sum(array.nbytes for array in model.to_arrays().values()))
        errors.append(error(model.fit().covariance, x[: rows.stop]))
    assert sizes[1] < 1.05 * sizes[0]
    assert errors[1] < 0.7 * errors[0]  # 0.39 is to be expected


def test_rounds_fade_just_as_in_the_running_estimate():
    x = field(1500, 4) + np.linspace(0, 5, 1500)[:, None]
    moments = Moments(4, half_life=70)
    for batch in np.split(x, 15):
        moments.fold(batch, np.ones(batch.shape))
    fit = fitted(x, p=1, half_life=70)
    assert fit.fallback is None
    assert_allclose(fit.covariance, moments.estimate().covariance())


def test_a_half_life_follows_a_change():
    x = np.vstack([field(1000, 15, seed=2), after := field(1000, 15, seed=3)])
    assert error(fitted(x, half_life=150).covariance, after) < error(fitted(x).covariance, after) / 3


@pytest.mark.parametrize("joins", [300, 2500])
def test_a_sensor_that_joins_is_estimated_from_its_own_rounds(joins):
    x = field(joins + 600, 12)
    values, weights = sampled(x, 0.4)
    model = fold(FieldModel(10), values[:joins, :10], weights[:joins, :10])
    model.add_sensors(2)
    assert np.isnan(model.fit().covariance.diagonal()).tolist() == [False] * 10 + [True] * 2
    fit = fold(model, values[joins:], weights[joins:], first_round=joins).fit()
    assert error(fit.covariance, x) < 0.1


def test_a_sensor_that_died_keeps_its_history():
    x = field(3200, 10)
    heard = x.copy()
    heard[1000:, 0] = np.nan
    fit = fitted(heard, 0.4)
    assert error(fit.covariance, x) < 0.1
    assert (fit.value[0], fit.sd[0]) == (fit.mean[0], np.sqrt(fit.covariance[0, 0]))


def test_a_gap_in_the_rounds_is_time_that_has_passed():
    values, weights = sampled(field(300, 4, decay=0.98, noise=0.05))
    fits = []
    for gap in (0, 10**12):
        model = fold(FieldModel(4), values, weights, first_round=10**9)
        model.fold(10**9 + 300 + gap, np.zeros((1, 4)), np.zeros((1, 4)))
        fits.append(fit := model.fit())
        assert (fit.rounds, fit.first_round, fit.last_round) == (301, 10**9, 10**9 + 300 + gap)
    assert (fits[1].sd > 1.5 * fits[0].sd).all()


def test_a_batch_out_of_order_is_refused_and_changes_nothing():
    values, weights = sampled(field(100, 3))
    before = (model := fold(FieldModel(3), values, weights)).to_arrays()
    with pytest.raises(ValueError, match="round 99 is not after 99"):
        model.fold(99, values, weights)
    assert_equal(model.to_arrays(), before)


@pytest.mark.parametrize("stop", [0, 300, 520])
def test_a_restored_model_goes_on_bit_for_bit(stop):
    values, weights = sampled(field(1020, 6))
    model = fold(FieldModel(6, half_life=60), values[:stop], weights[:stop])
    restored = FieldModel.from_arrays(stored(model.to_arrays()))
    model.fit()  # which must leave no trace
    for each in (model, restored):
        fold(each, values[stop:], weights[stop:], first_round=stop)
    assert_equal(restored.to_arrays(), model.to_arrays())
    assert_equal(restored.fit().to_arrays(), model.fit().to_arrays())


def test_a_fit_is_stored_whole():
    for fit in (Fit.empty(2), fitted(field(200, 6))):
        assert_equal(Fit.from_arrays(stored(fit.to_arrays())).to_arrays(), fit.to_arrays())


@pytest.mark.parametrize("kept", [FieldModel(2), Fit.empty(2)])
def test_another_format_is_refused(kept):
    with pytest.raises(ValueError, match="format 99"):
        kept.from_arrays(kept.to_arrays() | {"format": np.array(99)})
