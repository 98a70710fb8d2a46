import gzip
import json
import time

import numpy as np
import pytest

from covnet.stream import pack, stream_key
from tests.api.network import refusal

ROWS = [("a", 0, 1.0), ("b", 0, 0.0), ("a", 1, 3.5), ("a", 2, -1.0), ("b", 2, 4.0)]
AS_ROWS = json.dumps({"readings": [{"sensor": s, "round": r, "value": v} for s, r, v in ROWS]})
AS_CSV = "sensor,round,value\n" + "".join(f"{s},{r},{v}\n" for s, r, v in ROWS)
JSON, CSV = {"content-type": "application/json"}, {"content-type": "text/csv"}
PACKED = {"content-type": "application/vnd.covnet.packed"}
GOOD = {"sensor": "a", "round": 0, "value": 1, "p": 0.5}

BODIES = {
    "rows": (AS_ROWS, JSON),
    "bare curl": (AS_ROWS, {"content-type": "application/x-www-form-urlencoded"}),
    "UTF-16": (AS_ROWS.encode("utf-16"), JSON),
    "gzip": (gzip.compress(AS_ROWS.encode(), mtime=0), JSON | {"content-encoding": "gzip"}),
    "columns": (
        '{"readings": {"sensor": ["a","b","a","b","a","b"], "round": [0,0,1,1,2.0,2], '
        '"value": [1,0,3.5,null,-1,4], "p": [1,1,null,1,1,1]}}',
        JSON,
    ),
    "rounds": (
        '{"rounds": [{"round": 2, "values": [-1,4]}, {"round": 0, "values": [1,0], "p": [1,1]}, '
        '{"round": 1, "values": [3.5,null]}]}',
        JSON,
    ),
    "NaN for no reading": (
        '{"rounds": [{"round": 2, "values": [-1,4]}, {"round": 0, "values": [1,0]}, '
        '{"round": 1, "values": [3.5,NaN], "p": [1,-nan]}]}',
        JSON,
    ),
    "packed": (pack([0, 1] * 3, [0, 0, 1, 1, 2, 2], [1, 0, 3.5, np.nan, -1, 4]), PACKED),
    "CSV": (AS_CSV, CSV),
    "CSV in gzip": (gzip.compress(AS_CSV.encode(), mtime=0), CSV | {"content-encoding": "gzip"}),
    "wide CSV from a spreadsheet": ("\ufeffRound;b;a;\r\n0;0;1;\r\n1;NA;3,5;\r\n\r\n2;4;-1;\r\n;;;", CSV),
}


@pytest.mark.parametrize(("body", "headers"), BODIES.values(), ids=BODIES)
def test_every_form_gives_the_same_estimate(network, body, headers):
    network.create()
    receipt = network.expect(202, "POST", "/observations", content=body, headers=headers)
    assert receipt == {"accepted": 5, "plan_version": 0}
    assert network.flush()["rounds"] == 3
    np.testing.assert_allclose(network.matrix(), [[np.var([1, 3.5, -1]), -2], [-2, 4]])


@pytest.mark.parametrize(
    ("bad", "field", "fix"),
    [
        ({"sensor": "z"}, "sensor", "unknown sensor 'z'"),
        ({"sensor": 7}, "sensor", "as a string"),
        ({"p": 0}, "p", "from 1e-06 to 1"),
        ({"p": 1.5}, "p", "from 1e-06 to 1"),
        ({"value": float("inf")}, "value", "finite"),
        ({"value": 1e31}, "value", "1e+30"),
        ({"value": "20.5"}, "value", "a number, without quotes"),
        ({"value": True}, "value", "number"),
        ({"round": -1}, "round", "whole number"),
        ({"round": 1.5}, "round", "whole number"),
        ({"round": 10**16}, "round", "whole number"),
        ({"round": None}, "round", "missing"),
    ],
)
@pytest.mark.parametrize("shape", ["rows", "columns"])
def test_one_bad_reading_refuses_the_whole_request(network, redis, shape, bad, field, fix):
    network.create()
    rows = [GOOD, GOOD | bad]
    readings = rows if shape == "rows" else {key: [row[key] for row in rows] for key in GOOD}
    named, detail = refusal(
        network.request("POST", "/observations", content=json.dumps({"readings": readings}))
    )
    assert named == (f"readings[1].{field}" if shape == "rows" else f"readings.{field}[1]")
    assert fix in detail
    assert redis.xlen(stream_key(network.name)) == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: json.dumps({"readings": {key: [value] * 200_001 for key, value in GOOD.items()}}),
        lambda: iter([b" " * 2**20] * 33),
        lambda: gzip.compress(b" " * 2**26, compresslevel=1),
        lambda: b'{"rounds": [' + b"[]," * 2_000_000 + b"[]]}",
    ],
    ids=["readings", "bytes", "gzip", "values"],
)
def test_an_oversized_request_is_refused(network, make):
    network.create()
    assert "in parts" in refusal(network.request("POST", "/observations", content=make()), 413)[1]


def test_the_extremes_that_are_accepted_overflow_nothing(network):
    network.create(batch_size=2)
    network.send([[1e30, -1e30], [-1e30, 1e30]], p=1e-6, first_round=10**15 - 1)
    network.flush()
    np.testing.assert_allclose(network.matrix(), [[1e60, -1e60], [-1e60, 1e60]])
    assert np.isfinite(np.array(network.get("/accuracy", entries=True)["standard_error"], float)).all()


def test_a_resent_reading_counts_once(network):
    network.create("a")
    network.send([[0], [1], [2]])
    network.send([[2]], first_round=2)
    network.flush()
    assert network.matrix()[0, 0] == pytest.approx(2 / 3)
    assert network.counters() == {"accepted": 4, "folded": 3, "duplicate": 1}


def test_a_request_resent_under_its_key_is_not_counted_again(network):
    network.create()
    for _ in range(2):
        network.expect(202, "POST", "/observations", content=AS_ROWS, headers={"Idempotency-Key": "k"})
    assert network.counters() == {"accepted": 5, "pending": 5}


def test_a_plain_redis_client_is_a_node(network, redis):
    network.create("a", late_rounds=0)
    key = f"covnet:{{{network.name}}}:readings"
    for line in ("sensor a round 7 value 21.5 p 0.25", "sensor a round x value 1", "sensor a progress 99"):
        redis.execute_command("XADD", key, "*", *line.split())
    redis.xadd(key, {"packed": pack(0, [8, 100], [1.0, 2.0])})
    assert network.counters() == {"accepted": 4, "folded": 1, "invalid": 1, "late": 1, "pending": 1}
    assert network.get("/covariance")["mean"] == [21.5]
    assert network.get("/rejected") == {
        "late": [{"sensor": "a", "round": 8, "value": 1.0, "p": 1.0}],
        "invalid": [{"reason": "round must be a number, not 'x'", "entry": "sensor a round x value 1"}],
    }


def test_loggers_that_each_send_their_own_columns_make_nobody_late(network):
    network.create(batch_size=2)
    for table in ("round,a\n0,1\n1,3", "round,b\n0,2\n1,6"):
        network.expect(202, "POST", "/observations", content=table, headers=CSV)
    assert network.counters() == {"accepted": 4, "folded": 4}


def test_columns_may_hold_a_retired_sensors_p_of_zero_beside_null(network):
    network.create(budget=1)
    network.patch(retire_sensors=["a"])
    p = network.get("/probabilities")["p"]
    readings = {"sensor": ["a", "b"], "round": [0, 0], "value": [None, 1], "p": p}
    assert network.post(readings=readings)["accepted"] == 1


@pytest.mark.parametrize(
    ("body", "fix"),
    [(AS_CSV, "text/csv"), (json.dumps(GOOD), '{"readings": ['), ('{"values": [1, 2]}', '{"rounds": [')],
    ids=["CSV", "reading", "round"],
)
def test_a_body_without_its_wrapping_is_shown_the_right_one(network, body, fix):
    network.create()
    assert fix in refusal(network.request("POST", "/observations", content=body))[1]


def test_an_id_that_holds_nan_is_not_taken_for_one(network):
    network.create(['a "NaN", \\', "nan"])
    readings = {"sensor": network.ids, "round": [0, 0], "value": [1, float("nan")]}
    receipt = network.expect(202, "POST", "/observations", content=json.dumps({"readings": readings}))
    assert receipt["accepted"] == 1


def test_positions_meant_for_an_earlier_network_of_the_name_are_refused(network):
    network.create("ab")
    headers = PACKED | {"covnet-network-id": network.get("/probabilities")["network_id"]}
    network.expect(202, "POST", "/observations", content=pack(0, 0, 1.0), headers=headers)
    network.request("DELETE")
    network.create("ba")
    refusal(network.request("POST", "/observations", content=pack(0, 0, 1.0), headers=headers), 409)
    assert network.counters() == {}


def test_on_the_clock_a_reading_with_no_time_takes_that_of_its_arrival(network):
    network.create(period_seconds=3600, start_time=time.time() - 7.1 * 3600)
    network.post(readings=[{"sensor": "a", "value": 1}])
    network.expect(202, "POST", "/observations", content="sensor,value\nb,2", headers=CSV)
    for gap in ("sensor,time,value\nb,,2", "time,a,b\n,1,2"):
        assert (
            refusal(network.request("POST", "/observations", content=gap, headers=CSV))[0] == "line 2, time"
        )
    network.flush()
    assert [sensor["last_round"] for sensor in network.get("/sensors")["sensors"]] == [7, 7]


def test_the_receipt_counts_the_readings_that_are_too_late_to_be_folded(network):
    network.create("a", batch_size=10, late_rounds=10)
    network.send(np.arange(50.0)[:, None])
    oldest = network.get(wait=60)["oldest_round"]
    assert network.send([[1], [2], [3]], first_round=oldest - 2)["late"] == 2
    assert network.counters()["late"] == 2
    assert "late" not in network.send([[1]], first_round=50)
