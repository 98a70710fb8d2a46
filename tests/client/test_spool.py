"""A node's spool on disk, through outages and kills."""

import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from covnet.client import CovnetError, Node
from tests.client.nodes import play

ENDLESS_NODE = """
import itertools, sys
from covnet.client import Node

name, url, spool = sys.argv[1:]
with Node(name, "a", url=url, spool=spool) as node:
    for round in itertools.count():
        node.sample(round, lambda sensor: round)
        print(round, flush=True)
"""


@pytest.fixture
def spool(tmp_path):
    return tmp_path / "node.spool"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    """A node that cannot reach the service would wait five seconds as it stops."""
    monkeypatch.setattr("covnet.client._node.PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr("covnet.client._async_node.PATIENCE_SECONDS", 0.1)


@pytest.mark.parametrize("outage", [True, False])
def test_a_killed_node_loses_and_doubles_nothing(service, client, name, dead_url, spool, outage):
    client.create(name, ["a"], 1, batch_size=10_000)
    command = [sys.executable, "-c", ENDLESS_NODE, name, dead_url if outage else service.url, spool]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        sampled = [process.stdout.readline() for _ in range(50)]
        process.kill()
        sampled += process.stdout.readlines()
    with Node(name, "a", url=service.url, spool=spool) as node:
        assert node.drain()
    folded = client.flush(name)["counters"]["folded"]
    assert folded in (len(sampled), len(sampled) + 1)  # the kill may fall between a sample and its print
    assert client.covariance(name).values[0, 0] == pytest.approx(np.var(range(folded)))
    with Node(name, "a", url=dead_url, spool=spool) as node:
        assert node.stats.buffered == 0


def test_a_node_that_starts_in_an_outage_goes_on_by_its_last_plan(
    start, service, client, name, dead_url, spool
):
    client.create(name, ["a"], 1, period_seconds=0.01, grace_seconds=600)
    with start(name, "a", url=service.url, spool=spool) as node:
        assert node.drain()
    with start(name, "a", url=dead_url, spool=spool) as node:
        node.run(lambda sensor: 21.5, rounds=5)
    with start(name, "a", url=service.url, spool=spool) as node:
        assert node.drain()
    assert node.stats.readings == node.stats.sent == client.flush(name)["counters"]["folded"] == 5


def test_a_spool_in_format_1_is_read(service, client, name, spool):
    with closing(sqlite3.connect(spool)) as written:
        written.executescript(f"""
            PRAGMA application_id = 1668249203;
            PRAGMA user_version = 1;
            CREATE TABLE node (network TEXT, plan BLOB);
            CREATE TABLE readings (sensor TEXT, round INTEGER, value REAL, p REAL);
            INSERT INTO node VALUES ('{name}', 'null');
            INSERT INTO readings VALUES ('a', 7, 21.5, 0.25);
        """)
    client.create(name, ["a"], 0.25)
    with Node(name, "a", url=service.url, spool=spool) as node:
        assert node.drain()
    client.flush(name)
    assert client.covariance(name).mean.tolist() == [21.5]


def test_the_spool_holds_no_more_than_the_buffer(dead_url, spool):
    with Node("lab", "a", url=dead_url, spool=spool, buffer_size=4) as node:
        play(node, range(10))
    with Node("lab", "a", url=dead_url, spool=spool) as node:
        assert node.stats.buffered == 4


def test_a_full_disk_is_reported_once_and_stops_nothing(dead_url, spool, caplog):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Node("lab", "a", url=dead_url, spool=spool) as node:
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
        try:
            play(node, range(3))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
    assert node.stats.buffered == 3
    assert caplog.text.count("cannot write the spool") == 1


def test_a_file_that_is_not_this_nodes_spool_is_refused_and_left_alone(dead_url, spool, tmp_path):
    def refusal(network, path):
        with pytest.raises(CovnetError, match="cannot use the spool") as error:
            Node(network, "a", url=dead_url, spool=path).__enter__()
        return str(error.value)

    with Node("lab", "a", url=dead_url, spool=spool) as node:
        play(node, range(3))
        assert "another node" in refusal("lab", spool)
    assert "belongs to the network 'lab'" in refusal("hall", spool)
    assert "unable to open" in refusal("lab", tmp_path / "absent" / "spool")
    (tmp_path / "notes").write_text("not a database " * 20)
    assert "not a database" in refusal("lab", tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "not a database " * 20
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE readings (x)")
    assert "another program" in refusal("lab", tmp_path / "other")
    with Node("lab", "a", url=dead_url, spool=spool) as node:
        assert node.stats.buffered == 3
