import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families


@pytest.fixture
def field(network):
    """Twelve sensors that follow one slow signal, sampled at half the rounds."""
    rng = np.random.default_rng(0)
    values = np.sin(np.arange(1000) / 20)[:, None] * rng.uniform(1, 3, 12) + rng.normal(0, 0.1, (1000, 12))
    network.create("abcdefghijkl", budget=6)
    network.play(values, 100, rng)
    return values


def test_false_rates_and_stuck_or_dead_sensors_are_flagged(network):
    rng = np.random.default_rng(0)
    network.create(["honest", "chatty", "lossy", "stuck", "dead"], budget=0.5, policy="fixed")
    values = rng.normal(size=(3000, 5))
    values[:, 3] = 7.0
    sent = rng.random(values.shape) < [0.1, 1, 0.05, 0.1, 0]
    network.send(np.where(sent, values, np.nan), p=0.1)
    sensors = network.get("/sensors")["sensors"]
    assert [sensor["flags"] for sensor in sensors] == [
        [],
        ["over_reporting"],
        ["lossy"],
        ["stuck"],
        ["silent"],
    ]
    assert [sensor["received"] for sensor in sensors] == sent.sum(axis=0).tolist()
    assert [sensor["expected"] for sensor in sensors] == pytest.approx([300] * 5)


@pytest.mark.usefixtures("field")
def test_the_history_shows_the_error_falling(network):
    history = network.get("/history")["history"]
    assert [batch["rounds"] for batch in history] == list(range(100, 1001, 100))
    assert sum(batch["readings"] for batch in history) == network.counters()["folded"]
    assert history[-1]["relative_error"] < history[0]["relative_error"] / 2
    assert history[-1]["relative_error"] == pytest.approx(
        network.get("/accuracy")["relative_error"], rel=1e-4
    )


def test_accuracy_gives_error_bars_and_advice(network, field):
    reply = network.get("/accuracy", entries=True)
    errors = network.matrix() - np.cov(field.T, bias=True)
    assert (np.abs(errors) < 4 * np.array(reply["standard_error"])).all()
    assert reply["bound"] > np.linalg.norm(errors, 2)
    advice = network.get("/accuracy", target=reply["relative_error"] / 2)
    assert advice["rounds_needed"] == pytest.approx(4000, rel=0.25)
    assert 6 < advice["budget_needed"] < 12


def test_fitted_beats_the_running_estimate_and_fills_in_the_field(network, field):
    truth, reply = np.cov(field.T, bias=True), network.get("/covariance", estimator="fitted", wait=120)
    assert (reply["fallback"], reply["fit"]["last_round"], reply["fit"]["skipped_rounds"]) == (None, 999, 0)
    assert np.linalg.norm(reply["covariance"] - truth) < np.linalg.norm(network.matrix() - truth) / 2
    last = network.get("/field")
    observed = np.array(last["observed"])
    assert last["round"] == 999
    assert 0 < observed.sum() < 12
    assert (np.abs(last["value"] - field[-1]) <= 4 * np.array(last["sd"]) + 1e-12).all()
    assert [surprise is not None for surprise in last["surprise"]] == observed.tolist()


def test_metrics_count_readings_by_outcome(network, http):
    network.create(batch_size=2, late_rounds=0)
    network.send(np.eye(2))
    network.send(np.eye(2)[:1])
    network.counters()
    samples = [
        sample
        for family in text_string_to_metric_families(http.get("/metrics").text)
        for sample in family.samples
    ]
    own = {
        (s.name, s.labels.get("outcome")): s.value for s in samples if s.labels.get("network") == network.name
    }
    assert (own["covnet_readings_total", "folded"], own["covnet_readings_total", "late"]) == (4, 2)
    assert own["covnet_backlog_entries", None] == own["covnet_backlog_readings", None] == 0
    assert own["covnet_plan_age_seconds", None] < 120
    assert next(sample.value for sample in samples if sample.name == "covnet_fold_seconds_count") > 0


def test_starting_in_the_middle_of_a_batch_is_no_loss(network):
    network.create()
    network.send(np.random.default_rng(0).normal(size=(50, 2)), first_round=1050)
    assert [sensor["flags"] for sensor in network.get("/sensors")["sensors"]] == [[], []]


def test_a_fit_that_trails_the_stream_says_so(network):
    network.create()
    values = np.random.default_rng(0).normal(size=(100, 2))
    for batch in range(5):
        network.send(values, first_round=100 * batch)
        reply = network.get("/field", wait=0 if batch else 60)
        assert reply["stale"] or reply["round"] == 100 * batch + 99
    assert not network.get("/field", wait=60)["stale"]
