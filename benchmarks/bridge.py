"""The MQTT bridge beside a bare paho subscriber: python -m benchmarks.bridge

Each subscriber is held with SIGSTOP while the broker is filled, so that the publisher is not the limit.
The bridge is timed until the service has stored the last reading, and the peer until it has counted the last
message.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray
from paho.mqtt import client as mqtt

from covnet.bridge.journal import WINDOW
from covnet.client import Client
from covnet.local import LocalService
from tests.bridge.peers import BridgeProcess, Device, Mosquitto
from tests.faults.processes import paused

DEVICES = 100
RUNS = 3


class Traffic(NamedTuple):
    title: str
    messages: list[tuple[str, str]]
    values: NDArray[np.float64]
    """A row for each round, and a column for each sensor."""
    is_dated: bool


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float


def traffic(count: int) -> Iterator[Traffic]:
    rounds = count // DEVICES
    values = np.random.default_rng(0).normal(20, 3, (rounds, DEVICES, 2)).round(4)
    cells = [(t, i, *values[t, i].tolist()) for t in range(rounds) for i in range(DEVICES)]
    bare = [(f"home/d{i}/state", str(a)) for _, i, a, _ in cells]
    yield Traffic("a bare number", bare, values[:, :, 0], is_dated=False)
    start, health = (int(time.time()) // 60 - rounds) * 60, {"battery": 91, "linkquality": 120}
    documents = [
        (
            f"home/d{i}",
            json.dumps({"temperature": a, "humidity": b, "last_seen": 1000 * (start + 60 * t)} | health),
        )
        for t, i, a, b in cells
    ]
    yield Traffic("Zigbee2MQTT's JSON, two readings", documents, values.reshape(rounds, -1), is_dated=True)


def subscribe(port: int, count: int) -> None:
    """The peer only counts its messages. It speaks paho's default, MQTT 3.1.1, which paho reads fastest."""
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)

    def take(*_: object) -> None:
        nonlocal count
        count -= 1
        if not count:
            print("done", flush=True)

    client.on_connect = lambda *_: client.subscribe("home/#", 1)
    client.on_subscribe = lambda *_: print("subscribed", flush=True)
    client.on_message = take
    client.connect("127.0.0.1", port)
    client.loop_forever()


def timed(
    process: subprocess.Popen, broker: Mosquitto, work: Traffic, qos: int, wait: Callable[[], object]
) -> Timing:
    with paused(process), closing(Device(broker)) as device:
        for first in range(0, len(work.messages), 10_000):  # paho has 65,535 packet ids
            device.publish(work.messages[first : first + 10_000], qos)
        device.publish([("filled", "")])
        cpu = sum(psutil.Process(process.pid).cpu_times()[:2])
    start = time.perf_counter()
    wait()
    return Timing(time.perf_counter() - start, sum(psutil.Process(process.pid).cpu_times()[:2]) - cpu)


def time_peer(broker: Mosquitto, work: Traffic, qos: int) -> Timing:
    code = f"from benchmarks.bridge import subscribe; subscribe({broker.port}, {len(work.messages)})"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            return timed(process, broker, work, qos, process.stdout.readline)
        finally:
            process.kill()


def time_bridge(broker: Mosquitto, work: Traffic, qos: int, url: str, folder: Path) -> Timing:
    with Client(url) as client:
        client.create("bench", policy="listen", auto_add=True, period_seconds=60)
        flags = ["--url", url, "--mqtt-url", broker.url, "--topic", "home/#"]
        bridge = BridgeProcess(folder, "bench", *flags)

        def wait() -> None:
            while client.network("bench")["counters"]["accepted"] < work.values.size:
                time.sleep(0.02)

        bridge.start()
        try:
            timing = timed(bridge.process, broker, work, qos, wait)
        finally:
            bridge.stop()
        np.testing.assert_equal(client.flush("bench")["counters"]["accepted"], work.values.size)
        if work.is_dated:
            expected = np.cov(work.values.T, bias=True)
            np.testing.assert_allclose(client.covariance("bench").values, expected, atol=1e-9)
        client.delete("bench")
    return timing


def compare(program: str, work: Traffic, qos: int, url: str) -> tuple[Timing, Timing]:
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(program, Path(folder), max_inflight_messages=WINDOW)  # the same window for both
        broker.start()
        try:
            peer = time_peer(broker, work, qos)
            return time_bridge(broker, work, qos, url, Path(folder)), peer
        finally:
            broker.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=30_000)
    count = parser.parse_args().messages
    if not (program := shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")):
        print("Skipped: this benchmark needs the Mosquitto broker (apt-get install mosquitto).")
        return
    print("| message | QoS | bridge | bare paho | ratio | by CPU time | target |\n" + "| --- " * 7 + "|")
    with LocalService() as service:
        for work in traffic(count):
            for qos in (1, 0):
                runs = np.array([compare(program, work, qos, service.url) for _ in range(RUNS)])
                ours, peer = len(work.messages) / runs.min(axis=0)
                rates, ratios = f"{ours[0]:,.0f}/s | {peer[0]:,.0f}/s", ours / peer
                print(
                    f"| {work.title} | {qos} | {rates} | {ratios[0]:.2f} | {ratios[1]:.2f} | ≥ 0.5 |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
