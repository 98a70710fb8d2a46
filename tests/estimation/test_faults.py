"""Angles that wrap are told from ordinary sensors, and a timer's period is found through its jitter."""

import numpy as np
import pytest

from covnet.estimation.faults import find_period, find_phase, wrap_periods

SENSORS = 500


def drifting(rng, rounds=160, memory=0.9):
    """Standard normal series with the given correlation from one round to the next."""
    series = rng.normal(size=(rounds, SENSORS))
    for t in range(1, rounds):
        series[t] = memory * series[t - 1] + np.sqrt(1 - memory**2) * series[t]
    return series


def a_quarter_of(values, rng):
    return np.where(rng.random(values.shape) < 0.25, values, np.nan)


@pytest.mark.parametrize(("start", "period"), [(0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)])
@pytest.mark.parametrize("points", [16, 3600])
def test_a_direction_near_the_seam_is_found_from_a_few_dozen_readings(start, period, points):
    rng = np.random.default_rng(0)
    turns = np.rint(0.1 * drifting(rng) * points) % points / points
    found = wrap_periods(a_quarter_of(start + period * turns, rng))
    assert np.mean(found == period) > 0.85
    assert np.isnan(found[found != period]).all()


ORDINARY = {
    "a direction far from the seam": lambda z, rng: 180 + 30 * z,
    "standard normal": lambda z, rng: z,
    "normal that fills ±π": lambda z, rng: 1.5 * rng.normal(size=z.shape),
    "wind speed": lambda z, rng: np.abs(2.5 * z).round(1),
    "daylight": lambda z, rng: np.maximum(170 * z, 0).round(),
    "a switched load": lambda z, rng: np.where(z > 0, rng.normal(335, 5, z.shape), rng.random(z.shape)),
    "rain": lambda z, rng: rng.uniform(0, 6.2, z.shape).round(1) * (rng.random(z.shape) < 0.1),
    "a switch": lambda z, rng: 355.0 * (z > 0),
    "a level with dropouts to 0": lambda z, rng: (345 + 5 * z) * (rng.random(z.shape) > 0.1),
    "uniform noise": lambda z, rng: rng.uniform(0, 350, z.shape),
}


@pytest.mark.parametrize("make", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_sensors_whose_range_fits_a_circle_seldom_raise_an_alarm(make):
    rng = np.random.default_rng(1)
    values = make(drifting(rng), rng)
    for readings in (values, a_quarter_of(values, rng)):
        assert np.mean(~np.isnan(wrap_periods(readings))) <= 0.01


def test_a_long_column_that_goes_all_round_the_circle_wraps():
    heading = np.random.default_rng(2).normal(0, 40, (5000, 1)).cumsum(axis=0).round() % 360
    assert wrap_periods(heading).tolist() == [360]


@pytest.mark.parametrize("readings", [np.empty((0, 2)), np.full((20, 2), np.nan), [[1, 359], [359, 1]]])
def test_too_few_readings_show_no_wrap(readings):
    assert np.isnan(wrap_periods(readings)).tolist() == [True, True]


@pytest.mark.parametrize("period", [0.25, 10, 31, 900, 86400])
@pytest.mark.parametrize("kept", [1, 0.7, 0.3])
def test_the_period_is_exact_despite_jitter_and_gaps(period, kept):
    rng = np.random.default_rng(3)
    times = 1.7e9 + period * (np.arange(300) + rng.uniform(-0.1, 0.1, 300))
    assert find_period(rng.permutation(times[rng.random(300) < kept])) == period


def test_each_sensor_may_have_its_own_phase():
    sensors = np.arange(200) % 5
    times = np.arange(200) // 5 * 60 + np.array([0, 7, 19, 33, 52])[sensors]
    assert find_period(times, sensors) == 60


def test_a_timer_that_runs_slow_is_not_rounded():
    assert find_period(np.arange(5000) * 10.02) == pytest.approx(10.02, rel=1e-9)


def test_random_times_have_no_period():
    rng = np.random.default_rng(4)
    assert [find_period(rng.uniform(0, 1e4, 100)) for _ in range(100)] == [None] * 100
    assert find_period([]) is find_period([5, 5]) is None


@pytest.mark.parametrize("phase", [-4, 0, 3])
def test_the_phase_and_scatter_are_those_of_the_timer(phase):
    times = 1.7e9 + 10 * np.arange(900) + np.random.default_rng(5).normal(phase, 0.6, 900)
    assert find_phase(times, 10) == pytest.approx((phase, 0.6), abs=4 * 0.6 / 30)
