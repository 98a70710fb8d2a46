"""Finding the readings in one MQTT message. It does no I/O and reads no clock."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote

import orjson
from paho.mqtt.client import topic_matches_sub

from covnet import limits
from covnet.bridge.fields import FieldChoice, carries_measurements
from covnet.bridge.topics import ROOT, readings_prefix

_MAX_BYTES = 2**18
_MAX_DEPTH = 16
_TIME_KEYS = ("time", "timestamp", "ts", "datetime", "epoch", "measured_at", "last_seen", "received_at")
# Unix seconds from 2001 to 2286. An earlier time comes from a clock that was never set.
_EARLIEST, _LATEST = 1e9, 1e10
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NO_READING = re.compile(r"-?nan|none|null|unavailable|unknown|online|offline|on|off|true|false|", re.I)
_TEXT = re.compile(r"[^\W\d]")  # what begins otherwise, as `21,5` does, is likely meant as a number
_SENDER_KEYS = ("device", "device_id", "deviceId", "dev_id", "mac", "sensor", "sensor_id", "sensorId")
_ITEM_KEYS = (*_SENDER_KEYS, "id", "name", "n", "channel", "measurementId")  # also SenML's and SenseCAP's
_SERIALS = ("id", "channel")
_NAN_VALUE = re.compile(rb"(?<=[:,\[])\s?-?(nan|inf|infinity)(?=\s*[,}\]])", re.I)


class DeviceReading(NamedTuple):
    """With neither `time` nor `round`, it belongs to the time at which it arrived."""

    sensor: str
    value: float
    time: float | None = None
    round: int | None = None
    p: float | None = None


@dataclass(slots=True)
class Contents:
    readings: list[DeviceReading] = field(default_factory=list)
    left_out: list[tuple[str, str]] = field(default_factory=list)
    """Each field or topic that is no sensor, with the reason. These are not faults."""
    faults: list[str] = field(default_factory=list)
    repeats_cache: bool = False
    """Whether the sender adds the last known value of every field to each message, as Zigbee2MQTT does."""


class PayloadReader:
    """Reads the messages on a network's own topics, and on those that match `filters`.

    Args:
        zone: The zone of times that state none. Without it, such times are not used.
        time_key: The key that holds the time, where it is none of the usual ones.
    """

    def __init__(
        self,
        network: str,
        filters: Sequence[str],
        choice: FieldChoice,
        zone: tzinfo | None = None,
        time_key: str | None = None,
    ) -> None:
        self._prefix, self._filters, self._choice, self._zone = (
            readings_prefix(network),
            filters,
            choice,
            zone,
        )
        self._time_keys = frozenset([time_key.lower()] if time_key else _TIME_KEYS)
        self._why_ignored = lru_cache(maxsize=4 * limits.MAX_SENSORS)(self._judge_topic)

    def read(self, topic: str, payload: bytes) -> Contents:
        """It never raises: what is wrong with a message is in `faults`."""
        found = Contents()
        try:
            if topic.startswith(self._prefix):
                self._read_own(topic.removeprefix(self._prefix), _decode(payload), found)
            elif reason := self._why_ignored(topic):
                found.left_out.append((topic, reason))
            else:
                self._read_device(topic, _decode(payload), found)
        except ValueError as error:
            found.readings.clear()
            found.faults.append(f"the message was left out: {error}")
        return found

    def _judge_topic(self, topic: str) -> str:
        if topic.startswith(ROOT):
            return "it is one of covnet's own topics"
        matching = [wanted for wanted in self._filters if topic_matches_sub(wanted, topic)]
        if not matching:
            return "no --topic matches it"
        if carries_measurements(topic) or any(wanted[-1] not in "+#" for wanted in matching):
            return ""
        return "it is for commands or status; to read it, end a --topic with its last level"

    def _read_own(self, level: str, document: Any, found: Contents) -> None:
        sensor = unquote(level, errors="strict")
        if not 0 < len(sensor) <= limits.MAX_ID_LENGTH:
            raise ValueError(f"end the topic with a sensor's id of 1 to {limits.MAX_ID_LENGTH} characters")
        if not isinstance(document, dict):
            document = {"value": document}
        value, time, round, p = map(document.get, ("value", "time", "round", "p"))
        if value is None and "value" in document:
            return
        if not _is_within(value, -limits.MAX_VALUE, limits.MAX_VALUE):
            raise ValueError('send a number within ±1e30, or an object such as {"value": 21.5, "round": 7}')
        if round is not None and not (_is_within(round, 0, limits.MAX_ROUND) and round == int(round)):
            raise ValueError("`round` must be a whole number from 0 to 1e15")
        if round is not None and time is not None:
            raise ValueError("give `round` or `time`, not both")
        if p is not None and not _is_within(p, limits.MIN_P, 1):
            raise ValueError(f"`p` must be a number from {limits.MIN_P:g} to 1")
        seconds = None if time is None else self._seconds(time)
        found.readings.append(DeviceReading(sensor, document["value"], seconds, round and int(round), p))

    def _read_device(self, topic: str, document: Any, found: Contents) -> None:
        device, time = topic, None
        if isinstance(document, str):
            found.left_out.append((topic, "it is text"))
        elif isinstance(document, dict):
            if "deviceInfo" in document or "end_device_ids" in document:
                time = self._find_time(document, found)
                device, document = _open_uplink(topic, document)
            elif "linkquality" in document:  # Zigbee2MQTT, where `sensor` may be a thermostat's setting
                found.repeats_cache = True
            elif (name := _sender(document)) and f"/{name}/" not in f"/{topic}/":
                device = f"{topic}/{name}"
        has_battery = isinstance(document, dict) and "battery" in document
        self._walk(document, device, "", time, has_battery, found, _MAX_DEPTH)

    def _walk(
        self,
        node: Any,
        device: str,
        path: str,
        time: float | None,
        battery: bool,
        found: Contents,
        depth: int,
    ) -> None:
        """Collect the numbers under `node`. An object's time holds for all that the object contains."""
        kind = type(node)
        if kind is dict or kind is list:
            if not depth:
                raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
            if kind is list:
                for step, child in zip(self._steps(node), node, strict=True):
                    self._walk(child, device, path + step, time, battery, found, depth - 1)
                return
            time = self._find_time(node, found) or time
            for key, child in node.items():
                if key.lower() not in self._time_keys:
                    self._walk(child, device, f"{path}/{key}", time, battery, found, depth - 1)
        elif kind is float or kind is int or (kind is str and _NUMBER.fullmatch(node)):
            sensor, reason, is_named = self._choice.judge(device, path, battery)
            if reason or (kind is str and not is_named):
                found.left_out.append((sensor, reason or "it is in quotes; name it with --field to take it"))
            elif abs(value := float(node)) <= limits.MAX_VALUE:
                found.readings.append(DeviceReading(sensor, value, time))
            else:
                found.faults.append(f"{sensor!r} was left out: {value:g} is beyond ±1e30")

    def _steps(self, items: list[Any]) -> list[str]:
        """What each item of a list adds to its sensors' ids.

        An item's place may change from message to message, so it goes by its name where it has one. Items
        that differ only in their times and numbers are one sensor's history, and add nothing.
        """
        objects = [item if type(item) is dict else {} for item in items]
        names = [_name(item, _ITEM_KEYS) for item in objects]
        times = [str([v for k, v in item.items() if k.lower() in self._time_keys] or "") for item in objects]
        texts = {
            str([v for k, v in item.items() if type(v) is str and k.lower() not in self._time_keys])
            for item in objects
        }
        counts = Counter(zip(names, times, strict=True))
        return [
            (name and f"/{name}")
            if counts[name, time] == 1 and (name or (time and len(texts) == 1))
            else f"/{i}"
            for i, (name, time) in enumerate(zip(names, times, strict=True))
        ]

    def _find_time(self, document: dict[str, Any], found: Contents) -> float | None:
        fault = None
        for key, given in document.items():
            if key.lower() in self._time_keys and given is not None:
                try:
                    return self._seconds(given)
                except ValueError as error:
                    fault = f"`{key}` is not used, so the time of arrival stands in for it: {error}"
        if fault:
            found.faults.append(fault)
        return None

    def _seconds(self, given: Any) -> float:
        """Unix seconds from RFC 3339, or from a Unix time in any usual unit, which its size gives away."""
        if type(given) in (int, float) or (isinstance(given, str) and _NUMBER.fullmatch(given)):
            for unit in (1, 1e3, 1e6, 1e9):
                if _EARLIEST <= (seconds := float(given) / unit) < _LATEST:
                    return seconds
        else:
            try:
                moment = datetime.fromisoformat(given.upper() if ":" in given else "")
            except (ValueError, TypeError, AttributeError):
                raise ValueError(f"{str(given)[:40]!r} is neither RFC 3339 nor a Unix time") from None
            if not (zone := moment.tzinfo or self._zone):
                raise ValueError("it has no time zone; pass --time-zone, or on Tasmota run `SetOption52 1`")
            if _EARLIEST <= (seconds := moment.replace(tzinfo=zone).timestamp()) < _LATEST:
                return seconds
        raise ValueError(f"{str(given)[:40]} is not a recent time; set the device's clock")


def _decode(payload: bytes) -> Any:
    """An object, a list, a number or a text; or None for a word such as `unavailable`."""
    if len(payload) > _MAX_BYTES:
        raise ValueError(f"it is longer than {_MAX_BYTES:,} bytes; narrow --topic")
    # Firmware in C often sends the zero that ends its string.
    payload = payload.removeprefix(b"\xef\xbb\xbf").strip(b" \t\r\n\0")
    if payload.startswith((b"{", b"[")):
        try:
            return orjson.loads(payload)
        except orjson.JSONDecodeError:
            try:  # JSON has no NaN, but C and Python print it for a failed read
                return orjson.loads(_NAN_VALUE.sub(b"null", payload))
            except orjson.JSONDecodeError as error:
                raise ValueError(f"it is not valid JSON ({error})") from None
    text = payload.decode(errors="replace").strip('"')
    if _NUMBER.fullmatch(text):
        return float(text)
    if _NO_READING.fullmatch(text):
        return None
    if _TEXT.match(text) and text.isprintable() and "\ufffd" not in text:
        return text
    raise ValueError(f"{text[:40]!r} is neither a number nor JSON; if this is no sensor, narrow --topic")


def _sender(document: dict[str, Any]) -> str:
    """The name that a device gives itself, which keeps apart the devices that share a topic."""
    if "model" in document and "id" in document:  # rtl_433; elsewhere, `id` may number the messages
        return f"{document['model']}-{document['id']}"
    return "" if document.keys().isdisjoint(_SENDER_KEYS) else _name(document, _SENDER_KEYS)


def _name(document: dict[str, Any], keys: Sequence[str]) -> str:
    """The values of these keys. A number is a name only under a key that cannot hold a measurement."""
    return "/".join(
        str(name)
        for key in keys
        if type(name := document.get(key)) is str or (type(name) is int and key.lower().endswith(_SERIALS))
    )


def _open_uplink(topic: str, uplink: dict[str, Any]) -> tuple[str, Any]:
    """The device and the decoded fields of a LoRaWAN uplink. The rest of it describes the radio."""
    device, info, message = topic, uplink.get("deviceInfo"), uplink.get("uplink_message")
    if isinstance(message, dict):  # The Things Stack
        fields, raw = message.get("decoded_payload"), message.get("frm_payload")
    elif isinstance(info, dict) and "devEui" in info:  # ChirpStack, whose topics hold no readable name
        device = f"{info.get('deviceName', '')}/{info['devEui']}"
        fields, raw = uplink.get("object"), uplink.get("data")
    else:
        return topic, uplink
    if fields is None and raw:
        raise ValueError("the uplink is not decoded; give the device a codec or a payload formatter")
    return device, fields


def _is_within(number: Any, low: float, high: float) -> bool:
    return type(number) in (int, float) and low <= number <= high
