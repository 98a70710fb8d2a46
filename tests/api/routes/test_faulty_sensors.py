"""What real networks do wrong, through a running service: the right answer, the flag, and the repair."""

import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.api.network import refusal
from tests.support import wait_for


def flags(network):
    sensors = network.get("/sensors")["sensors"]
    assert all(
        sensor["flags"] == [f for f in sensor["flags"] if sensor["explanations"][f]] for sensor in sensors
    )
    return {sensor["id"]: sensor["explanations"] for sensor in sensors if sensor["flags"]}


def twins(rounds, seed=0):
    """Two thermometers in one room."""
    room = 21 + np.sin(np.arange(rounds) / 7) + np.random.default_rng(seed).normal(size=rounds) / 10
    return np.column_stack([room, room + 0.5])


def rows(sensor, values, **when):
    ((field, stamps),) = when.items()
    return [{"sensor": sensor, field: at, "value": v} for at, v in zip(stamps, values.tolist(), strict=True)]


def test_a_probe_that_overlaps_its_replacement_briefly_correlates_with_it(network):
    network.create()
    values = np.linspace(5, 25, 120).repeat(2).reshape(-1, 2)
    values[64:, 0] = values[:56, 1] = np.nan
    network.send(values)
    network.flush()
    assert network.matrix("correlation")[0, 1] == pytest.approx(1)


def test_a_glitch_is_flagged_and_does_not_take_the_budget(network):
    network.create(budget=1)
    values = twins(100)
    values[37, 0] = 85
    network.send(values)
    assert "85" in flags(network)["a"]["outlier"]
    assert network.get("/probabilities")["p"] == pytest.approx([0.5, 0.5], abs=0.05)
    assert "b" not in flags(network)


@pytest.mark.parametrize(
    "guard", [{"outliers": "reject"}, {"sensors": [{"id": "a", "valid": [-40, 60]}, "b"]}]
)
def test_a_glitch_can_be_kept_out(network, guard):
    network.create(**guard)
    values = twins(100)
    values[37, 0] = 85
    network.send(values)
    assert network.counters() == {"accepted": 200, "folded": 199, "invalid": 1}
    assert network.matrix()[0, 0] == pytest.approx(np.delete(values[:, 0], 37).var())
    assert network.matrix("correlation")[0, 1] == pytest.approx(1)
    assert "value 85" in network.get("/rejected")["invalid"][0]["entry"]


def test_a_reset_mends_every_estimator_and_leaves_the_other_sensors_as_they_are(network):
    network.create("abcd")
    values = np.random.default_rng(0).normal(size=(1000, 4)) + np.random.default_rng(1).normal(size=(1000, 1))
    values[150, 0] = 65535
    network.send(values[:500])
    before = network.matrix()
    network.patch(reset_sensors=["a"])
    assert (network.matrix()[1:, 1:] == before[1:, 1:]).all()
    network.send(values[500:], first_round=500)
    assert flags(network) == {}
    for estimator in ("normalized", "unbiased", "fitted"):
        assert_allclose(network.matrix(estimator=estimator, wait=60), np.cov(values[200:].T), atol=0.35)


def test_a_change_of_unit_is_flagged(network):
    network.create("abc")
    values = np.column_stack([twins(400), twins(400, seed=1)[:, 0]])
    values[250:, 1] = values[250:, 1] * 1.8 + 32
    network.send(values)
    assert {sensor: list(raised) for sensor, raised in flags(network).items()} == {"b": ["shifted"]}


def test_a_direction_that_wraps_gets_advice(network):
    network.create()
    north = np.random.default_rng(0).normal(0, 25, 200)
    network.send(np.column_stack([north % 360, north + 90]))
    assert "sine and cosine" in flags(network)["a"]["wraps"]


@pytest.mark.parametrize("round_to", ["start", "nearest"])
def test_jitter_is_absorbed_or_named(network, round_to):
    network.create(period_seconds=30, round_to=round_to, grace_seconds=3600)
    values, rng = twins(80), np.random.default_rng(0)
    for i, sensor in enumerate("ab"):
        times = 1_750_000_020 + 30 * np.arange(80) + rng.uniform(-2, 2, 80)
        network.post(readings=rows(sensor, values[:, i], time=times.tolist()))
    network.flush()
    if round_to == "nearest":
        assert (network.counters(), flags(network)) == ({"accepted": 160, "folded": 160}, {})
        assert network.matrix("correlation")[0, 1] == pytest.approx(1)
    else:
        assert list(flags(network)["a"]) == ["clock"]
        assert "`round_to` to `nearest`" in flags(network)["a"]["clock"]


def test_a_counter_that_starts_again_is_named_and_not_taken_for_silence(network):
    network.create()
    values = twins(60)
    network.send(values)
    network.flush()
    network.post(
        readings=rows("a", values[:30, 0], round=range(30)) + rows("b", values[:30, 1], round=range(60, 90))
    )
    network.flush()
    assert {sensor: list(raised) for sensor, raised in flags(network).items()} == {"a": ["clock"]}
    assert "started again" in flags(network)["a"]["clock"]


@pytest.mark.parametrize("flush_at_once", [False, True])
@pytest.mark.parametrize("ahead", [7200, 3 * 10**8])
def test_a_clock_in_the_future_strands_nobody(network, ahead, flush_at_once):
    network.create(period_seconds=1, grace_seconds=3600)
    now, values = int(time.time()), twins(40)
    network.post(readings=[{"sensor": "a", "time": now + ahead, "value": 21}])
    if flush_at_once:
        network.flush()
    for part in slice(20), slice(20, 40):
        times = range(now - 40, now)[part]
        network.post(readings=rows("a", values[part, 0], time=times) + rows("b", values[part, 1], time=times))
        counters = network.flush()["counters"]
    assert (counters["folded"], counters["late"], counters["pending"]) == (80 + flush_at_once, 0, 0)
    assert {sensor: list(raised) for sensor, raised in flags(network).items()} == {"a": ["clock"]}
    assert network.get("/covariance", estimator="fitted", wait=60)["stale"] is False


def test_readings_that_an_outage_held_up_are_folded_into_every_estimator_without_a_flush(network):
    network.create("abc", batch_size=20)
    values = np.column_stack([twins(200), twins(200, seed=1)[:, 0]])
    sent = values.copy()
    sent[90:150, 2] = np.nan
    network.send(sent)
    network.matrix(estimator="fitted", wait=60)
    network.post(readings=rows("c", values[90:150, 2], round=range(90, 150)))
    wait_for(lambda: network.counters() == {"accepted": 600, "folded": 600})
    for estimator in ("normalized", "unbiased", "fitted"):
        assert_allclose(network.matrix(estimator=estimator, wait=60), np.cov(values.T, bias=True), rtol=1e-6)
    assert flags(network) == {}


def test_spreads_are_compared_within_each_unit(network):
    units = {"a": "°C", "b": "°C", "c": "Pa", "d": "Pa"}
    network.create([{"id": id, "unit": unit} for id, unit in units.items()], budget=1.2)
    network.send(np.sin(np.arange(100))[:, None] * [1, 2, 300, 300])
    assert network.get("/probabilities", after=0, wait=60)["p"] == pytest.approx([0.2, 0.4, 0.3, 0.3])


def test_every_setting_that_can_change_does_and_null_restores_a_default(network):
    created = network.create()["settings"]
    network.send(twins(100))
    changes = {"half_life": 50, "grace_seconds": 9, "silence_seconds": 70, "late_rounds": 30, "min_p": 0.2}
    changes |= {"policy": "uniform", "sampling": "together", "estimator": "unbiased", "outliers": "reject"}
    changes |= {"batch_size": 25, "round_to": "nearest", "auto_add": True}
    changed = network.patch(**changes, update_sensors=[{"id": "a", "unit": "K", "valid": [0, 400]}])
    assert {name: changed["settings"][name] for name in changes} == changes
    assert (changed["settings"]["sensors"][0]["valid"], changed["rounds"]) == ([0, 400], 100)
    restored = network.patch(
        **dict.fromkeys(changes), update_sensors=[{"id": "a", "unit": None, "valid": None}]
    )
    assert restored["settings"] == created
    network.expect(200, "PUT", json={"sensors": ["a", "b"], "budget": 2})


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"mean": "zero"}, "mean", "cannot change"),
        ({"reset_sensors": ["z"]}, "reset_sensors", "no sensor 'z'"),
        ({"update_sensors": [{"id": "a", "valid": [5, 1]}]}, "valid", "lower limit first"),
        ({"update_sensors": [{"id": "a", "hold_seconds": 5}]}, "sensors", "period_seconds"),
        ({"late_rounds": 10**9}, "late_rounds", "at most"),
        ({"half_life": 0}, "half_life", "1"),
    ],
)
def test_a_change_that_cannot_be_made_says_why(network, change, field, words):
    network.create()
    at, detail = refusal(network.request("PATCH", json=change))
    assert (at, words in detail) == (field, True), detail
