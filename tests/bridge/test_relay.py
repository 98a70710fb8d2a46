"""Readings go through a real broker and a real bridge into a real service, and the plan comes back."""

import re
import subprocess
import sys
import time
from datetime import UTC, datetime
from urllib.parse import quote, unquote

import numpy as np
import pytest

from covnet.client.micronode import is_due
from tests.faults.processes import paused
from tests.support import wait_for

LISTEN = {"policy": "listen", "auto_add": True}
AWKWARD = [
    "a b",
    "a,b=c",
    "a/b",
    "../plan/x",
    "+",
    "#",
    "50%",
    "a%2Fb",
    "Küche 温度",
    "$SYS",
    "two\nlines",
    "\uffff",
]


def accepted(client, name, count):
    """The counters, once the network has accepted this many readings."""
    wait_for(lambda: client.network(name)["counters"]["accepted"] >= count)
    return client.network(name)["counters"]


def test_what_devices_publish_gives_numpys_covariance_and_no_flag(client, name, broker, device, start_bridge):
    client.create(name, period_seconds=60, **LISTEN)
    filters = ["zigbee2mqtt/#", "zigbee2mqtt/+", "tele/#", "application/#", "v3/+/devices/+/up"]
    start_bridge(broker.url, "--time-zone", "UTC", *(f"--topic={wanted}" for wanted in filters))
    random = np.random.default_rng(1)
    values = 20 + random.normal(size=(150, 5)) @ random.normal(size=(5, 5))
    messages, first = [], (time.time() // 60 - len(values)) * 60
    for i, (a, b, c, d, e) in enumerate(values):
        seconds = first + 60 * i + random.uniform(-10, 10)
        text = datetime.fromtimestamp(seconds, UTC).isoformat()
        chirpstack = {"time": text, "deviceInfo": {"deviceName": "plot", "devEui": "0a"}, "fCnt": i}
        things = {"end_device_ids": {}, "received_at": text}
        messages += [
            ("zigbee2mqtt/hall", {"temperature": a, "linkquality": i, "last_seen": int(seconds * 1000)}),
            ("tele/attic/SENSOR", {"Time": text[:19], "DS18B20": {"Id": "0001", "Temperature": b}}),
            ("application/1/device/0a/event/up", chirpstack | {"object": {"t": c}}),
            (
                "v3/farm/devices/plot/up",
                things | {"uplink_message": {"f_cnt": i, "decoded_payload": {"t": d}}},
            ),
            (f"covnet/{name}/readings/own", {"value": e, "time": seconds}),
        ]
    device.publish(messages)
    accepted(client, name, values.size)
    counters = client.flush(name)["counters"]
    assert counters["accepted"] == counters["folded"] == values.size
    matrix = client.covariance(name)
    assert matrix.sensors == [
        "zigbee2mqtt/hall/temperature",
        "tele/attic/SENSOR/DS18B20/Temperature",
        "plot/0a/t",
        "v3/farm/devices/plot/up/t",
        "own",
    ]
    np.testing.assert_allclose(matrix.values, np.cov(values.T, bias=True), rtol=1e-9)
    assert [sensor["flags"] for sensor in client.sensors(name)] == [[]] * 5


def test_each_id_has_topics_of_its_own_and_a_plan_that_a_device_can_follow(
    client, name, broker, device, connect, start_bridge
):
    client.create(name, AWKWARD, budget=6, sampling="staggered", seed=7, batch_size=10)
    bridge = start_bridge(broker.url, "--topic", "#")
    device.publish(
        (f"covnet/{name}/readings/{quote(sensor, safe='')}", {"value": i, "round": 3, "p": 0.5})
        for i, sensor in enumerate(AWKWARD)
    )
    accepted(client, name, len(AWKWARD))
    client.update(name, budget=3)
    plan = client.plan(name, after=0, wait=30)

    def published(watcher, kind):
        """By sensor. Unpacking fails if an id has added a level to its topic."""
        levels = [(topic, *topic.split("/")) for topic in list(watcher.seen)]
        return {unquote(last): watcher.json(topic) for topic, _, _, found, last in levels if found == kind}

    def is_complete(watcher):
        plans, field = published(watcher, "plan"), published(watcher, "field")
        versions = [plans.get(sensor, {}).get("version") for sensor in AWKWARD]
        values = [field.get(sensor, {}).get("value") for sensor in AWKWARD]
        return set(versions) == {plan.version} and values == list(range(len(AWKWARD)))

    device.watch("#")
    wait_for(lambda: is_complete(device))
    bridge.stop()
    latecomer = connect(broker)
    latecomer.watch("#")
    wait_for(lambda: is_complete(latecomer))
    assert len(latecomer.seen) == 2 * len(AWKWARD)
    for sensor, own in published(latecomer, "plan").items():
        assert (own["sensor"], own["threshold"]) == (sensor, plan.to_dict()["thresholds"][own["position"]])
        due = [is_due(own["sampling"], own["seed"], own["position"], t, own["p"]) for t in range(40)]
        assert due == [plan.due(sensor, t) for t in range(40)]
    assert client.network(name)["counters"]["accepted"] == len(AWKWARD)


def test_bad_messages_are_reported_and_cost_no_other(client, name, broker, device, start_bridge):
    client.create(name, ["a", "gone"], budget=1, period_seconds=1, start_time="2020-01-01T00:00:00Z")
    client.update(name, retire_sensors=["gone"])
    bridge = start_bridge(broker.url, "--topic", "home/#")
    own, now = f"covnet/{name}/readings", time.time()
    bad = {
        "not valid JSON": ("home/cut", '{"temperature": 2'),
        "neither a number nor JSON": ("home/binary", b"\xff\x00\x01"),
        "has no such sensor": (f"{own}/stranger", "1"),
        "is retired": (f"{own}/gone", "1"),
        "before the network's start_time": (f"{own}/a", {"value": 1, "time": "2010-01-01T00:00:00Z"}),
        "`p` must be": (f"{own}/a", {"value": 1, "p": 0}),
    }
    good = [(f"{own}/a", {"value": i, "time": now + i}) for i in range(len(bad))]
    device.publish(message for pair in zip(bad.values(), good, strict=True) for message in pair)
    for words in bad:
        bridge.wait_for(words)
    assert accepted(client, name, len(good))["accepted"] == len(good)

    client.update(name, add_sensors=["stranger"])
    device.publish([(f"{own}/stranger", "2")])
    assert accepted(client, name, len(good) + 1)["accepted"] == len(good) + 1


def test_a_flood_of_new_ids_stops_at_the_limit_and_known_sensors_go_on(
    client, name, broker, device, start_bridge
):
    client.create(name, ["known"], period_seconds=60, batch_size=100_000, **LISTEN)  # room for 40 sensors
    bridge = start_bridge(broker.url, "--no-publish")
    device.publish((f"covnet/{name}/readings/{sensor}", "1") for sensor in [*range(300), "known"])
    bridge.wait_for("at its limit of 40 sensors")
    assert accepted(client, name, 40)["accepted"] == len(client.plan(name).sensors) == 40

    def turned_away():
        return float(re.search(rf'covnet_left_out_total.*"{name}".*"no_room"}} (.+)', client.metrics())[1])

    wait_for(lambda: turned_away() == 261)
    device.publish((f"covnet/{name}/readings/new-{i}", "1") for i in range(500))
    wait_for(lambda: turned_away() >= 761)
    device.publish([(f"covnet/{name}/readings/known", "2")])
    assert accepted(client, name, 41)["accepted"] == 41
    assert turned_away() == 761  # no stranger was sent twice, which would hold up the known sensors


def test_a_cached_value_gives_way_to_the_fresh_one_that_follows_it(
    client, name, broker, device, start_bridge
):
    """A device reports its temperature, and then its humidity. Zigbee2MQTT sends both each time."""
    client.create(name, period_seconds=60, **LISTEN)
    bridge = start_bridge(broker.url, "--topic", "zigbee2mqtt/#", "--no-publish")
    values, first = np.random.default_rng(3).normal(size=(20, 2)), (time.time() // 60 - 20) * 60

    def report(t, h, seconds):
        return "zigbee2mqtt/hall", {"t": t, "h": h, "linkquality": 90, "last_seen": first + seconds}

    messages = [report(*values[0], 0)]
    for i in range(1, len(values)):
        messages += [report(values[i, 0], values[i - 1, 1], 60 * i), report(*values[i], 60 * i + 0.05)]
    with paused(bridge.process):
        device.publish([*messages, ("zigbee2mqtt/last", "1")])
    wait_for(lambda: len(client.plan(name).sensors) == 3)
    bridge.stop()
    client.flush(name)
    np.testing.assert_allclose(client.covariance(name).values[:2, :2], np.cov(values.T, bias=True), rtol=1e-9)
    assert bridge.output.count("'zigbee2mqtt/hall/linkquality' is no sensor") == 1


def test_old_and_repeated_messages_do_not_count_again(client, name, broker, device, start_bridge):
    client.create(name, period_seconds=0.001, batch_size=10_000, **LISTEN)
    esphome = ("node/sensor/hall/state", "19.5")
    dated = ("zigbee2mqtt/dated", {"temperature": 1, "last_seen": time.time()})
    undated = ("zigbee2mqtt/undated", {"temperature": 2})
    device.publish([("node/sensor/old/state", "5")], retain=True)
    bridge = start_bridge(broker.url, "--topic", "node/#", "--topic", "zigbee2mqtt/#", "--no-publish")
    device.publish([esphome, esphome, dated, dated, undated], retain=True)
    accepted(client, name, 4)  # an equal value without a time is a new reading
    bridge.stop()
    bridge.start()
    restart = ("zigbee2mqtt/bridge/state", {"state": "online"})
    device.publish([dated, restart, undated, ("zigbee2mqtt/last", "3")])
    wait_for(lambda: "zigbee2mqtt/last" in client.plan(name).sensors)
    assert accepted(client, name, 5)["accepted"] == 5
    assert "node/sensor/old/state" not in client.plan(name).sensors


def test_a_dry_run_shows_what_would_be_taken_and_needs_no_network(
    name, broker, device, start_bridge, tmp_path
):
    device.publish([("node/sensor/hall/state", "19.5")], retain=True)
    bridge = start_bridge(broker.url, "--topic", "#", "--dry-run")
    message = {"temperature": 20.7, "battery": 91, "last_seen": "2026-03-02T09:15:00+01:00"}
    device.publish([("zigbee2mqtt/hall", message)] * 30 + [("zigbee2mqtt/cut", "{")])
    bridge.wait_for("fault  zigbee2mqtt/cut")
    bridge.stop()
    assert "take   node/sensor/hall/state = 19.5 (from its next message on" in bridge.output
    assert (
        bridge.output.count("take   zigbee2mqtt/hall/temperature = 20.7 (at 2026-03-02 08:15:00 UTC)") == 30
    )
    assert bridge.output.count("skip   zigbee2mqtt/hall/battery") == 1
    assert not list(tmp_path.rglob("*.sqlite"))


def test_a_dry_run_ends_when_nobody_reads_its_output(broker, device):
    device.publish([("hall", "19.5")], retain=True)
    flags = ["--mqtt-url", broker.url, "--topic", "#", "--dry-run", "--seconds", "60"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", "covnet", "bridge", "lab", *flags], **pipes) as bridge:
        assert bridge.stdout.readline().startswith(b"take")
        bridge.stdout.close()
        device.publish([("hall", "19.6")])
        assert bridge.wait(30) == 0


@pytest.mark.parametrize(
    ("url", "flags", "words"),
    [
        ("http://user:secret@{}", [], "mqtt://HOST:PORT"),
        ("mqtt://127.0.0.1:port", [], "mqtt://HOST:PORT"),
        ("mqtt://{}", ["--topic", "a/#/b"], "the whole last level"),
        ("mqtt://{}", ["--time-zone", "Mars/Olympus"], "Europe/Paris"),
        ("mqtt://{}", ["--mqtt-ca", "ca.pem"], "mqtts://"),
        ("mqtts://{}", ["--mqtt-ca", "absent.pem"], "cannot load absent.pem"),
        ("mqtt://{}", [], "no network"),
    ],
)
def test_a_mistake_in_the_command_is_named_in_one_line(broker, start_bridge, url, flags, words):
    bridge = start_bridge(url.format(f"127.0.0.1:{broker.port}"), *flags, wait=False)
    assert bridge.process.wait(60) in (1, 2)
    assert words in bridge.output
    assert bridge.output.count("\n") == 1
    assert "secret" not in bridge.output
