"""What is found in a message. The payloads have the shapes that each system documents."""

import json
import math
from datetime import UTC, datetime
from urllib.parse import unquote
from zoneinfo import ZoneInfo

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from covnet import limits
from covnet.bridge.fields import FieldChoice
from covnet.bridge.payloads import PayloadReader
from covnet.bridge.topics import own_topic, without_overlaps

WHEN = datetime(2026, 3, 2, 8, 15, tzinfo=UTC).timestamp()
ZIGBEE = {
    "temperature": 20.7,
    "humidity": 0,
    "battery": 91,
    "voltage": 2900,
    "linkquality": 120,
    "occupancy": True,
}
TASMOTA = {
    "Time": "2026-03-02T09:15:00",
    "DS18B20-1": {"Id": "000012345678", "Temperature": 18.4},
    "TempUnit": "C",
}
CHIRPSTACK = {
    "time": "2026-03-02T08:15:00+00:00",
    "deviceInfo": {"deviceName": "plot-3", "devEui": "00aa"},
    "fCnt": 41,
    "rxInfo": [{"rssi": -80, "channel": 2}],
    "data": "AOY=",
    "object": {"temperature": 23.0, "BatV": 3.1},
}
THINGS = {
    "end_device_ids": {"device_id": "plot-3"},
    "received_at": "2026-03-02T08:15:00.000000123Z",
    "uplink_message": {"f_port": 2, "frm_payload": "AOY=", "decoded_payload": {"soil": {"moisture": 0}}},
}


def read(topic, payload, only=(), skip=(), **options):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return PayloadReader("lab", ["#"], FieldChoice(only, skip), **options).read(topic, payload)


def values(*args, **options):
    return {reading.sensor: reading.value for reading in read(*args, **options).readings}


@pytest.mark.parametrize(
    ("topic", "payload", "expected", "time"),
    [
        (
            "zigbee2mqtt/hall",
            ZIGBEE,
            {"zigbee2mqtt/hall/temperature": 20.7, "zigbee2mqtt/hall/humidity": 0},
            None,
        ),
        ("z/plug", {"voltage": 230, "update": {"installed_version": 7}}, {"z/plug/voltage": 230}, None),
        ("tele/a/SENSOR", TASMOTA, {"tele/a/SENSOR/DS18B20-1/Temperature": 18.4}, WHEN),
        ("tele/a/SENSOR", {"E": {"P": [1, 2]}}, {"tele/a/SENSOR/E/P/0": 1, "tele/a/SENSOR/E/P/1": 2}, None),
        ("wifi-node/sensor/hall/state", b"19.6", {"wifi-node/sensor/hall/state": 19.6}, None),
        ("application/1/device/00aa/event/up", CHIRPSTACK, {"plot-3/00aa/temperature": 23}, WHEN),
        ("v3/a@t/devices/plot-3/up", THINGS, {"v3/a@t/devices/plot-3/up/soil/moisture": 0}, WHEN),
        ("site/bridge/strain", b'\xef\xbb\xbf "-1.5e2"\r\n\0', {"site/bridge/strain": -150}, None),
        ("d", b'{"a": nan, "b": 1, "c":-Infinity}', {"d/b": 1}, None),
        ("tele/z/SENSOR", {"Zb": {"0x1": {"T": 2, "Endpoint": 1}}}, {"tele/z/SENSOR/Zb/0x1/T": 2}, None),
        ("all", {"sensor": "hall", "t": 1}, {"all/hall/t": 1}, None),
        ("all", {"device_id": 7, "t": 1}, {"all/7/t": 1}, None),
        ("all/hall", {"sensor": "hall", "t": 1}, {"all/hall/t": 1}, None),
        ("all", {"sensor": "DHT22", "mac": "0a", "t": 1}, {"all/0a/DHT22/t": 1}, None),
        ("z/valve", {"sensor": "internal", "t": 1, "linkquality": 9}, {"z/valve/t": 1}, None),
        ("z/a", {"t": 1, "comfort_temperature_min": 19, "max_humidity_alarm": 80}, {"z/a/t": 1}, None),
        ("rtl/events", {"model": "Nexus", "id": 9, "t": 1}, {"rtl/events/Nexus-9/t": 1}, None),
        ("covnet/lab/readings/battery/1", b"3", {"battery/1": 3}, None),
    ],
)
def test_readings_are_found(topic, payload, expected, time):
    found = read(topic, payload, zone=ZoneInfo("Europe/Paris"))
    assert {reading.sensor: reading.value for reading in found.readings} == expected
    assert {reading.time for reading in found.readings} == {time}
    assert found.faults == []


@pytest.mark.parametrize(
    ("topic", "payload"),
    [
        ("zigbee2mqtt/bridge/info", {"network": {"channel": 11}}),
        ("zigbee2mqtt/hall/availability", {"state": "online"}),
        ("zigbee2mqtt/lamp/set", {"brightness": 3}),
        ("tele/a/STATE", {"LoadAvg": 19}),
        ("homeassistant/sensor/a/config", {"expire_after": 60}),
        ("node/sensor/hall/state", b"nan"),
        ("node/sensor/wifi_signal/state", b"-60"),
        ("node/sensor/hall/state", b"None"),
        ("ha/sensor/hall/state", b"unavailable"),
        ("ha/sun/sun/state", b"above_horizon"),
        ("ha/sensor/hall/friendly_name", b'"Hall 2"'),
        ("homeassistant/climate/hall/max_temp", b"35"),
        ("ha/sensor/hall_battery/state", b"90"),
        ("ha/sensor/hall/last_updated", b"2026-03-02T08:15:00+00:00"),
        ("application/1/device/00aa/event/status", {"margin": 7}),
        ("v3/a/devices/b/up", {"end_device_ids": {}, "uplink_message": {"f_cnt": 3}}),
        ("covnet/lab/field/a", {"value": 1}),
        ("covnet/other/readings/a", b"1"),
        ("covnet/lab/readings/a", {"value": None}),
        ("cleared", b""),
    ],
)
def test_what_is_no_reading_is_no_fault(topic, payload):
    found = read(topic, payload)
    assert (found.readings, found.faults) == ([], [])


@pytest.mark.parametrize(
    ("topic", "payload", "words"),
    [
        ("d", b"21,5", "neither a number nor JSON"),
        ("d", b"21.5 C", "neither a number nor JSON"),
        ("d", b"1e999", "beyond"),
        ("covnet/lab/readings/a", b"warm", "send a number"),
        ("d", b"[" * 500 + b"]" * 500, "nested"),
        ("d", b" " * 300_000, "longer"),
        ("application/1/device/00aa/event/up", CHIRPSTACK | {"object": None}, "codec"),
        ("covnet/lab/readings/", b"1", "sensor's id"),
        ("covnet/lab/readings/a", {"temperature": 1}, '"value"'),
        ("covnet/lab/readings/a", {"value": True}, '"value"'),
        ("covnet/lab/readings/a", {"value": 1, "round": 1.5}, "whole number"),
        ("covnet/lab/readings/a", {"value": 1, "round": 1, "time": WHEN}, "not both"),
        ("covnet/lab/readings/a", {"value": 1, "time": 12}, "clock"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_is_named(topic, payload, words):
    found = read(topic, payload)
    assert found.readings == []
    assert words in found.faults[0]


@pytest.mark.parametrize(
    "time", [WHEN, int(WHEN * 1e3), WHEN * 1e6, int(WHEN * 1e9), str(WHEN), "2026-03-02 08:15z"]
)
def test_a_time_in_any_usual_form(time):
    assert read("d", {"t": 1, "Timestamp": time}).readings == [("d/t", 1, WHEN, None, None)]
    assert read("d", {"t": 1, "at": time}, time_key="at").readings == [("d/t", 1, WHEN, None, None)]


@pytest.mark.parametrize("time", ["2026-03-02T09:15:00", "1970-01-01T00:00:09Z", 86_400, "2026-03-02", [1]])
def test_a_time_that_would_be_a_guess_is_reported_and_not_used(time):
    found = read("d", {"Time": time, "t": 1})
    assert found.readings == [("d/t", 1, None, None, None)]
    assert "time of arrival" in found.faults[0]


def test_fields_can_be_chosen():
    assert values("z/a", ZIGBEE, only=["Temperature", "batt*"]) == {
        "z/a/temperature": 20.7,
        "z/a/battery": 91,
    }
    assert values("z/a", ZIGBEE, skip=["a/humidity"]) == {"z/a/temperature": 20.7}
    assert values("n/sensor/hall_temp/state", b"1", only=["*_temp"]) == {"n/sensor/hall_temp/state": 1}
    assert values("d", {"t": "1.5"}) == {}
    assert values("d", {"t": "1.5"}, only=["t"]) == {"d/t": 1.5}


def test_the_items_of_a_list_keep_their_ids_when_their_order_changes():
    items = [
        {"measurementId": 4097, "measurementValue": 28, "type": "report_telemetry"},
        {"measurementId": 4098, "measurementValue": 65, "type": "report_telemetry"},
        {"battery": 100, "type": "upload_battery"},
    ]
    expected = {"d/messages/4097/measurementValue": 28, "d/messages/4098/measurementValue": 65}
    assert values("d", {"messages": items}) == values("d", {"messages": items[::-1]}) == expected


@pytest.mark.parametrize(
    ("first", "second", "ids"),
    [
        ({"time": WHEN}, {"time": WHEN + 60}, ["d/t", "d/t"]),
        ({"time": WHEN, "name": "a"}, {"time": WHEN + 60, "name": "a"}, ["d/a/t", "d/a/t"]),
        ({"time": WHEN}, {"time": WHEN}, ["d/0/t", "d/1/t"]),
        ({"time": WHEN, "room": "a"}, {"time": WHEN + 60, "room": "b"}, ["d/0/t", "d/1/t"]),
        ({"name": "a"}, {"name": "a"}, ["d/0/t", "d/1/t"]),
    ],
)
def test_a_list_is_one_sensors_history_only_if_nothing_but_time_tells_its_items_apart(first, second, ids):
    readings = read("d", [first | {"t": 1}, second | {"t": 2}]).readings
    assert [reading[:3] for reading in readings] == [
        (ids[0], 1, first.get("time")),
        (ids[1], 2, second.get("time")),
    ]


def test_a_status_topic_is_read_if_a_filter_names_its_last_level():
    reader = PayloadReader("lab", ["#", "homeassistant/+/+/current_temperature"], FieldChoice())
    assert reader.read("homeassistant/climate/hall/current_temperature", b"21").readings
    assert not reader.read("homeassistant/climate/hall/max_temp", b"35").readings


def test_long_ids_stay_apart():
    ids = [sensor for start in "ab" for sensor in values(start + "x" * 200, {"t": 1, "h": 2})]
    assert len(set(ids)) == 4
    assert {len(sensor) for sensor in ids} == {limits.MAX_ID_LENGTH}


KEYS = st.sampled_from(
    [*CHIRPSTACK, *THINGS, "devEui", "decoded_payload", "value", "round", "p", "sensor", "model", "id"]
) | st.text(max_size=3)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.datetimes().map(str)
DOCUMENTS = st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=8)
SAMPLES = st.sampled_from([ZIGBEE, TASMOTA, CHIRPSTACK, THINGS, {"value": 1}])
ALTERED = st.builds(lambda sample, key, new: sample | {key: new}, SAMPLES, KEYS, DOCUMENTS)
ENCODED = (DOCUMENTS | ALTERED).map(lambda document: json.dumps(document).encode())
DAMAGED = st.builds(
    lambda b, i, new: b[:i] + new + b[i + 1 :], ENCODED, st.integers(0, 200), st.binary(max_size=2)
)


@settings(max_examples=200)
@given(st.sampled_from(["d", "covnet/lab/readings/a"]), st.text(max_size=4), ENCODED | DAMAGED | st.binary())
def test_any_message_gives_only_readings_that_the_service_takes(topic, ending, payload):
    for reading in read(topic + ending, payload, zone=ZoneInfo("Europe/Paris")).readings:
        sensor, value, time, round, p = orjson.loads(orjson.dumps(tuple(reading)))
        assert 0 < len(sensor) <= limits.MAX_ID_LENGTH
        assert math.fabs(value) <= limits.MAX_VALUE
        assert time is None or (1e9 <= time < 1e10 and round is None)
        assert round is None or (type(round) is int and 0 <= round <= limits.MAX_ROUND)
        assert p is None or limits.MIN_P <= p <= 1


@given(st.text(min_size=1, max_size=limits.MAX_ID_LENGTH) | st.text("/+#%2F\0", min_size=1, max_size=20))
def test_any_id_is_one_level_of_its_topic_and_comes_back(sensor):
    topic = own_topic("lab", "readings", sensor)
    *_, level = levels = topic.split("/")
    assert (len(levels), unquote(level)) == (4, sensor)
    assert level.isprintable()
    assert not {"+", "#"} & set(level)
    assert values(topic, b"1") == {sensor: 1}


FILTERS = st.builds(
    lambda levels, end: "/".join(levels + end),
    st.lists(st.sampled_from("ab+"), min_size=1, max_size=3),
    st.sampled_from([[], ["#"]]),
)


@given(st.lists(FILTERS, max_size=5), st.lists(st.sampled_from("ab"), min_size=1, max_size=4).map("/".join))
def test_a_wanted_topic_matches_exactly_one_subscription(filters, topic):
    matches = sum(topic_matches_sub(merged, topic) for merged in without_overlaps(filters))
    assert any(topic_matches_sub(wanted, topic) for wanted in filters) <= matches <= 1
