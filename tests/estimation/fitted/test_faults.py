"""A faulty sensor does not spoil the others, and the running estimate overrules a fit that is wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from covnet.estimation import Moments
from covnet.estimation.fitted import FieldModel
from covnet.estimation.fitted.memory import SensorMemory
from covnet.estimation.fitted.parameters import Scaling
from covnet.estimation.fitted.window import Window
from tests.estimation.fitted.sampling import error, field, fitted, fold, sampled

FIELD = 20 + field(500, 8, decay=0.9)
FAULTS = {
    "stuck at zero": np.zeros_like,
    "stuck at its last value": lambda x: np.full_like(x, x[0]),
    "spikes": lambda x: np.where(np.arange(len(x)) % 13 == 5, 65535, x),
    "another unit": lambda x: 1000 * x,
    "dead": lambda x: np.nan * x,
}


@pytest.fixture(scope="module")
def clean_error():
    return error(fitted(FIELD).covariance[1:, 1:], FIELD[:, 1:])


@pytest.mark.parametrize("start", [60, 440])  # before the model's lessons, and after the last of them
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_sensor_leaves_the_others_alone(fault, start, clean_error):
    x = FIELD.copy()
    x[start:, 0] = FAULTS[fault](x[start:, 0])
    fit = fitted(x)
    assert fit.fallback is None or "positions 0 " in fit.fallback
    assert error(fit.covariance[1:, 1:], FIELD[:, 1:]) < 1.6 * clean_error


def test_a_stuck_sensor_does_not_choose_the_decay_of_its_group():
    x = field(800, 8, decay=0.8)
    x[100:, 0] = 5
    window = Window.of_batch(0, *sampled(x, 0.5))
    memory = SensorMemory.of(Scaling.of(window, window.kept).scaled(window, window.kept))
    assert 0.6 < memory.shared_by(np.arange(8))[0] < 0.9 < memory.shared_by(np.arange(1))[0]


def test_an_event_that_all_sensors_share_is_not_suspect():
    x = field(300, 6, rank=0)
    x[100] *= 100
    x[200, 0] = 100
    window = Window.of_batch(0, x, np.ones(x.shape))
    assert np.argwhere(Scaling.of(window, window.kept).suspect(x, window.seen)).tolist() == [[200, 0]]


def test_the_running_estimate_overrules_a_wild_sensor_and_says_so():
    values, weights = sampled(FIELD, 0.5)
    arrays = (model := fold(FieldModel(8), values, weights)).to_arrays()
    arrays["recent_scatter"][3, 3] *= 50
    sound, fit, moments = model.fit(), FieldModel.from_arrays(arrays).fit(), Moments(8)
    for rows in np.split(np.arange(500), 5):
        moments.fold(values[rows], weights[rows])
    assert sound.fallback is None
    assert "sensors at positions 3 " in fit.fallback
    assert fit.covariance[3, 3] == pytest.approx(moments.estimate().covariance()[3, 3])
    others = np.ix_(*[np.arange(8) != 3] * 2)
    assert_allclose(fit.covariance[others], sound.covariance[others], atol=0.02)
