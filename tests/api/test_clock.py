"""Grace, silence, and networks whose rounds follow the clock."""

import time

import pytest

from covnet.stream import stream_key
from tests.api.network import refusal
from tests.support import wait_for

NOON = 1_772_366_400  # 2026-03-01T12:00:00Z


def reading(sensor, round, value=1.0):
    return {"sensor": sensor, "round": round, "value": value}


def test_a_dead_node_delays_a_batch_only_by_the_grace(network):
    network.create("abc", batch_size=10, grace_seconds=0.1)
    network.post(readings=[reading("a", 0)], progress={"a": 9, "b": 9})
    assert network.get("/probabilities", after=0, wait=60)["next_round"] == 10


def test_a_fast_clock_makes_nobody_late(network):
    network.create("abcdefghij", batch_size=10, grace_seconds=0)
    network.post(readings=[reading("j", 10**6)])
    for batch in range(3):
        rounds = range(10 * batch, 10 * batch + 10)
        readings = [reading(sensor, round) for sensor in "abcdefghi" for round in rounds]
        network.post(readings=readings, progress=dict.fromkeys("abcdefghi", rounds[-1]))
        network.get("/probabilities", after=batch, wait=60)
    assert network.counters() == {"accepted": 271, "folded": 270, "pending": 1}


def test_a_silent_sensors_share_goes_to_the_others_until_it_returns(network):
    network.create("abc", budget=1.5, min_p=0.1, silence_seconds=0.5)

    def plan_after_hearing(sensors):
        network.post(progress=dict.fromkeys(sensors, 0))
        return network.get("/probabilities")["p"]

    wait_for(lambda: plan_after_hearing("ab") == pytest.approx([0.7, 0.7, 0.1]))
    assert network.get("/sensors")["sensors"][2]["flags"] == ["silent"]
    wait_for(lambda: plan_after_hearing("abc") == pytest.approx([0.5] * 3))


def test_a_clocked_batch_closes_though_no_node_reports(network):
    network.create(batch_size=5, period_seconds=0.1, grace_seconds=0)
    network.post(readings=[{"sensor": "a", "time": time.time(), "value": 1.0}])
    plan = network.get("/probabilities", after=0, wait=60)
    assert (plan["version"], plan["period_seconds"], plan["start_time"]) == (1, 0.1, "1970-01-01T00:00:00Z")


@pytest.mark.parametrize(
    "moment", [NOON + 120, NOON + 179.9, str(NOON + 120), "2026-03-01T12:02:00Z", "2026-03-01 14:02:30+02:00"]
)
def test_a_time_stands_for_its_round(network, moment):
    network.create(period_seconds=60, start_time="2026-03-01T12:00:00Z")
    network.post(rounds=[{"time": moment, "values": [1, 2]}])
    network.expect(
        202, "POST", "/observations", content=f"time,a\n{moment},5", headers={"content-type": "text/csv"}
    )
    assert network.flush()["next_round"] == 3
    assert network.counters()["duplicate"] == 1


@pytest.mark.parametrize(
    ("moment", "cause"),
    [
        (NOON * 1000, "milliseconds"),
        (NOON * 10**9, "nanoseconds"),
        (NOON / 1000, "milliseconds"),
        ("2026-03-01T12:02:00", "no time zone"),
        ("2026-03-01", "no time of day"),
        ("noon", "RFC 3339"),
        (NOON - 1, "before the network's start_time"),
    ],
)
def test_a_doubtful_time_is_refused_with_its_cause(network, moment, cause):
    network.create(period_seconds=60, start_time=NOON)
    body = {"readings": [{"sensor": "a", "time": moment, "value": 1}]}
    field, detail = refusal(network.request("POST", "/observations", json=body))
    assert field == "readings[0].time"
    assert cause in detail


def test_a_time_needs_a_period(network):
    network.create()
    reply = network.request("POST", "/observations", json={"rounds": [{"time": NOON, "values": [1, 2]}]})
    assert "period_seconds" in refusal(reply)[1]


def test_a_stream_entry_may_carry_a_time(network, redis):
    network.create(period_seconds=60, start_time=NOON)
    for sensor, moment in [("a", NOON + 120), ("b", "2026-03-01T12:02:59Z"), ("a", NOON * 1000)]:
        redis.xadd(stream_key(network.name), {"sensor": sensor, "time": moment, "value": 1})
    assert network.flush()["next_round"] == 3
    assert network.counters() == {"accepted": 3, "folded": 2, "invalid": 1}
    assert "milliseconds" in network.get("/rejected")["invalid"][0]["reason"]


def test_a_leap_into_the_far_future_makes_no_reading_late(network):
    network.create(period_seconds=60, start_time=0)
    network.post(rounds=[{"time": NOON, "values": [1, 2]}])
    network.flush()
    network.post(rounds=[{"time": "2200-01-01T00:00:00Z", "values": [1, 2]}])
    network.post(progress=10**9)
    network.post(rounds=[{"time": NOON + 60, "values": [3, 4]}])
    assert network.flush()["counters"]["folded"] == 4
    assert all("a year ahead" in entry["reason"] for entry in network.get("/rejected")["invalid"])


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_present_time_is_refused_as_a_round(network, unit):
    network.create(period_seconds=60)
    now = int(time.time()) * unit
    for field, body in {
        "progress": {"progress": now},
        "readings[0].round": {"readings": [reading("a", now)]},
    }.items():
        named, detail = refusal(network.request("POST", "/observations", json=body))
        assert named == field
        assert "looks like a Unix time" in detail
    network.post(readings=[reading("a", 10**9)])


def test_the_present_time_as_a_round_in_the_stream_is_set_aside(network, redis):
    network.create(period_seconds=60)
    now = int(time.time())
    redis.xadd(stream_key(network.name), {"progress": now})
    redis.xadd(stream_key(network.name), {"sensor": "a", "round": now * 1000, "value": 1})
    network.post(rounds=[{"time": now, "values": [1, 2]}])
    counters = network.flush()["counters"]
    assert (counters["invalid"], counters["folded"]) == (2, 2)


def test_rounds_of_a_second_are_unix_times(network):
    network.create(period_seconds=1)
    now = int(time.time())
    network.post(readings=[reading("a", now)], progress=now)
