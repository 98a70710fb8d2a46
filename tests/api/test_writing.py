"""Sensors that join a network by sending a reading."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.api.network import refusal

CSV = {"content-type": "text/csv"}


def rows(*sensors, round=0):
    return [{"sensor": sensor, "round": round, "value": 1} for sensor in sensors]


def ids(network):
    return [sensor["id"] for sensor in network.get()["settings"]["sensors"]]


@pytest.mark.parametrize(
    "options",
    [
        {"json": {"readings": {"sensor": list("baba"), "round": [0, 0, 1, 1], "value": [0, 0, 2, 4]}}},
        {"content": "sensor,round,value\nb,0,0\na,0,0\nb,1,2\na,1,4", "headers": CSV},
        {"content": "round, b, a\n0,0,0\n1,2,4", "headers": CSV},
    ],
    ids=["JSON", "CSV", "wide CSV"],
)
@pytest.mark.parametrize(
    "settings", [{"policy": "listen"}, {"sensors": ["b"], "budget": 1}], ids=["listen", "active"]
)
def test_an_unknown_sensor_joins(network, settings, options):
    network.expect(201, "PUT", json={"auto_add": True} | settings)
    assert network.expect(202, "POST", "/observations", **options)["accepted"] == 4
    network.flush()
    assert ids(network) == ["b", "a"]
    np.testing.assert_allclose(network.matrix(), [[1, 2], [2, 4]])


def test_a_refused_request_adds_no_sensor(network):
    network.expect(201, "PUT", json={"auto_add": True, "policy": "listen"})
    for readings in (rows("a") + rows("b", round=0.5), rows("a", ""), rows("a", "x" * 129)):
        refusal(network.request("POST", "/observations", json={"readings": readings}))
    refusal(network.request("POST", "/observations", json={"rounds": [{"round": 0, "values": []}]}))
    for table in ("round,time,a\n0,1800000000,1", "sensor,round,reading\n7,0,1"):
        refusal(network.request("POST", "/observations", content=table, headers=CSV))
    assert ids(network) == []


def test_senders_that_join_at_once_each_get_their_own_place(network):
    network.expect(201, "PUT", json={"auto_add": True, "policy": "listen"})

    def send(i):
        network.post(readings=[{"sensor": f"s{i % 30}", "round": i // 30, "value": i % 30}])

    with ThreadPoolExecutor(20) as pool:
        list(pool.map(send, range(60)))
    assert network.flush()["counters"]["folded"] == 60
    reply = network.get("/covariance")
    assert dict(zip(reply["sensors"], reply["mean"], strict=True)) == {f"s{i}": i for i in range(30)}


def test_a_flood_of_new_ids_stops_at_the_limit_and_the_known_sensors_go_on(network):
    network.expect(201, "PUT", json={"auto_add": True, "policy": "listen", "batch_size": 409_600})
    receipt = network.post(readings=rows("known", *(f"flood-{i}" for i in range(5000))))
    assert (receipt["accepted"], receipt["left_out"]) == (10, 4991)
    assert "'flood-9' cannot join: the network is at its limit of 10 sensors" in receipt["warnings"][0]
    assert network.post(readings=rows("another", "known", round=1))["accepted"] == 1
    assert (
        "limit of 10" in refusal(network.request("POST", "/observations", json={"readings": rows("more")}))[1]
    )
    assert "limit of 10" in network.get("/rejected")["invalid"][0]["reason"]
    assert (len(ids(network)), network.counters()["accepted"]) == (10, 11)


def test_a_listening_network_ignores_a_retired_sensor_and_does_not_add_it_again(network):
    network.expect(201, "PUT", json={"auto_add": True, "policy": "listen", "sensors": ["a", "battery"]})
    network.patch(retire_sensors=["battery"])
    receipt = network.post(readings=rows("a", "battery"))
    assert (receipt["accepted"], receipt["left_out"], "warnings" in receipt) == (1, 1, False)


def test_every_route_answers_before_the_first_sensor_has_joined(network):
    network.expect(201, "PUT", json={"auto_add": True, "policy": "listen", "period_seconds": 60})
    network.flush()
    for estimator in ("normalized", "fitted"):
        for kind in ("covariance", "correlation", "precision"):
            assert network.get(f"/{kind}", estimator=estimator, psd=True)[kind] == []
            assert network.request("GET", f"/{kind}?format=csv").text == "sensor\r\n"
        accuracy = network.get("/accuracy", estimator=estimator, entries=True, target=0.1, budget=1)
        assert (accuracy["standard_error"], accuracy["error_at_budget"]) == ([], None)
    for route in ("/probabilities", "/field", "/sensors"):
        assert network.get(route)["sensors"] == []
    assert network.http.get("/metrics").status_code == 200


def test_a_networks_hold_covers_the_sensors_that_join_and_must_end_before_a_plan(network):
    settings = {"auto_add": True, "policy": "listen", "hold_seconds": 600}
    assert "period_seconds" in refusal(network.request("PUT", json=settings))[1]
    network.expect(201, "PUT", json=settings | {"period_seconds": 60, "grace_seconds": 3600})
    changes = [("a", 0, 1), ("b", 0, 2), ("a", 2, 5), ("b", 3, 4)]
    network.post(readings=[{"sensor": s, "round": r, "value": v} for s, r, v in changes])
    network.flush()
    np.testing.assert_allclose(network.matrix(), np.cov([[1, 1, 5, 5], [2, 2, 2, 4]], bias=True))

    plan = {"policy": "active", "budget": 1}
    assert "unset the network's hold_seconds" in refusal(network.request("PATCH", json=plan))[1]
    network.expect(200, "PATCH", json=plan | {"hold_seconds": None})
