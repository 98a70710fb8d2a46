"""`Node` and `AsyncNode` against a real service; most tests run on both."""

import asyncio
import math
import signal
import socket
import time
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest

from covnet.client import AccessError, AsyncNode, Client, CovnetError, Node, NotFoundError
from covnet.local import LocalService
from tests.client.nodes import async_node, play, relay
from tests.support import wait_for


def test_a_gateway_that_reads_everything_gives_the_exact_covariance(start, service, client, name):
    data = np.random.default_rng(0).normal(size=(45, 2))
    client.create(name, ["a", "b"], 2, batch_size=10)
    with start(name, ["a", "b"], url=service.url) as node:
        for round, row in zip(np.arange(45), data, strict=True):
            node.sample(round, dict(zip("ab", row, strict=True)).get)
    client.flush(name)
    np.testing.assert_allclose(client.covariance(name), np.cov(data.T, bias=True))


def test_only_drawn_sensors_are_read_and_progress_closes_batches(start, service, client, name):
    client.create(name, ["a"], 0.1, batch_size=100, grace_seconds=600)
    reads = []
    with start(name, "a", url=service.url, seed=0) as node:
        for round in range(500):
            node.sample(round, lambda sensor, round=round: reads.append(round) or round)
    network = client.network(name)
    assert network["rounds"] == 500
    assert network["counters"]["folded"] == node.stats.sent == len(reads)
    assert abs(len(reads) - 50) < 4 * math.sqrt(500 * 0.1 * 0.9)


def test_a_new_plan_is_followed(start, service, client, name):
    client.create(name, ["a", "b"], 2)
    with start(name, ["a", "b"], url=service.url) as node:
        client.update(name, budget=1, retire_sensors=["b"])
        play(node, [0])
        assert node.drain()
        assert node.sample(1, lambda sensor: 0.0) == {"a": 0.0}
    assert client.flush(name)["counters"]["folded"] >= 2
    assert node.stats.buffered == 0


@pytest.mark.parametrize("sampling", ["together", "staggered"])
def test_a_schedule_is_followed(start, service, client, name, sampling):
    client.create(name, ["other", "a", "b"], 0.75, sampling=sampling, policy="fixed")
    plan = client.plan(name)
    with start(name, ["b", "a"], url=service.url) as node:
        for round in range(200):
            assert node.sample(round, len).keys() == {id for id in "ab" if plan.due(id, round)}
    client.flush(name)
    assert node.stats.sent == pytest.approx(100, abs=4)
    assert not any(sensor["off_schedule"] for sensor in client.sensors(name))


def test_a_node_joins_a_network_that_adds_sensors(start, service, client, name):
    client.create(name, policy="listen", auto_add=True)
    with start(name, ["a", "b"], url=service.url) as node:
        play(node, range(5))
    assert client.flush(name)["counters"]["folded"] == node.stats.sent == 10


def test_a_node_reports_readings_that_came_too_late(start, service, client, name, caplog):
    client.create(name, ["a", "b"], 2, batch_size=10, late_rounds=20)
    client.observe(name, sensor=["b"] * 100, round=range(100), value=range(100))
    client.flush(name)
    with start(name, "a", url=service.url) as node:
        play(node, range(70, 90))
    counters = client.flush(name)["counters"]
    assert (node.stats.sent, node.stats.late, counters["late"], counters["folded"]) == (20, 10, 10, 110)
    assert caplog.text.count("did not use") == 1


def test_the_rounds_may_go_back_when_the_networks_do(start, service, client, name):
    client.create(name, ["a"], 1, batch_size=10)
    with start(name, "a", url=service.url) as node:
        play(node, range(5000, 5015))
        assert node.drain()
        client.flush(name)
        client.update(name, next_round=0)
        play(node, range(15))
        with pytest.raises(ValueError, match="--next-round 3"):
            play(node, [3])
    assert client.flush(name)["counters"]["folded"] == 30


def test_an_outage_of_six_batches_loses_no_reading(start, service, client, name):
    client.create(name, ["a", "b"], 2, batch_size=10)
    with relay(service.url) as link, start(name, "a", url=link.url) as node:
        link.is_down = True
        play(node, range(60))
        client.observe(name, sensor=["b"] * 60, round=range(60), value=range(60))
        assert client.flush(name)["next_round"] == 60
        link.is_down = False
        assert node.drain()
    assert (client.flush(name)["counters"]["folded"], node.stats.late) == (120, 0)
    np.testing.assert_allclose(client.covariance(name), np.var(range(60)))


def test_failed_reads_are_counted_logged_once_and_cost_no_other_reading(start, service, client, name, caplog):
    client.create(name, ["good", "bad"], 2)
    faults = [lambda: 1 / 0, lambda: math.nan, lambda: -math.inf, lambda: None, lambda: "hot", lambda: 1e300]
    with start(name, ["bad", "good"], url=service.url) as node:
        for round, fault in enumerate(faults):
            assert node.sample(round, lambda id, fault=fault: fault() if id == "bad" else 1) == {"good": 1}
    assert node.stats.failed_reads == client.flush(name)["counters"]["folded"] == 6
    assert caplog.text.count("no reading from sensor 'bad'") == 1


def test_run_follows_the_wall_clock(start, service, client, name):
    client.create(name, ["a"], 1, period_seconds=0.02, batch_size=5, grace_seconds=600)
    with start(name, "a", url=service.url) as node:
        node.run(lambda sensor: time.time(), rounds=8)
    assert client.flush(name)["counters"]["folded"] == 8
    field = client.field(name)
    (health,) = client.sensors(name)
    assert field["round"] >= health["last_round"] >= node.plan.round_at(client.covariance(name).mean[0])
    assert health["last_round"] <= node.plan.round_at(time.time())


def test_mistakes_are_raised_with_their_fix(start, service, client, name, caplog):
    with pytest.raises(NotFoundError, match=name), start(name, "a", url=service.url):
        pass
    client.create(name, ["a"], 1)
    with pytest.raises(NotFoundError, match="no sensor 'typo'"), start(name, "typo", url=service.url):
        pass
    with start(name, "a", url=service.url) as node:
        with pytest.raises(CovnetError, match="no period_seconds"):
            node.run(float)
        play(node, [5])
        with pytest.raises(ValueError, match="rounds must rise"):
            play(node, [5])
    assert not caplog.records


def test_a_node_samples_only_inside_its_block():
    with pytest.raises(RuntimeError, match="not running"):
        Node("lab", "a").sample(0, float)
    with pytest.raises(RuntimeError, match="not running"):
        asyncio.run(AsyncNode("lab", "a").sample(0, float))


def test_an_async_read_is_awaited(service, client, name):
    async def main():
        async with AsyncNode(name, "a", url=service.url) as node:
            return await node.sample(0, lambda sensor: asyncio.sleep(0, 21.5))

    client.create(name, ["a"], 1)
    assert asyncio.run(main()) == {"a": 21.5}


def test_a_network_made_anew_is_rejoined(start, service, client, name):
    client.create(name, ["a"], 1)
    with start(name, "a", url=service.url) as node:
        client.delete(name)
        play(node, range(3))
        wait_for(lambda: isinstance(node.error, NotFoundError))
        client.create(name, ["b", "a"], 2)
        assert node.drain()
        assert node.plan.sensors == ["b", "a"]
    assert client.flush(name)["counters"]["folded"] == 3


def test_nodes_ride_out_a_restart_and_start_during_it(tmp_path):
    with ExitStack() as nodes:
        with (
            LocalService(data_dir=tmp_path, token="admin") as first,
            Client(first.url, token="admin") as client,
        ):
            url = first.url
            client.create("lab", ["a", "b", "c", "d"], 4, batch_size=1000)
            token = client.create_token("lab", "node")["token"]
            with pytest.raises(AccessError), Node("lab", "a", url=url, token="wrong"):
                pass
            early = [
                nodes.enter_context(start("lab", id, url=url, token=token))
                for start, id in [(Node, "a"), (async_node, "b")]
            ]
            for node in early:
                play(node, range(10))
                assert node.drain()
        late = [
            nodes.enter_context(start("lab", id, url=url, token=token))
            for start, id in [(Node, "c"), (async_node, "d")]
        ]
        for node in early + late:
            play(node, range(10, 30))
            assert not node.drain(0)
            wait_for(lambda node=node: node.error)
            assert node.stats.buffered == 20
        port = urlsplit(url).port
        with LocalService(port=port, data_dir=tmp_path, token="admin"), Client(url, token="admin") as client:
            nodes_back = [node.drain() for node in early + late]
            counters = client.flush("lab")["counters"]
            nodes.close()
    assert all(nodes_back)
    assert counters["folded"] == counters["accepted"] == 100


@contextmanager
def paused(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_nodes_back_off_from_a_full_backlog_and_lose_nothing(service, client, name):
    client.create(name, ["a", "b"], 2)
    with (
        LocalService(args=["--role", "api", "--max-backlog", "5", "--redis-url", service.redis_url]) as api,
        Node(name, "a", url=api.url) as a,
        async_node(name, "b", url=api.url) as b,
    ):
        with paused(service.process), Client(api.url) as other:  # the only coordinator is in that process
            other.observe(name, sensor=["a"] * 5, round=range(5), value=range(5))
            for node in (a, b):
                play(node, range(5, 25))
                error = wait_for(lambda node=node: node.error)
                assert (error.status, node.stats.buffered) == (429, 20)
                assert error.retry_after > 0
        assert all(node.drain() for node in (a, b))
    counters = client.flush(name)["counters"]
    assert counters["folded"] == counters["accepted"] == 45


def test_an_upload_whose_reply_was_lost_is_counted_once(start, service, client, name):
    client.create(name, ["a"], 1)
    with relay(service.url, receipts_to_lose=1) as link, start(name, "a", url=link.url) as node:
        play(node, range(5))
        assert node.drain()
    counters = client.flush(name)["counters"]
    assert link.receipts_to_lose == 0
    assert counters["folded"] == counters["accepted"] == 5


def test_sampling_goes_on_while_a_request_hangs(start, monkeypatch):
    monkeypatch.setattr("covnet.client._node.PATIENCE_SECONDS", 0)
    monkeypatch.setattr("covnet.client._async_node.PATIENCE_SECONDS", 0)
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        start("lab", "a", url=f"http://127.0.0.1:{mute.getsockname()[1]}") as node,
    ):
        with mute.accept()[0]:
            play(node, range(100))
            assert (node.stats.buffered, node.stats.messages, node.error) == (100, 1, None)
        mute.close()
