"""The one-file node, copied to a folder of its own and run by CPython and by MicroPython."""

import json
import shutil
import ssl
import subprocess
import sys
from pathlib import Path

import pytest
import trustme

from covnet.client import micronode
from tests.client.nodes import relay

VECTORS = Path(__file__).parents[2] / "docs" / "sampling-vectors.json"
PRELUDE = """
import json, time
import micronode
from micronode import MicroNode
given = json.load(open("given.json"))
def show(value):
    print(json.dumps(value))
def set_clock(seconds):
    micronode._now = lambda: int(seconds * 1000) * 10**6
"""


@pytest.fixture(params=["cpython", "micropython"])
def run(request, tmp_path, service, name):
    """Runs a script, which finds the keyword arguments in `given`. Returns what it shows."""
    if request.param == "micropython" and not shutil.which("micropython"):
        pytest.skip("needs micropython on the PATH; conda-forge has it")
    # With -S, CPython sees no installed package.
    python = [sys.executable, "-S"] if request.param == "cpython" else ["micropython"]
    shutil.copy(micronode.__file__, tmp_path)

    def run(script, **given):
        (tmp_path / "main.py").write_text(PRELUDE + script)
        given = json.dumps({"name": name, "url": service.url} | given, ensure_ascii=False)
        (tmp_path / "given.json").write_text(given, "utf-8")
        ran = subprocess.run([*python, "main.py"], cwd=tmp_path, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stdout + ran.stderr
        return json.loads(ran.stdout)

    return run


def test_it_matches_the_published_vectors(run):
    vectors = [vector for vector in json.loads(VECTORS.read_text()) if vector["p"] > 0.001]
    script = """
show([
    [t for t in range(v["first_round"], v["due"][-1] + 1)
     if micronode.is_due(v["sampling"], v["seed"], v["sensor"], t, v["p"])]
    for v in given["vectors"]
])
"""
    assert len(vectors) >= 10
    assert run(script, vectors=vectors) == [vector["due"] for vector in vectors]


PLAY = """
node = MicroNode(given["name"], given["sensors"], url=given["url"], state=given.get("state"), buffer_size=120)
reads = []
for round in range(*given["rounds"]):
    node.sample(round, lambda sensor: reads.append([sensor, round]) or round)
show({"reads": reads, "state": node.state(), "error": node.error, "stats": node.stats})
"""


@pytest.mark.parametrize("sampling", ["independent", "together", "staggered"])
def test_it_follows_the_plan_and_then_a_new_one(run, client, name, sampling):
    client.create(name, ["other", "küche"], 0.5, sampling=sampling, batch_size=1000)
    before = client.plan(name)
    first = run(PLAY, sensors="küche", rounds=[0, 40])
    assert first["reads"] == [["küche", round] for round in range(40) if before.due("küche", round)]

    client.update(name, budget=1.5, sampling="staggered" if sampling == "together" else "together")
    after, learns = client.plan(name, after=0, wait=30), before.next_due("küche", 40)
    second = run(PLAY, sensors="küche", rounds=[40, 80], state=first["state"])
    expected = [learns, *(round for round in range(learns + 1, 80) if after.due("küche", round))]
    assert [round for _, round in second["reads"]] == expected
    assert (
        client.flush(name)["counters"]["folded"] == second["stats"]["sent"] == len(first["reads"] + expected)
    )


def test_it_sleeps_until_it_is_due_or_a_batch_ends(run, client, name):
    start = "2024-02-29T12:00:00.25Z"
    client.create(
        name,
        ["a"],
        0.1,
        sampling="staggered",
        period_seconds=2.5,
        start_time=start,
        policy="fixed",
        batch_size=50,
        grace_seconds=600,
    )
    plan = client.plan(name)
    script = """
now, state, wakes, reads = given["now"], None, [], []
while now < given["end"]:
    set_clock(now)
    wakes.append(now)
    node = MicroNode(given["name"], "a", url=given["url"], state=state)  # as after a deep sleep
    now += node.step(lambda sensor: reads.append(now) or 1.0)
    state = node.state()
show([wakes, reads])
"""
    wakes, reads = run(script, now=plan.time_of(3), end=plan.time_of(100))
    due = [round for round in range(3, 100) if plan.due("a", round)]
    assert reads == [plan.time_of(round) for round in due]
    assert wakes == [plan.time_of(round) for round in sorted({3, 49, 99, *due})]


def test_it_finds_the_round_on_the_real_clock_and_follows_one_that_is_set_back(run, client, name):
    client.create(name, ["a"], 1, period_seconds=1 / 3, grace_seconds=600)
    script = """
node = MicroNode(given["name"], "a", url=given["url"])
reads = []
node.step(lambda sensor: time.time_ns() / 1e9)
set_clock(1_000_000)
show([node.step(lambda sensor: reads.append(sensor)), reads])
"""
    sleep, reads = run(script)
    assert sleep == pytest.approx(1 / 3)
    assert reads == ["a"]
    client.flush(name)
    read_in = client.plan(name).round_at(client.covariance(name).mean[0])
    assert read_in - client.sensors(name)[0]["last_round"] in (0, 1)


def test_it_keeps_readings_through_an_outage(run, client, name, dead_url):
    client.create(name, ["a", "b"], 2, batch_size=1000)
    state = run(PLAY, sensors=["a", "b"], rounds=[0, 1])["state"]
    away = run(PLAY, sensors=["a", "b"], rounds=[1, 70], state=state, url=dead_url)
    assert "no answer" in away["error"]
    back = run(PLAY, sensors=["a", "b"], rounds=[70, 71], state=away["state"])
    assert (back["error"], back["stats"]["dropped"]) == (None, 20)
    assert client.flush(name)["counters"]["folded"] == back["stats"]["sent"] == 122


def test_it_gives_up_only_the_readings_that_are_refused(run, client, name, dead_url):
    client.create(name, ["a", "b"], 2, batch_size=1000)
    state = run(PLAY, sensors=["a", "b"], rounds=[0, 1])["state"]
    state = run(PLAY, sensors=["a", "b"], rounds=[1, 4], state=state, url=dead_url)["state"]
    client.delete(name)
    client.create(name, ["a"], 1, batch_size=1000)
    back = run(PLAY, sensors=["a", "b"], rounds=[4, 6], state=state)
    assert (back["stats"]["refused"], client.flush(name)["counters"]["folded"]) == (4, 5)


def test_it_counts_late_readings_and_joins_a_network_that_adds_sensors(run, client, name):
    client.create(name, policy="listen", auto_add=True, batch_size=10, late_rounds=0)
    assert run(PLAY, sensors=["a", "b", "c"], rounds=[0, 10])["stats"]["sent"] == 30
    assert client.flush(name)["counters"]["folded"] == 30
    assert run(PLAY, sensors="new", rounds=[0, 3])["stats"]["late"] == 3


def test_over_https_it_talks_only_to_a_service_that_it_trusts(run, service, client, name, tmp_path):
    client.create(name, ["a"], 1)
    authority, server = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("localhost").configure_cert(server)
    authority.cert_pem.write_to_path(tmp_path / "right.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "wrong.pem")
    script = """
import ssl
outcomes = []
for certificate in ["wrong.pem", "right.pem"]:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_verify_locations(cafile=certificate)
    node = MicroNode(given["name"], "a", url=given["url"], tls=tls)
    node.sample(0, len)
    outcomes.append([node.stats["sent"], node.error])
show(outcomes)
"""
    with relay(service.url, tls=server) as link:
        (sent, error), trusted = run(script, url=link.url)
    assert (sent, trusted) == (0, [1, None])
    assert "certificate" in error.lower()


def test_mistakes_are_raised_and_failed_reads_are_counted(run, client, name):
    client.create(name, ["a"], 1)
    script = """
errors = []
for network, sensor in [("absent", "a"), (given["name"], "typo"), (given["name"], "a")]:
    node = MicroNode(network, sensor, url=given["url"], state=b"\\\\xff not a state")
    try:
        node.step(float)
    except ValueError as error:
        errors.append(str(error))
for round, read in enumerate([lambda _: 1 / 0, lambda _: None, lambda _: float("nan"), lambda _: 2]):
    node.sample(round, read)
show([errors, node.stats])
"""
    errors, stats = run(script)
    for error, cause in zip(errors, ["absent", "no sensor typo", "no period_seconds"], strict=True):
        assert cause in error
    assert (stats["failed_reads"], stats["sent"]) == (3, 1)
