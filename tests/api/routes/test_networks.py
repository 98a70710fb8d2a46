import re

import numpy as np
import pytest

from tests.api.network import Network, refusal


def test_creating_again_is_harmless_unless_the_settings_differ(network):
    settings = network.create(budget=1)["settings"]
    network.expect(200, "PUT", json={"sensors": ["a", {"id": "b"}], "budget": 1.0, "batch_size": 100})
    network.expect(200, "PUT", json=settings)
    assert refusal(network.request("PUT", json={"sensors": ["a", "b"], "budget": 2}), 409)[0] == "budget"


def test_a_default_may_be_written_out(network):
    network.create("abc", budget=1.5)
    network.expect(200, "PUT", json={"sensors": list("abc"), "budget": 1.5, "min_p": 0.05})


@pytest.mark.parametrize(
    ("settings", "field", "fix"),
    [
        ({"budget": 3}, "budget", "to 2"),
        ({"budget": 0.5, "min_p": 0.4}, "budget", "from 0.8"),
        ({"budget": 0}, "budget", "greater than 0"),
        ({"budget": "1"}, "budget", "number"),
        ({"sensors": ["a", "a"]}, "sensors", "'a' is repeated"),
        ({"sensors": []}, "sensors", "at least 1"),
        ({"sensors": ["a", 7]}, "sensors[1]", "as a string"),
        ({"sensors": ["a", "x" * 129]}, "sensors[1].id", "128"),
        ({"sensors": [str(i) for i in range(4097)]}, "sensors", "4096"),
        ({"sensors": [{"id": "a", "min_p": 0.9, "max_p": 0.5}]}, "sensors[0].min_p", "lower it"),
        ({"batch_size": 10**7}, "batch_size", "at most 2048000"),
        ({"batchsize": 5}, "batchsize", "spelling"),
        ({"estimator": "best"}, "estimator", "'unbiased' or 'fitted'"),
        ({"start_time": "2026-01-01T00:00:00Z"}, "start_time", "period_seconds"),
    ],
)
def test_bad_settings_name_the_field_and_the_fix(network, settings, field, fix):
    named, detail = refusal(network.request("PUT", json={"sensors": ["a", "b"], "budget": 1} | settings))
    assert named == field
    assert fix in detail
    assert network.request("GET").status_code == 404


@pytest.mark.parametrize("name", ["a}:b", "@service", ".hidden", "a%0A", "x" * 65])
def test_a_name_that_could_reach_other_keys_is_refused(http, name):
    assert refusal(http.put(f"/v1/networks/{name}", json={"sensors": ["a"], "budget": 1}))[0] == "name"


def test_an_unknown_network_or_route_is_a_problem_document(network):
    for route in ("", "/covariance", "/probabilities", "/events", "/history", "/field", "/tokens"):
        assert "create it with PUT" in refusal(network.request("GET", route), 404)[1]
    assert "/docs" in refusal(network.request("GET", "/variance"), 404)[1]


def test_networks_run_side_by_side(network, http):
    other = Network(http, network.name + "-2")
    for one, value in ((network, 1.0), (other, 5.0)):
        one.create("a")
        one.send([[0.0], [2 * value]])
    for one, variance in ((network, 1.0), (other, 25.0)):
        one.flush()
        assert one.matrix().tolist() == [[variance]]
    listed = {summary["name"]: summary for summary in http.get("/v1/networks/").json()["networks"]}
    assert listed[network.name]["rounds"] == listed[other.name]["rounds"] == 2
    other.request("DELETE")


def test_deleting_removes_every_key_and_the_name_starts_afresh(network, redis):
    network.create()
    network.send(np.eye(2))
    network.flush()
    network.send(np.eye(2))
    network.get("/field")
    network.expect(201, "POST", "/tokens", json={"role": "node"})
    assert network.request("DELETE").status_code == 204
    assert redis.keys(f"*{network.name}*") == []
    network.create("xyz")
    network.send(np.ones((1, 3)))
    assert network.flush()["counters"]["accepted"] == 3
    assert network.get("/covariance")["sensors"] == ["x", "y", "z"]


def test_a_new_budget_gives_a_new_plan_at_once(network):
    network.create(budget=1)
    assert network.patch(budget=0.5)["plan_version"] == 1
    assert network.get("/probabilities")["p"] == pytest.approx([0.25, 0.25])
    assert "to 2" in refusal(network.request("PATCH", json={"budget": 5}))[1]


def test_a_sensor_added_late_uses_its_own_rounds_only(network):
    values = np.random.default_rng(0).normal(size=(80, 3)).cumsum(axis=1)
    network.create(batch_size=10)
    network.send(values[:50, :2])
    before = network.matrix()
    network.patch(add_sensors=["c"], budget=3)
    grown = network.matrix()
    np.testing.assert_array_equal(grown[:2, :2], before)
    assert np.isnan([grown[2], grown[:, 2]]).all()
    network.send(values[50:], first_round=50)
    after = network.matrix()
    np.testing.assert_allclose(after[:2, :2], np.cov(values[:, :2].T, bias=True))
    assert after[2, 2] == pytest.approx(values[50:, 2].var())
    np.testing.assert_array_equal(after, after.T)
    assert network.matrix(estimator="fitted", wait=60).shape == (3, 3)


def test_a_retired_sensor_keeps_its_history_and_can_return(network):
    network.create("abc", budget=1.5, policy="uniform")
    network.send(np.eye(3))
    network.flush()
    before = network.matrix()
    network.patch(retire_sensors=["b"])
    assert network.get("/probabilities")["p"] == pytest.approx([0.75, 0, 0.75])
    np.testing.assert_array_equal(network.matrix(), before)
    reply = network.request("POST", "/observations", json={"rounds": [{"round": 5, "values": [1, 1, 1]}]})
    assert refusal(reply)[0] == "rounds[0].values[1]"
    network.patch(add_sensors=["b"])
    assert network.get("/probabilities")["p"] == pytest.approx([0.5] * 3)


def test_costs_pins_and_bounds_shape_the_plan(network):
    sensors = [{"id": "a", "p": 0.2}, {"id": "b", "cost": 4, "max_p": 0.3}, {"id": "c", "min_p": 0.5}, "d"]
    network.create(sensors, budget=2.2)
    network.send(np.random.default_rng(0).normal(size=(100, 4)) * [1, 100, 1, 10])
    p = network.get("/probabilities", after=0, wait=60)["p"]
    assert p == pytest.approx([0.2, 0.3, 0.5, 0.3])


@pytest.mark.parametrize("policy", ["uniform", "fixed"])
def test_other_policies_ignore_the_variances(network, policy):
    network.create(budget=1, policy=policy, batch_size=2)
    network.send([[0, 0], [1, 100]])
    assert network.get("/probabilities", after=0, wait=60)["p"] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    "sensors",
    [
        ["a", "b"],
        [{"id": "a", "p": 0.7}, "b", {"id": "c", "cost": 1 / 3, "max_p": 0.01}, {"id": "d", "retired": True}],
        [{"id": "a", "min_p": 1 / 3, "cost": 7}, {"id": "b", "max_p": 2 / 3}],
    ],
)
def test_a_refused_budget_gives_the_exact_range(network, sensors):
    def put(budget):
        reply = network.request("PUT", json={"sensors": sensors, "budget": budget})
        network.request("DELETE")
        return reply

    least, most = map(float, re.findall(r"(\S+) \(every sensor", refusal(put(100))[1]))
    budgets = least * 0.999, least, most, most * 1.001
    assert [put(budget).status_code for budget in budgets] == [422, 201, 201, 422]


def test_pinned_sensors_name_their_only_budget(network):
    sensors = [{"id": "a", "p": 0.3}, {"id": "b", "p": 0.4}]
    assert "only 0.7;" in refusal(network.request("PUT", json={"sensors": sensors, "budget": 1}))[1]


def test_a_setting_that_cannot_change_says_so(network):
    network.create()
    again = network.request("PUT", json={"sensors": ["a", "b"], "budget": 2, "period_seconds": 5})
    assert "period_seconds null; that cannot change" in refusal(again, 409)[1]
    assert "create a new network" in refusal(network.request("PATCH", json={"period_seconds": 5}))[1]
    assert "`add_sensors`" in refusal(network.request("PATCH", json={"sensors": ["c"]}))[1]


@pytest.mark.parametrize(
    ("method", "route", "parameter", "fix"),
    [
        ("DELETE", "", "sensor", "leave it out"),
        ("POST", "/flush", "round", "leave it out"),
        ("POST", "/observations", "progress", "leave it out"),
        ("GET", "/probabilities", "since", "after, wait"),
        ("GET", "/accuracy", "sensors", "entries, target"),
        ("GET", "/covariance", "estimater", "estimator, psd"),
    ],
)
def test_an_unknown_parameter_is_refused_and_not_ignored(network, method, route, parameter, fix):
    network.create()
    named, detail = refusal(network.request(method, route, params={parameter: "1"}))
    assert named == parameter
    assert fix in detail
    network.get()


@pytest.mark.parametrize("probe", ["/healthz", "/readyz"])
def test_probes_answer_head(http, probe):
    assert http.head(probe).status_code == 200
