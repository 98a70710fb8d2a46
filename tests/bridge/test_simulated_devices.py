"""`sensors-sim mqtt`, through a real broker and bridge: the way from listening to a budget."""

import subprocess
import sys
from contextlib import closing
from urllib.parse import unquote

import numpy as np
import pytest

from sensors_sim.cli import main
from tests.bridge.peers import Device
from tests.support import wait_for


def test_devices_of_all_six_systems_are_heard_and_then_follow_a_budget(
    client, name, broker, start_bridge, cleanup, tmp_path
):
    scenario = tmp_path / "six.toml"
    scenario.write_text("[sensors]\ncount = 6\n")
    client.create(name, policy="listen", auto_add=True, period_seconds=0.05, batch_size=10)
    bridge = start_bridge(broker.url, "--topic", "#")
    flags = ["--mqtt-url", broker.url, "--period", "0.05", "--follow", name]
    devices = cleanup.enter_context(
        subprocess.Popen([sys.executable, "-m", "sensors_sim", "mqtt", scenario, *flags])
    )
    cleanup.callback(devices.terminate)
    wait_for(lambda: client.network(name)["counters"]["accepted"] >= 120)
    # Messages that waited for the bridge are dated on arrival, and so can all fall in one round.
    wait_for(lambda: client.flush(name) and np.isfinite(client.covariance(name).values).sum() == 36)
    before = client.flush(name)

    client.update(name, policy="fixed", budget=1.5, sampling="together")
    watcher = cleanup.enter_context(closing(Device(broker)))
    watcher.watch(f"covnet/{name}/readings/+")
    wait_for(lambda: len(watcher.seen) == 6)
    plan = client.plan(name)
    for topic in list(watcher.seen):
        sent = watcher.json(topic)
        assert sent["p"] == pytest.approx(0.25)
        assert plan.due(unquote(topic.rpartition("/")[2]), sent["round"])
    wait_for(lambda: client.flush(name)["rounds"] > before["rounds"])
    assert len(client.plan(name).sensors) == 6
    assert "was left out" not in bridge.output


def test_a_broker_that_refuses_the_devices_is_named(start_broker, capsys):
    closed = start_broker(allow_anonymous="false")
    assert main(["mqtt", "building", "--mqtt-url", closed.url]) == 1
    assert "Not authorized" in capsys.readouterr().err
