"""The last round, filled in."""

import numpy as np
import pytest

from covnet.estimation.fitted import FieldModel
from covnet.estimation.fitted.live import fill_last_round, fill_rounds
from covnet.estimation.sampling import draws
from tests.estimation.fitted.sampling import field, fitted, fold, sampled, scheduled


@pytest.mark.parametrize(("decay", "n", "rank", "fits"), [(0, 60, 2, 4), (0.8, 8, 4, 8)])
def test_values_and_surprises_are_calibrated(decay, n, rank, fits):
    scores, surprises, misses = [], [], []
    for seed in range(fits):
        x = field(200, n, decay=decay, rank=rank, seed=seed)
        fit = fold(FieldModel(n), *sampled(x, 0.4, seed + 100)).fit()
        seen = fit.observed
        assert np.array_equal(fit.value[seen], x[-1, seen])
        assert not fit.sd[seen].any()
        assert np.isnan(fit.surprise[~seen]).all()
        scores.extend((fit.value - x[-1])[~seen] / fit.sd[~seen])
        misses.extend(((fit.value - x[-1]) / x.std(axis=0))[~seen])
        surprises.extend(fit.surprise[seen])
    assert np.std(misses) < 0.7
    for z in (scores, surprises):
        assert np.std(z) == pytest.approx(1, abs=4 / np.sqrt(2 * len(z)))


@pytest.mark.parametrize("decay", [0, 0.95])
@pytest.mark.parametrize("rounds", [1, 20])
def test_a_faulty_sensor_stands_out_and_its_neighbours_do_not(decay, rounds):
    x = field(300, 10, decay=decay)
    sensor = np.flatnonzero(sampled(x, 0.7)[1][-1])[0]
    x[-rounds:, sensor] -= 4
    surprise = fitted(x, 0.7).surprise
    assert surprise[sensor] < -4
    assert np.nanmax(np.abs(np.delete(surprise, sensor))) < 4


def test_a_sensor_that_jumps_alone_does_not_drag_its_neighbours_along():
    """The model learns that the sensors move together. Then they stand still, but for lone jumps."""
    rng, seen = np.random.default_rng(0), draws("staggered", 0, range(600), 20) < 0.25
    x = field(600, 20, decay=0.99, noise=0.01)
    x[400:] = x[399] + (rng.normal(size=(200, 20)) * (rng.random((200, 20)) < 0.02)).cumsum(axis=0) / 3
    parameters = fold(FieldModel(20), (x * seen)[:400], 4.0 * seen[:400]).fit().parameters
    readings, ours, gaussian = np.where(seen, x, np.nan), [], []
    for t in range(450, 600, 3):
        rounds = np.arange(t - 40, t + 1)
        ours.append(fill_last_round(parameters, rounds, readings[rounds]).value - x[t])
        gaussian.append(parameters.smooth(rounds, readings[rounds])[0][-1] - x[t])
    assert np.linalg.norm(ours) < np.linalg.norm(gaussian) / 2


@pytest.mark.parametrize("decay", [0, 0.95])
def test_time_wins_on_a_shared_coin_if_there_is_memory_however_alike_the_sensors_are(decay):
    assert scheduled(field(300, 20, decay=decay, noise=0.05), "together").temporal == bool(decay)


def lines(readings):
    rounds = np.arange(len(readings))
    return np.column_stack([np.interp(rounds, rounds[y == y], y[y == y]) for y in readings.T])


def test_the_series_falls_back_on_lines_where_the_model_predicts_worse():
    """The model learns that the sensors move together. Then each wanders by itself."""
    parameters = fitted(field(300, 10, decay=0.98, noise=0.05)).parameters
    x = field(300, 10, decay=0.99, rank=40, noise=0, seed=5) / 5
    readings = np.where(sampled(x)[1] > 0, x, np.nan)
    values, _ = fill_rounds(parameters, np.arange(300), readings)
    assert np.array_equal(values[readings == x], x[readings == x])
    assert (
        np.linalg.norm(values - x) < np.linalg.norm(parameters.smooth(np.arange(300), readings)[0] - x) / 1.5
    )


def test_the_series_leaves_an_outage_to_the_model():
    x = field(400, 10, decay=0.97, noise=0.05)
    readings = np.where(draws("together", 1, range(400), 10) < 0.25, x, np.nan)
    readings[200:320, 0] = np.nan
    values, _ = fill_rounds(scheduled(x, "together").parameters, np.arange(400), readings)
    ours, straight = (np.linalg.norm((each - x)[200:320, 0]) for each in (values, lines(readings)))
    assert ours < straight / 2
