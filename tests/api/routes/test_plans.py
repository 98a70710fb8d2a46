import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest


def events(reply):
    fields = {}
    for line in reply.iter_lines():
        key, _, value = line.partition(": ")
        fields[key] = value
        if key == "data":
            yield fields["event"], int(fields["id"]), json.loads(value)


def test_plan_0_is_uniform_and_has_an_etag(network):
    network.create("abcd", budget=1)
    reply = network.request("GET", "/probabilities")
    assert (reply.json()["version"], reply.json()["p"]) == (0, [0.25] * 4)
    known = {"if-none-match": reply.headers["etag"]}
    assert network.request("GET", "/probabilities", headers=known).status_code == 304
    network.patch(budget=2)
    assert network.request("GET", "/probabilities", headers=known).status_code == 200


def test_a_long_poll_ends_with_the_next_plan_or_with_its_time(network):
    network.create(budget=1, batch_size=2)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(network.get, "/probabilities", after=0, wait=300)
        assert network.get("/probabilities", after=0, wait=0.2)["version"] == 0
        assert not waiting.done()
        network.send([[0, 0], [1, 3]])
        assert waiting.result()["p"] == pytest.approx([0.25, 0.75])
    assert network.send([[0, 0]], first_round=2)["plan_version"] == 1


def test_events_bring_each_new_plan_and_resume_after_the_last_one_seen(network):
    network.create(budget=1)
    with network.http.stream("GET", f"{network.path}/events") as reply:
        assert reply.headers["content-type"].startswith("text/event-stream")
        plans = events(reply)
        assert next(plans)[:2] == ("plan", 0)
        network.patch(budget=2)
        assert next(plans)[2]["p"] == [1, 1]
    with network.http.stream("GET", f"{network.path}/events", headers={"last-event-id": "1"}) as reply:
        network.patch(budget=1)
        plans = events(reply)
        assert next(plans)[1] == 2
        network.request("DELETE")
        assert list(plans) == []


def test_a_flat_sensor_keeps_its_floor_and_rises_when_it_comes_alive(network):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3000, 4))
    values[:, 0] *= np.where(np.arange(3000) < 2000, 0, 10)
    network.create("abcd", budget=1, min_p=0.05)
    plans = network.play(values, 100, rng)
    assert plans[20, 0] == plans.min() == pytest.approx(0.05)
    assert plans[-1].argmax() == 0


def test_with_a_half_life_the_estimate_and_the_plan_follow_a_change(network):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4000, 2)) * np.repeat([[4, 1], [1, 4]], 2000, axis=0)
    network.create(budget=1, half_life=200)
    plans = network.play(values, 100, rng)
    np.testing.assert_allclose(plans[[20, 40]], [[0.8, 0.2], [0.2, 0.8]], atol=0.05)
    # About 580 rounds count, of which the calm sensor has a fifth: its variance has a 13% standard error.
    np.testing.assert_allclose(network.matrix().diagonal(), [1, 16], rtol=0.4)


def test_an_old_event_id_does_not_hide_the_plan_of_a_network_that_was_created_again(network):
    network.create(budget=1)
    with network.http.stream("GET", f"{network.path}/events") as reply:
        _, version, old = next(events(reply))
    network.request("DELETE")
    network.create("xyz")
    network.get("/probabilities")
    with network.http.stream(
        "GET", f"{network.path}/events", headers={"last-event-id": str(version)}
    ) as reply:
        network.patch(budget=2)
        _, again, new = next(events(reply))
    assert (again, new["sensors"]) == (version, ["x", "y", "z"])
    assert new["network_id"] != old["network_id"]


def test_an_event_source_that_has_had_a_plan_waits_for_a_deleted_network(network):
    browser = {"accept": "text/event-stream"}
    assert network.request("GET", "/events", headers=browser).status_code == 404
    reply = network.request("GET", "/events", headers=browser | {"last-event-id": "3"})
    assert (reply.status_code, reply.text[:6]) == (200, "retry:")
