"""Late readings, and sensors that report on change."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from covnet.network.commands import CatchUp, Flush
from tests.network.stream import Stream, packed

START = 1_700_000_000


def sampled(rng, rounds, p=0.6):
    values = rng.normal(size=(rounds, 3)) @ rng.normal(size=(3, 3)) + np.arange(rounds)[:, None] / 10
    round, sensor = np.nonzero(rng.random(values.shape) < p)
    return sensor, round, values[round, sensor]


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([{}, {"half_life": 15}, {"mean": "zero"}]))
def test_any_order_within_the_horizon_with_repeats_and_restarts_gives_the_same_estimate(seed, options):
    rng = np.random.default_rng(seed)
    sensor, round, value = sampled(rng, 60)
    on_time, shuffled = Stream("abc", **options), Stream("abc", **options)
    on_time.add(packed(sensor, round, value, 0.6, progress=59))
    order = rng.permutation(np.append(np.arange(len(round)), rng.integers(len(round), size=20)))
    for part in np.split(order, np.sort(rng.integers(1, len(order), 15))):
        progress = int(rng.integers(6)) * 10 + 9 if rng.random() < 0.5 else None
        shuffled.add(packed(sensor[part], round[part], value[part], 0.6, progress=progress))
        if rng.random() < 0.3:
            shuffled.restart()
        if rng.random() < 0.3:
            shuffled.obey(CatchUp())
    shuffled.declare(59)
    shuffled.obey(Flush())
    assert shuffled.counters == {"accepted": len(order), "folded": len(round), "duplicate": 20}
    assert shuffled.status.rounds == on_time.status.rounds
    for estimator in ("normalized", "unbiased"):
        assert_allclose(shuffled.covariance(estimator), on_time.covariance(estimator), rtol=1e-7, atol=1e-9)


def test_the_horizon_is_exact():
    stream = Stream(late_rounds=25)
    stream.add(packed(0, np.arange(100), np.sin(np.arange(100)), 1, progress=99))
    stream.add(packed(1, [74, 75], 1.0, 1))
    stream.obey(CatchUp())
    assert stream.counters == {"accepted": 102, "folded": 101, "late": 1}
    assert stream.status.oldest_round == 75
    assert "late" in stream.flags["b"]


def test_a_late_reading_joins_its_batch_after_the_sensors_and_the_batch_size_have_changed():
    stream = Stream()
    stream.add(packed(0, np.arange(20), np.arange(20.0), 1, progress=19))
    stream.change(add_sensors=["c"], batch_size=7)
    stream.add(packed(2, np.arange(20), -np.arange(20.0), 1))
    stream.obey(Flush())
    assert stream.covariance()[0, 2] == pytest.approx(-np.arange(20).var())
    assert stream.status.rounds == 20


def holding(seconds):
    sensors = [{"id": "heater", "hold_seconds": seconds}, "room"]
    return Stream(sensors, policy="listen", period_seconds=1, start_time=START)


def test_a_value_stands_until_the_next_or_until_its_time_is_over():
    stream = holding(25)
    stream.add(packed(0, [2, 2, 8], [0.0, 5.0, 1.0]), packed(1, 59, 20.0, progress=59))
    expected = np.array([5.0] * 6 + [1.0] * 25)  # within a round, the last change is the one that lasts
    assert stream.covariance()[0, 0] == pytest.approx(expected.var())
    assert stream.counters == {"accepted": 4, "folded": 3, "duplicate": 1}
    assert stream.status.rounds == 50


def test_a_late_change_stands_for_the_rounds_after_it_too():
    on_time, late = holding(1000), holding(1000)
    room = packed(1, np.arange(40), np.cos(np.arange(40)))
    on_time.add(room, packed(0, [0, 13, 31], [1.0, 7.0, 2.0], progress=39))
    late.add(room, packed(0, [0, 31], [1.0, 2.0], progress=39), packed(0, 13, 7.0))
    late.restart()
    late.obey(CatchUp())
    assert_allclose(late.covariance(), on_time.covariance())
    assert late.flags == on_time.flags == {}


def test_a_late_glitch_that_is_rejected_leaves_the_held_value_standing():
    stream = holding(60)
    stream.change(outliers="reject")
    rounds = np.arange(0, 100, 2)
    stream.add(packed(0, rounds, 20 + np.sin(rounds), progress=99))
    before = stream.covariance()
    stream.report("heater", 95, -127)
    stream.obey(CatchUp())
    assert stream.counters == {"accepted": 51, "folded": 50, "invalid": 1}
    assert_allclose(stream.covariance(), before)


def test_a_retry_does_not_undo_a_reset():
    stream = Stream()
    glitch = packed(0, np.arange(25), np.where(np.arange(25) % 11 == 0, 65535, 1.0), 1, progress=24)
    stream.add(glitch)
    stream.change(reset_sensors=["a"])
    stream.add(glitch, packed(0, [25, 26], [1.0, 3.0], 1))
    stream.obey(Flush())
    assert stream.covariance()[0, 0] == pytest.approx(1)


def test_several_readings_a_round_are_no_restart_when_listening():
    stream = Stream(policy="listen")
    values = np.random.default_rng(0).normal(size=200)
    stream.add(packed(1, np.arange(100), values[:100], progress=99))
    for first in (0, 1, 100, 101):
        part = np.arange(first, first + 99, 2)
        stream.add(packed(0, part // 2, values[part]))
        stream.obey(CatchUp())
    assert (stream.counters, stream.flags) == ({"accepted": 300, "folded": 200, "duplicate": 100}, {})


def test_of_late_changes_in_one_round_the_last_stands():
    stream = holding(1000)
    stream.add(packed(0, 0, 0.0, progress=19), packed(0, [10, 10], [9.0, 2.0]))
    stream.obey(CatchUp())
    assert stream.covariance()[0, 0] == pytest.approx(1)


def test_the_value_of_a_retired_sensor_no_longer_stands():
    stream = holding(1000)
    stream.add(packed(0, [0, 5], [0.0, 2.0], progress=9))
    stream.change(budget=1, update_sensors=[{"id": "heater", "retired": True}])
    stream.add(packed(1, np.arange(10, 50), np.arange(40.0), progress=49))
    assert stream.covariance()[0, 0] == pytest.approx(1)
