"""Each example, run as its header says, against a real service."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from covnet.client import Client
from tests.support import wait_for

EXAMPLES = Path(__file__).parent.parent / "examples"
needs_tools = pytest.mark.skipif(not all(map(shutil.which, ["curl", "jq"])), reason="needs curl and jq")


@pytest.fixture
def client(service, name, monkeypatch):
    monkeypatch.setenv("COVNET_URL", service.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Client(service.url) as client:
        client.create(name, ["kitchen", "hall"], 2, period_seconds=0.05, batch_size=4, grace_seconds=600)
        yield client


def run(*command, **variables):
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | variables, check=False)


def test_device_node_sends_until_it_is_stopped(client, name, tmp_path):
    (tmp_path / "temp").write_text("21500\n")
    command = [sys.executable, EXAMPLES / "device_node.py", name, "kitchen", tmp_path / "temp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as node:
        try:
            wait_for(lambda: client.network(name)["counters"]["accepted"] >= 3)
        finally:
            node.terminate()
        summary = node.stdout.read()
    assert node.returncode == 0
    assert f" {client.flush(name)['counters']['folded']} readings" in summary
    assert client.covariance(name).mean[0] == pytest.approx(21.5)


@pytest.mark.parametrize(("hall", "folded"), [("19", 12), ("nan", 6)])
def test_gateway_sends_packed_entries(service, client, name, tmp_path, hall, folded):
    (tmp_path / "kitchen").write_text("21.5\n")
    (tmp_path / "hall").write_text(hall)
    options = ["--redis-url", service.redis_url, "--rounds", "6"]
    result = run(sys.executable, EXAMPLES / "gateway.py", name, tmp_path, *options)
    assert (result.returncode, result.stderr) == (0, "")
    counters = client.flush(name)["counters"]
    assert counters["folded"] == counters["accepted"] == folded
    assert client.covariance(name).mean[0] == pytest.approx(21.5)


def test_gateway_keeps_its_rounds_through_an_outage_and_a_kill(service, client, name, tmp_path):
    (tmp_path / "kitchen").write_text("21.5\n")
    command = [sys.executable, EXAMPLES / "gateway.py", name, tmp_path, "--spool", tmp_path / "spool"]
    assert run(*command, "--redis-url", service.redis_url, "--rounds", "1").returncode == 0
    with socket.socket() as held:  # a port of ours on which nothing listens
        held.bind(("127.0.0.1", 0))
        away = f"127.0.0.1:{held.getsockname()[1]}"
        options = {"stderr": subprocess.PIPE, "env": os.environ | {"COVNET_URL": f"http://{away}"}}
        with subprocess.Popen([*command, "--redis-url", f"redis://{away}"], **options) as gateway:
            complaints = [gateway.stderr.readline() for _ in range(3)]
            gateway.kill()
            complaints += gateway.stderr.readlines()
    assert all(line.startswith(b"round ") for line in complaints)
    assert run(*command, "--redis-url", service.redis_url, "--rounds", "1").returncode == 0
    # The kill may fall between keeping a round and complaining that it cannot be sent.
    assert client.flush(name)["counters"]["folded"] - 2 in (len(complaints), len(complaints) + 1)


@pytest.mark.parametrize("sampling", ["together", "staggered"])
@pytest.mark.parametrize("example", ["gateway.py", pytest.param("node.sh", marks=needs_tools)])
def test_the_examples_follow_a_schedule(service, client, name, tmp_path, example, sampling):
    client.update(name, budget=1, policy="fixed", sampling=sampling, batch_size=100)
    plan = client.plan(name, after=0, wait=30)
    (tmp_path / "hall").write_text("19")
    if example == "node.sh":
        result = run("sh", EXAMPLES / example, name, "hall", "echo", "19", ROUNDS="12")
    else:
        options = ["--redis-url", service.redis_url, "--rounds", "12"]
        result = run(sys.executable, EXAMPLES / example, name, tmp_path, *options)
    assert (result.returncode, result.stderr) == (0, "")
    client.flush(name)
    observed = client.series(name)["observed", "hall"]
    rounds = observed.index[observed].tolist()
    assert rounds
    assert all(plan.due("hall", round) for round in rounds)


@needs_tools
@pytest.mark.parametrize(
    ("command", "folded"), [(["echo", "19.5"], 4), (["echo", "broken"], 0), (["false"], 0)]
)
def test_shell_node_sends_with_curl(client, name, command, folded):
    result = run("sh", EXAMPLES / "node.sh", name, "hall", *command, ROUNDS="4")
    assert (result.returncode, result.stderr) == (0, "")
    assert client.flush(name)["counters"]["folded"] == folded
    assert client.sensors(name)[1]["last_heard"]


@needs_tools
def test_shell_node_names_an_unknown_sensor(client, name):
    result = run("sh", EXAMPLES / "node.sh", name, "attic", "echo", "1")
    assert result.returncode != 0
    assert "no sensor attic" in result.stderr
