"""At QoS 1, `kill -9` in mid-stream loses and doubles nothing."""

import threading

import numpy as np
import pytest

from covnet.client import Client
from tests.bridge.peers import Middleman
from tests.faults.processes import Covnet, free_port, paused
from tests.support import wait_for


def accepted(client, name):
    return client.network(name)["counters"]["accepted"]


@pytest.mark.parametrize("victim", ["bridge", "covnet"])
def test_a_kill_in_mid_stream(victim, name, broker, device, start_bridge, tmp_path, cleanup):
    covnet = Covnet(port=free_port(), data_dir=tmp_path / "data")
    covnet.start()
    cleanup.callback(covnet.http.close)
    cleanup.callback(covnet.stop)
    client = cleanup.enter_context(Client(covnet.url))
    client.create(name, ["a", "b", "c"], policy="listen", grace_seconds=600)
    bridge = start_bridge(broker.url, "--no-publish", url=covnet.url)
    random, rows, enough = np.random.default_rng(2), [], threading.Event()

    def stream():
        while not enough.wait(0.005):
            rows.append(random.normal(size=3))
            readings = zip("abc", rows[-1], strict=True)
            device.publish(
                (f"covnet/{name}/readings/{s}", {"value": x, "round": len(rows)}) for s, x in readings
            )

    streaming = threading.Thread(target=stream)
    streaming.start()
    try:
        for _ in range(3 if victim == "bridge" else 1):
            goal = accepted(client, name) + 60
            wait_for(lambda goal=goal: accepted(client, name) >= goal)
            (bridge if victim == "bridge" else covnet).kill()
            (bridge if victim == "bridge" else covnet).start()
    finally:
        enough.set()
        streaming.join()
    wait_for(lambda: accepted(client, name) >= 3 * len(rows))
    bridge.stop()
    counters = client.flush(name)["counters"]
    assert counters["accepted"] == counters["folded"] == 3 * len(rows)
    np.testing.assert_allclose(client.covariance(name).values, np.cov(np.array(rows).T, bias=True), rtol=1e-9)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_undated_messages_that_were_stored_but_not_acknowledged_count_once(
    version, service, client, name, broker, device, start_bridge, cleanup
):
    """Rounds are so short that a second copy would fall in a round of its own, and be folded."""
    client.create(name, ["a"], policy="listen", period_seconds=0.001, batch_size=100_000)
    link = cleanup.enter_context(Middleman(broker, refusal=None if version == "5" else b""))
    bridge = start_bridge(link.url, "--no-publish")
    link.is_deaf = True
    device.publish([(f"covnet/{name}/readings/a", "21.5")] * 15)
    wait_for(lambda: accepted(client, name) == 15)
    with paused(service.process):  # these are in the journal, or on their way to the service
        device.publish([(f"covnet/{name}/readings/a", "21.5")] * 15)
        bridge.kill()
    link.is_deaf = False
    bridge.start()
    device.publish([(f"covnet/{name}/readings/a", "21.5")])
    wait_for(lambda: accepted(client, name) >= 31)
    bridge.stop()
    assert accepted(client, name) == 31


def test_nothing_is_acknowledged_until_it_is_stored(client, name, broker, device, start_bridge, tmp_path):
    """The journal is deleted, so only the broker can still have the messages."""
    client.create(name, ["a"], policy="listen")
    cut_off = start_bridge(broker.url, "--no-publish", url=f"http://127.0.0.1:{free_port()}")
    device.publish((f"covnet/{name}/readings/a", {"value": i, "round": i}) for i in range(50))
    cut_off.wait_for("keeping readings and retrying")
    cut_off.kill()
    for file in (tmp_path / "state").glob("*.sqlite*"):
        file.unlink()
    start_bridge(broker.url, "--no-publish")
    wait_for(lambda: accepted(client, name) == 50)
