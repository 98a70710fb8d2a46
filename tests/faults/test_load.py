"""Memory over a long run, and what happens when senders outpace the coordinator."""

import sys

import numpy as np
import pytest

from covnet import limits
from covnet.client import Node
from covnet.store.keys import all_keys, key
from covnet.stream import pack, stream_key
from tests.api.network import refusal
from tests.faults.run import BALLAST
from tests.support import wait_for

_SENSORS, _ROUNDS_A_RUN, _ROUNDS_AN_ENTRY = 54, 6000, 500
_BYTES_A_RUN = _SENSORS * _ROUNDS_A_RUN * 26


@pytest.mark.skipif(sys.platform != "linux", reason="the process's memory is reported only on Linux")
def test_memory_stays_flat_over_ten_runs(stage):
    server = stage.redis()
    redis, covnet = server.client, stage.covnet(server.url)
    network, rng = covnet.network(), np.random.default_rng(0)
    network.create([f"s{i}" for i in range(_SENSORS)], batch_size=_ROUNDS_AN_ENTRY, late_rounds=500)
    rounds, sensors = np.divmod(np.arange(_ROUNDS_AN_ENTRY * _SENSORS), _SENSORS)

    def play(run):
        for first in range(run * _ROUNDS_A_RUN, (run + 1) * _ROUNDS_A_RUN, _ROUNDS_AN_ENTRY):
            values, last = rng.normal(size=len(rounds)), first + _ROUNDS_AN_ENTRY - 1
            redis.xadd(stream_key("lab"), {"packed": pack(sensors, first + rounds, values, progress=last)})
        redis.xadd(stream_key("lab"), {"packed": pack(0, 0, [1.0, np.nan] * 1500)})  # late, and invalid
        assert network.get("/covariance", estimator="fitted", wait=120)["rounds"] == last + 1
        return covnet.metric("process_resident_memory_bytes"), redis.memory_usage(stream_key("lab"), 0)

    def at_rest():
        # Over twice the size of this network's checkpoint, which therefore need not wait for its turn.
        redis.xadd(stream_key("lab"), BALLAST | {"id": bytes(40 * 2**20)})
        wait_for(lambda: redis.xlen(stream_key("lab")) == 0)
        return sum(redis.memory_usage(each, 0) or 0 for each in all_keys("lab").values())

    early, stored_early = [play(run) for run in range(2)], at_rest()
    late, stored_late = [play(run) for run in range(2, 11)], at_rest()
    print(np.array(early + late) / 2**20, stored_early, stored_late)
    # Keeping the readings, anywhere, would cost seven runs' bytes or more.
    assert min(held for held, _ in late[-3:]) - early[-1][0] < 4 * _BYTES_A_RUN
    assert max(stream for _, stream in late) < 5 * _BYTES_A_RUN
    assert stored_late - stored_early < _BYTES_A_RUN / 10
    assert [redis.xlen(key("lab", side)) for side in ("late", "invalid")] == [limits.SIDE_STREAM_LENGTH] * 2


def test_a_backlog_holds_back_its_own_senders_and_a_node_loses_nothing_by_it(stage):
    server = stage.redis()
    api = stage.covnet(server.url, "--max-backlog", 10, role="api")
    full, other = api.network("full"), api.network("other")
    for network in (full, other):
        network.create()
    full.send(np.ones((5, 2)))
    reply = full.request("POST", "/observations", json={"progress": 10**6})
    assert "check that a coordinator is running" in refusal(reply, 429)[1]
    assert reply.headers["retry-after"] == "1"
    assert api.metric("covnet_backlog_readings", network="full") == 10
    other.send(np.ones((5, 2)))

    with Node("full", ["a", "b"], url=api.url) as node:
        for round in range(5, 50):
            node.sample(round, lambda sensor: 1.0)
        assert wait_for(lambda: node.error).status == 429
        stage.covnet(server.url, role="coordinator")
        assert node.drain(60)
    assert full.flush()["counters"] == dict.fromkeys(["duplicate", "late", "invalid", "pending"], 0) | {
        "accepted": 100,
        "folded": 100,
    }


def test_far_off_rounds_are_held_back_and_one_busy_network_stops_no_other(stage):
    server = stage.redis()
    covnet = stage.covnet(server.url)
    busy, network = covnet.network("busy"), covnet.network()
    busy.create([f"s{i}" for i in range(600)], batch_size=1)
    server.client.xadd(stream_key("busy"), {"packed": pack(0, np.arange(100_000), 1.0, progress=100_000)})

    network.create("abc", grace_seconds=3600, silence_seconds=3600)
    for first in range(10**9, 10**9 + 1_200_000, 200_000):
        server.client.xadd(stream_key("lab"), {"packed": pack(0, first + np.arange(200_000), 1.0)})
    assert network.counters()["pending"] == 1_200_000
    far = {"readings": [{"sensor": "a", "round": 10**10, "value": 1}]}
    assert "open rounds" in refusal(network.request("POST", "/observations", json=far), 429)[1]
    network.send(np.ones((100, 3)))
    assert network.counters()["folded"] == 300

    assert busy.get(wait=0)["batches"] < 100_000
    assert busy.request("DELETE").status_code == 204
    covnet.stop()
    assert covnet.process.returncode == 0  # it did not wait for a fold that nobody wants any more


def test_networks_that_are_deleted_at_any_moment_leave_no_worker_behind(stage):
    server = stage.redis()
    covnet = stage.covnet(server.url)
    for number in range(150):
        network = covnet.network(f"brief-{number}")
        network.create()
        if number % 2:
            network.send([[1, 2]])
        assert network.request("DELETE").status_code == 204
    wait_for(lambda: server.client.info()["blocked_clients"] == 0, seconds=20)
    covnet.stop()
    assert covnet.process.returncode == 0
