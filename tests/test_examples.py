"""Each example, run as its header says, against a real service."""

import os
import shutil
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
