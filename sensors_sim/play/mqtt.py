"""Simulated thermometers that speak only MQTT, each in the format of one common system."""

import json
import math
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from covnet.bridge.topics import own_topic, topic_level
from covnet.client.micronode import is_due
from sensors_sim.errors import SimulationError
from sensors_sim.world.simulation import Simulation

_CONNECT_SECONDS = 10


class Report(NamedTuple):
    """One message. `sensor` is the id that the bridge gives to its reading."""

    topic: str
    payload: object
    sensor: str


def stock_report(number: int, name: str, value: float, now: float) -> Report:
    """What device `number` sends by itself. The six systems take turns, device by device."""
    stamp, eui = datetime.fromtimestamp(now, UTC).isoformat(timespec="milliseconds"), f"{number:016x}"
    reading = {"temperature": value}
    match number % 6:
        case 0:
            topic = f"zigbee2mqtt/{name}"
            return Report(topic, reading | {"battery": 91, "linkquality": 120}, f"{topic}/temperature")
        case 1:  # Tasmota, after `SetOption52 1`
            topic, chip = f"tele/{name}/SENSOR", {"Id": eui[4:].upper(), "Temperature": value}
            payload = {"Time": stamp, "DS18B20": chip, "TempUnit": "C"}
            return Report(topic, payload, f"{topic}/DS18B20/Temperature")
        case 2:  # ESPHome
            topic = f"{name}/sensor/temperature/state"
            return Report(topic, value, topic)
        case 3:
            topic = f"homeassistant/sensor/{name}/state"
            return Report(topic, value, topic)
        case 4:  # ChirpStack
            payload = {"time": stamp, "deviceInfo": {"deviceName": name, "devEui": eui}, "object": reading}
            return Report(f"application/1/device/{eui}/event/up", payload, f"{name}/{eui}/temperature")
        case _:  # The Things Stack
            topic, uplink = f"v3/site/devices/{name}/up", {"f_port": 2, "decoded_payload": reading}
            payload = {"end_device_ids": {"device_id": name}, "received_at": stamp, "uplink_message": uplink}
            return Report(topic, payload, f"{topic}/temperature")


def planned_report(network: str, plan: dict[str, Any], value: float, now: float) -> Report | None:
    """What a device sends if it follows the plan that the bridge published for it, and is due."""
    start = datetime.fromisoformat(plan["start_time"]).timestamp() if plan["start_time"] else 0
    number = round((now - start) / plan["period_seconds"])
    if not is_due(plan["sampling"], plan["seed"], plan["position"], number, plan["p"]):
        return None
    payload = {"value": value, "round": number, "p": plan["p"]}
    return Report(own_topic(network, "readings", plan["sensor"]), payload, plan["sensor"])


class Devices:
    """All of a simulation's sensors, over one connection. With `follow`, they obey that network's plan."""

    def __init__(self, simulation: Simulation, follow: str | None) -> None:
        self._simulation, self._follow = simulation, follow
        self._plans: dict[str, bytes] = {}
        self._refusal: str | None = None
        self._client = mqtt.Client(CallbackAPIVersion.VERSION2)
        self._client.on_connect, self._client.on_message = self._connected, self._received

    def run(
        self, host: str, port: int, period: float, rounds: int | None, note: Callable[[str], None]
    ) -> None:
        """Report at every multiple of the period on the clock. Rounds during an outage are lost."""
        self._connect(host, port)
        note(f"{len(self._simulation.ids)} devices report to {host} port {port} every {period:g} s.")
        try:
            for tick in _ticks(period, rounds):
                for topic, payload, _ in self._reports(tick, tick * period):
                    self._client.publish(topic, json.dumps(payload))
        finally:
            self._client.disconnect()
            self._client.loop_stop()

    def _reports(self, tick: int, now: float) -> Iterator[Report]:
        (values,) = self._simulation.field.values(range(tick, tick + 1)).round(2).tolist()
        for number, (id, value) in enumerate(zip(self._simulation.ids, values, strict=True)):
            if math.isnan(value):
                continue
            report: Report | None = stock_report(number, topic_level(id), value, now)
            if report and self._follow:
                plan = json.loads(self._plans.get(own_topic(self._follow, "plan", report.sensor)) or "{}")
                if plan.get("period_seconds") and plan["policy"] != "listen":
                    report = planned_report(self._follow, plan, value, now)
            if report:
                yield report

    def _connect(self, host: str, port: int) -> None:
        try:
            self._client.connect(host, port)
            deadline = time.monotonic() + _CONNECT_SECONDS
            while not (self._client.is_connected() or self._client.loop(0.1) or time.monotonic() > deadline):
                pass
        except OSError as error:
            self._refusal = str(error)
        if not self._client.is_connected():
            cause = self._refusal or "it did not answer"
            raise SimulationError(
                f"cannot connect to the broker at {host} port {port} ({cause}); "
                "give one that needs no password, such as `mosquitto` started without a configuration"
            )
        self._client.loop_start()

    def _connected(self, client: mqtt.Client, _data: object, _flags: object, answer: Any, _: object) -> None:
        if answer.is_failure:
            self._refusal = str(answer)
        elif self._follow:
            client.subscribe(own_topic(self._follow, "plan", "") + "+")

    def _received(self, _client: object, _data: object, message: mqtt.MQTTMessage) -> None:
        self._plans[message.topic] = bytes(message.payload)


def _ticks(period: float, rounds: int | None) -> Iterator[int]:
    """Wait for each multiple of the period. One that is missed by half a period is skipped."""
    tick, count = math.floor(time.time() / period), 0
    while count != rounds:
        tick, count = max(tick + 1, round(time.time() / period)), count + 1
        time.sleep(max(0, tick * period - time.time()))
        yield tick
