"""InfluxDB's write API, with its own clients as the senders."""

import gzip
import json
import time

import numpy as np
import pytest
from influxdb import InfluxDBClient as ClientV1
from influxdb.exceptions import InfluxDBClientError
from influxdb_client import InfluxDBClient as ClientV2
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from tests.api.network import Network, refusal

ROOMS = ["living room", "a,b", "x=y", "up/stairs", "küche 温度"]
LISTEN = {"policy": "listen", "auto_add": True, "period_seconds": 60}


def write_v1(service, name, points, **options):
    host, port = service.url.removeprefix("http://").split(":")
    with ClientV1(host, int(port), database=name, **options) as client:
        assert client.ping().startswith("covnet")
        client.write_points(points, time_precision="s")


def write_v2(service, name, points, gzip=False):
    with ClientV2(service.url, token="unused", org="any", enable_gzip=gzip) as client:
        assert client.ping()
        client.write_api(SYNCHRONOUS).write(name, record=points, write_precision="s")


def write(network, lines, **options):
    return network.http.post("/api/v2/write", params={"bucket": network.name}, content=lines, **options)


@pytest.mark.parametrize("gzip", [False, True])
@pytest.mark.parametrize("send", [write_v1, write_v2])
def test_what_a_client_writes_gives_numpys_covariance_and_no_flag(service, network, send, gzip):
    network.expect(201, "PUT", json=LISTEN)
    rng = np.random.default_rng(0)
    values = 20 + rng.normal(size=(150, 5)) @ rng.normal(size=(5, 5))
    start = (int(time.time()) // 60 - len(values)) * 60
    points = [
        {
            "measurement": "°C",
            "tags": {"room": room},
            "fields": {"value": value, "name": 'two\n"lines"', "on": True},
            "time": start + 60 * round + int(rng.integers(-2, 3)),
        }
        for round, row in enumerate(values.tolist())
        for room, value in zip(ROOMS, row, strict=True)
    ]
    send(service, network.name, points, gzip=gzip)
    network.flush()
    reply = network.get("/covariance")
    assert reply["sensors"] == [f"°C,room={room} value" for room in ROOMS]
    np.testing.assert_allclose(reply["covariance"], np.cov(values.T, bias=True))
    assert network.counters() == {"accepted": 750, "folded": 750}
    assert [sensor["flags"] for sensor in network.get("/sensors")["sensors"]] == [[]] * 5
    counted = f'covnet_left_out_total{{network="{network.name}",reason="not_a_number"}} 1500.0'
    assert counted in network.http.get("/metrics").text


def test_each_client_shows_the_cause_of_a_refusal(service, name):
    point = {"measurement": "m", "fields": {"v": 1}}
    with pytest.raises(InfluxDBClientError, match="there is no network"):
        write_v1(service, name, [point])
    with pytest.raises(ApiException) as refused:
        write_v2(service, name, [point])
    assert refused.value.message.startswith("there is no network")


@pytest.mark.parametrize("body", ["", "\n"])
def test_the_empty_write_by_which_senders_test_their_settings(network, body):
    network.expect(201, "PUT", json=LISTEN)
    assert write(network, body).status_code == 204


def test_bad_lines_and_unlisted_sensors_are_reported_and_the_rest_is_stored(network):
    network.create(["air t", {"id": "air battery", "retired": True}], budget=1, period_seconds=3600)
    reply = write(network, "air t=21,battery=90,rssi=-70\nair t=")
    assert reply.status_code == 204
    assert (reply.headers["covnet-accepted"], reply.headers["covnet-left-out"]) == ("1", "3")
    unknown, malformed = json.loads(reply.headers["covnet-warnings"])
    assert "unknown sensor 'air rssi'" in unknown
    assert "line 2" in malformed
    assert [entry["entry"] for entry in network.get("/rejected")["invalid"]] == ["air rssi", "air t="]
    assert "line 1" in refusal(write(network, "air t="), 400)[1]
    assert len(network.get("/rejected")["invalid"]) == 2
    assert network.counters() == {"accepted": 1, "pending": 1}


def test_requests_that_cannot_be_stored_say_why(network):
    network.create()
    assert "period_seconds" in refusal(write(network, "a v=1"), 400)[1]
    assert "32 MB" in refusal(write(network, gzip.compress(b"\n" * 2**26, compresslevel=1)), 413)[1]
    assert refusal(network.http.post(f"/write?db={network.name}&precision=d"), 400)[0] == "precision"
    assert refusal(network.http.post("/write?db=a%20b"), 400)[0] == "db"


def test_overload_gets_a_status_that_senders_retry(without_coordinator):
    network = Network(without_coordinator, "overloaded")
    network.create(["m v"], period_seconds=60)
    assert write(network, "m v=1").status_code == 204
    refused = write(network, "m v=2")
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    network.request("DELETE")


def test_a_verbose_ping_gets_200_as_from_influxdb_1(http):
    assert http.get("/ping?verbose=true&u=any&p=any").json()["version"].startswith("covnet")
    assert http.get("/ping?verbose=false").status_code == http.head("/ping").status_code == 204
