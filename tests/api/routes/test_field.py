"""The live field and the series, through a running service."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.api.network import refusal

IDS = [f"s{i}" for i in range(10)]


def weather(rounds, seed=0):
    """A smooth field of two patterns, and a third of its readings."""
    rng = np.random.default_rng(seed)
    patterns = np.zeros((rounds, 2))
    for t in range(1, rounds):
        patterns[t] = 0.95 * patterns[t - 1] + rng.normal(size=2) / 3
    truth = 15 + patterns @ rng.uniform(0.5, 1.5, (2, len(IDS))) + rng.normal(size=(rounds, len(IDS))) / 10
    return truth, np.where(rng.random(truth.shape) < 1 / 3, truth, np.nan)


def test_the_field_follows_each_round_of_an_open_batch_and_shows_a_fault_at_once(network):
    network.create(IDS)
    truth, sent = weather(560)
    network.send(sent[:500], 1 / 3)
    errors, deviations = [], []
    for round in range(500, 559):
        network.send(sent[round : round + 1], 1 / 3, round)
        field = network.get("/field")
        assert (field["round"], field["stale"], field["fallback"]) == (round, False, None)
        assert field["observed"] == np.isfinite(sent[round]).tolist()
        unseen = np.isnan(sent[round])
        errors += (field["value"] - truth[round])[unseen].tolist()
        deviations += np.array(field["sd"])[unseen].tolist()
    held = (pd.DataFrame(sent).ffill().to_numpy() - truth)[500:559][np.isnan(sent[500:559])]
    assert np.std(errors) < held.std() / 2
    assert 0.88 < np.mean(np.abs(errors) < 1.96 * np.array(deviations)) <= 0.995

    network.send(truth[559:] + 3 * (np.arange(len(IDS)) == 4), 1, 559)
    surprise = np.abs(network.get("/field")["surprise"])
    assert (surprise.argmax(), surprise[4] > 6, np.delete(surprise, 4).max() < 4) == (4, True, True)


def test_before_there_is_a_model_the_field_is_the_last_readings(network):
    network.create("abc", period_seconds=60, start_time="2026-01-01T00:00:00Z", grace_seconds=3600)
    assert network.get("/field")["round"] is None
    network.send([[1, 5, np.nan], [2, np.nan, np.nan], [1, np.nan, np.nan], [np.nan, 6, np.nan]], 0.5, 2)
    field = network.get("/field")
    assert (field["round"], field["time"], field["value"]) == (5, "2026-01-01T00:05:00Z", [1, 6, None])
    assert (field["sd"][0] > 1, field["sd"][1:]) == (True, [0, None])
    assert "nearest reading" in field["fallback"]


def test_one_fast_clock_does_not_take_the_field_with_it(network):
    network.create("abc")
    network.send(np.ones((5, 3)))
    network.post(readings=[{"sensor": "a", "round": 50_000, "value": 9}])
    assert network.get("/field")["round"] == 4


def test_the_series_reaches_back_a_thousand_rounds_and_beats_interpolation(network):
    network.create(IDS, batch_size=25)
    truth, sent = weather(1310)
    network.send(sent, 1 / 3)
    series = network.get("/series", wait=60)
    assert series["rounds"] == list(range(286, 1310))
    value, sd, unseen = np.array(series["value"]), np.array(series["sd"]), np.isnan(sent[286:])
    assert (np.array(series["observed"]) == ~unseen).all()
    assert (value[~unseen] == truth[286:][~unseen]).all()
    interpolated = pd.DataFrame(sent).interpolate().to_numpy()
    assert (value - truth[286:])[unseen].std() < 0.6 * (interpolated - truth)[286:][unseen].std()
    assert 0.88 < np.mean((np.abs(value - truth[286:]) < 1.96 * sd)[unseen]) < 0.99

    part = network.get("/series", sensors="s3,s1", **{"from": 700, "to": 709})
    assert (part["rounds"], part["sensors"], part["warnings"]) == (list(range(700, 710)), ["s3", "s1"], [])
    np.testing.assert_allclose(part["value"], value[414:424, [3, 1]], atol=0.01)
    assert "before 286" in network.get("/series", **{"from": 0, "to": 10})["warnings"][0]


def test_the_series_takes_times_and_gives_csv(network):
    network.create(["a", "=b"], period_seconds=10, start_time=1_750_000_000, grace_seconds=3600)
    network.send([[1, 2], [3, np.nan], [5, 6], [7, 8]])
    span = {"from": "1750000010", "to": "2025-06-15T17:07:00+02:00"}
    table = pd.read_csv(io.StringIO(network.request("GET", "/series", params=span | {"format": "csv"}).text))
    assert list(table.columns) == ["round", "time", "sensor", "value", "sd", "observed"]
    assert table[["round", "sensor", "observed"]].to_numpy().tolist() == [
        *([1, "a", True], [1, "'=b", False]),
        *([2, "a", True], [2, "'=b", True]),
    ]


@pytest.mark.parametrize(
    ("query", "field", "words"),
    [
        ({"from": "yesterday"}, "from", "whole number"),
        ({"from": 9, "to": 2}, "from", "swap"),
        ({"sensors": "z"}, "sensors", "unknown sensor"),
        ({"first": 1}, "first", "from, to"),
    ],
)
def test_a_bad_question_for_the_series_says_why(network, query, field, words):
    network.create()
    at, detail = refusal(network.request("GET", "/series", params=query))
    assert (at, words in detail) == (field, True), detail


def test_a_network_without_sensors_has_an_empty_field(network):
    network.create([], budget=None, policy="listen", auto_add=True)
    assert (network.get("/field")["value"], network.get("/series")["value"]) == ([], [])


def test_a_network_too_large_for_a_model_says_so_without_waiting(network):
    network.create([f"s{i}" for i in range(2049)], batch_size=10)
    network.send(np.ones((10, 2049)))
    matrix = network.get("/covariance", estimator="fitted", sensors="s0", wait=300)
    for reply in (matrix, network.get("/field", wait=300)):
        assert "limited to 2,048 sensors" in reply["fallback"]
