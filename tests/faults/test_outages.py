"""Redis away, hung, full, empty or trimmed: the service stays up, says so, and resumes by itself."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from covnet.stream import stream_key
from tests.api.network import refusal
from tests.faults.processes import paused
from tests.faults.run import Run, until_done
from tests.support import wait_for


def assert_refuses_writes(covnet, cause):
    reply = covnet.network().request("POST", "/observations", json={"progress": 10**6})
    assert cause in refusal(reply, 503)[1]
    assert reply.headers["retry-after"] == "1"
    assert not covnet.is_ready()
    assert covnet.http.get("/healthz").status_code == 200


def test_while_redis_is_away_or_full_writes_are_refused_and_then_all_resumes(stage, undisturbed):
    server = stage.redis()
    covnet = stage.covnet(server.url)
    run = Run(covnet.network(), server.client)
    run.send(0)

    server.kill()
    assert_refuses_writes(covnet, "is unavailable")
    assert run.network.request("GET", "/covariance").status_code == 503
    assert covnet.metric("covnet_redis_up") == 0
    wait_for(lambda: covnet.logged("waiting for it"))
    server.start()
    wait_for(lambda: covnet.logged("Redis is back"))
    assert covnet.is_ready()
    run.send(1, 2)

    server.client.config_set("maxmemory", 1)
    assert_refuses_writes(covnet, "maxmemory")
    # Reads go on, and so does the checkpoint that frees the stream's memory.
    assert run.network.get("/covariance")["rounds"] == 120
    wait_for(lambda: server.client.xlen(stream_key("lab")) == 0)
    server.client.config_set("maxmemory", 0)
    run.send(3)
    run.assert_same_as(undisturbed)


def test_a_hung_redis_fails_every_waiting_request_after_one_time_out(stage):
    server = stage.redis()
    covnet = stage.covnet(server.url, role="api")
    network = covnet.network()
    network.create()
    # Were each to wait out its own turn, eight at a time, these would take longer than their client does.
    with ThreadPoolExecutor(90) as pool, paused(server.process):
        replies = [pool.submit(network.request, "GET", "/history", timeout=60) for _ in range(90)]
        assert not covnet.is_ready()
        assert {reply.result().status_code for reply in replies} == {503}
    network.send([[1, 2]])


def test_a_redis_that_comes_back_empty_is_reported_and_no_old_estimate_is_served(stage):
    server = stage.redis()
    covnet = stage.covnet(server.url)
    network = covnet.network()
    network.create(batch_size=2)
    network.send([[0, 0], [2, 4]])
    np.testing.assert_allclose(network.matrix(), [[1, 2], [2, 4]])
    wait_for(lambda: server.client.exists("covnet:{lab}:checkpoint"))

    server.kill()
    shutil.rmtree(server.folder / "appendonlydir")
    server.start()
    wait_for(covnet.is_ready)
    for method, route, body in [("GET", "/covariance", None), ("POST", "/observations", {"progress": 5})]:
        assert "Redis has lost its data" in refusal(network.request(method, route, json=body), 404)[1]
    wait_for(lambda: any(record.get("networks") == ["lab"] for record in covnet.logged("lost its data")))

    network.create(batch_size=2)
    network.send([[0, 0], [6, 2]])
    assert network.flush()["counters"]["folded"] == 4
    np.testing.assert_allclose(network.matrix(), [[9, 3], [3, 1]])


def test_entries_that_are_trimmed_or_deleted_unread_are_counted_as_lost(stage):
    server = stage.redis()
    api, coordinator = stage.covnet(server.url, role="api"), stage.covnet(server.url, role="coordinator")
    losses = {
        "some": (lambda key: server.client.xtrim(key, 1, approximate=False), 2, 8),
        "all": (lambda key: server.client.xtrim(key, 0, approximate=False), 3, 4),
        "deleted": (server.client.delete, 1, 4),  # how many went with the stream cannot be known
    }
    networks = {name: api.network(name) for name in losses}
    for network in networks.values():
        network.create(batch_size=2)
        network.send([[0, 0], [2, 4]])
        assert not until_done(network, "POST", "/flush")["lost_entries"]
    coordinator.stop()
    for name, network in networks.items():
        for first_round in (2, 4, 6):
            network.send([[0, 0], [2, 4]], first_round=first_round)
        losses[name][0](stream_key(name))
    stale = {name: network.get("/covariance")["stale"] for name, network in networks.items()}

    coordinator.start()
    for name, (_, lost, folded) in losses.items():
        network = networks[name]
        wait_for(lambda network=network: network.get()["lost_entries"])
        status = network.flush()
        assert (status["lost_entries"], status["counters"]["folded"], status["backlog"]) == (lost, folded, 0)
        assert network.get("/covariance")["lost_entries"] == lost
        assert api.metric("covnet_lost_entries", network=name) == lost
    assert {record["network"] for record in coordinator.logged("trimmed or deleted")} == set(losses)
    assert stale == dict.fromkeys(losses, True)
