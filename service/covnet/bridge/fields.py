"""Which of a device's topics and fields are sensors, and what each is called."""

import hashlib
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from covnet import limits

# Topics that carry commands, settings or a device's state of health.
_NO_MEASUREMENTS = re.compile(
    r"""
      ^[^/]+/bridge/(state|info|devices|groups|definitions|extensions|converters|health    # Zigbee2MQTT
                     |logging|event|request|response)(/|$)
    | /(availability|config|command|debug|last_updated|last_changed)$                      # also ESPHome, HA
    | ^homeassistant/(?!.*/state$)                                                         # its attributes
    | ^zigbee2mqtt/.*/(set|get)(/|$)
    | ^(cmnd|stat|tasmota/discovery|esphome/discover)/ | (^|/)tele/(.*/)?(STATE|LWT|INFO\d|RESULT)$  # Tasmota
    | ^application/[^/]+/device/[^/]+/(?!event/up$)                                        # ChirpStack
    | ^v3/[^/]+/devices/[^/]+/(?!up$)                                                      # The Things Stack
    """,
    re.VERBOSE,
)
# A field whose name holds one of these words is the device's state or setting, and not what it measures.
_HOUSEKEEPING = frozenset(
    re.findall(
        r"\w+",
        """battery batt bat batv vbat vcc linkquality link lqi rssi snr wifi uptime heap elapsed outage
        id address version firmware update calibration precision interval seq sequence fcnt endpoint
        channel model band mode err comfort alarm threshold sensitivity timeout delay offset""",
    )
)
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_DIGEST_LENGTH = 12


class Field(NamedTuple):
    sensor: str
    left_out: str
    """Why it is no sensor, or "" if it is one."""
    is_named: bool
    """Whether the user asked for it."""


def carries_measurements(topic: str) -> bool:
    return not _NO_MEASUREMENTS.search(topic)


class FieldChoice:
    """The user's `--field` and `--skip-field` patterns, and the defaults that apply without them."""

    def __init__(self, only: Sequence[str] = (), skip: Sequence[str] = ()) -> None:
        self._only, self._skip = only, skip
        self.judge = lru_cache(maxsize=4 * limits.MAX_SENSORS)(self._judge)

    def _judge(self, device: str, path: str, has_battery: bool) -> Field:
        """`path` leads to the field within the message, with a slash before each key; "" is a bare number."""
        whole = device + path
        # ESPHome and Home Assistant name the quantity in the level before `state`.
        name = path or device.removesuffix("/state").rpartition("/")[2]
        is_named = _matches(whole, self._only)
        words = {word.lower() for word in _WORDS.findall(name)}
        if _matches(whole, self._skip):
            reason = "--skip-field names it"
        elif self._only:
            reason = "" if is_named else "no --field names it"
        # Beside `battery`, Zigbee2MQTT's `voltage` is the battery's. Elsewhere it is a measurement.
        elif words & _HOUSEKEEPING or (has_battery and path == "/voltage"):
            reason = "it describes the device; name it with --field to take it"
        else:
            reason = ""
        return Field(_shortened(whole), reason, is_named)


def _matches(sensor: str, patterns: Sequence[str]) -> bool:
    """Whether a pattern matches the id, or its last levels, with or without a final `/state`."""
    forms = [f"/{sensor}".lower(), f"/{sensor}".lower().removesuffix("/state")]
    return any(fnmatchcase(form, f"*/{pattern.lower()}") for form in forms for pattern in patterns)


def _shortened(sensor: str) -> str:
    """An id within the service's limit. It keeps its end, which names the field."""
    if len(sensor) <= limits.MAX_ID_LENGTH:
        return sensor
    digest = hashlib.sha256(sensor.encode()).hexdigest()[:_DIGEST_LENGTH]
    return f"{sensor[_DIGEST_LENGTH + 1 - limits.MAX_ID_LENGTH :]}#{digest}"
