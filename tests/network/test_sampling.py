"""The ways of sampling, and networks that only listen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from covnet.estimation.sampling import draws
from covnet.network.commands import Flush
from tests.network.stream import Stream, packed


def play(stream, due, values, first=0):
    round, sensor = np.nonzero(due)
    stream.add(packed(sensor, first + round, values[due], 0.25, progress=first + len(due) - 1))


@pytest.mark.parametrize("sampling", ["together", "staggered"])
def test_a_node_that_ignores_the_schedule_is_flagged_and_biases_nothing(sampling):
    stream = Stream("abc", sampling=sampling, seed=5, batch_size=100, mean="zero")
    rng = np.random.default_rng(0)
    due = draws(sampling, 5, range(8000), 3) < 0.25
    due[:, 2] = rng.random(8000) < 0.25
    play(stream, due, rng.choice([-1.0, 1.0], (8000, 1)).repeat(3, axis=1))
    assert {sensor: list(flags) for sensor, flags in stream.flags.items()} == {"c": ["off_schedule"]}
    standard_error = np.sqrt(15 / 8000)
    assert_allclose(stream.covariance("unbiased")[2], 1, atol=4 * standard_error)


def test_a_change_of_the_way_flags_no_node_that_follows_it():
    stream, values = Stream("abc", seed=5, batch_size=100), np.random.default_rng(0).normal(size=(100, 3))
    play(stream, draws("independent", 5, range(100), 3) < 0.25, values)
    stream.change(sampling="together")
    for first, way in (100, "independent"), (200, "together"):
        play(stream, draws(way, 5, range(first, first + 100), 3) < 0.25, values, first)
        assert stream.flags == {}


def test_a_listening_network_starts_empty_takes_any_rate_and_can_turn_active():
    stream = Stream([], policy="listen", auto_add=True, budget=None)
    stream.add(packed(0, 0, 1.0, progress=9))
    stream.obey(Flush())
    stream.restart()
    stream.change(add_sensors=["fast", "slow"])
    values = np.random.default_rng(0).normal(size=600)
    stream.add(packed(0, 10 + np.arange(600) // 2, values), packed(1, np.arange(10, 310, 30), values[:10]))
    stream.declare(309)
    assert (stream.state.plan.tolist(), stream.flags) == ([1, 1], {})
    stream.change(policy="active", budget=0.5)
    assert (stream.state.plan.sum(), stream.status.rounds) == (pytest.approx(0.5), 300)
    assert stream.state.settings.rounding == "nearest"
