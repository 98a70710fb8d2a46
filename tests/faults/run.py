"""One seeded run, sent by a node that retries, and what it must come to whatever goes wrong."""

from contextlib import suppress
from functools import cache

import httpx
import numpy as np
import redis

from covnet.stream import pack, stream_key
from tests.support import wait_for

LEGS = 4
SENSORS = [f"s{i}" for i in range(130)]  # enough for a checkpoint of more than one chunk
_BATCH, _ROUNDS_A_REQUEST, _ROUNDS_A_LEG = 20, 7, 42
_SETTINGS = {
    "budget": 40,
    "batch_size": _BATCH,
    "late_rounds": 40,
    "grace_seconds": 3600,
    "silence_seconds": 3600,
}

# A long stream is checkpointed at once. This entry is long, and changes nothing.
BALLAST = {"progress": 0, "id": bytes(8 * 2**20)}

# What marks a command on its way to Redis.
APPEND = rb"\r\nCN\x01"
PUBLISH = rb"\r\nhorizon\r\n"
NEW_PLAN = rb"\r\nhorizon\r\n[\s\S]*\r\nplan_time\r\n"
CHECKPOINT_CHUNK = rb"backlog/model"
CHECKPOINT_SWAP = rb":staging\r\n\$\d+\r\n\S+:checkpoint"
ANY_COMMAND = rb"covnet:\{lab\}"


@cache
def _requests():
    """Requests that straddle batches, with duplicates and late readings, and half of them without p.

    A reading without p takes the plan's, so the estimate also depends on when each plan took effect.
    """
    rng = np.random.default_rng(5)
    mixing = rng.normal(size=(3, len(SENSORS))) * rng.uniform(0.2, 3, len(SENSORS))
    requests = []
    for first in range(0, LEGS * _ROUNDS_A_LEG, _ROUNDS_A_REQUEST):
        shape = _ROUNDS_A_REQUEST, len(SENSORS)
        values = 20 + rng.normal(size=(shape[0], 3)) @ mixing + rng.normal(size=shape)
        rounds, sensors = np.nonzero(rng.random(shape) < 0.3)
        columns = {
            "sensor": [*sensors.tolist(), int(sensors[0]), 0],
            "round": [*(first + rounds).tolist(), first + int(rounds[0]), 0],
            "value": [*values[rounds, sensors].tolist(), -1.0, -2.0],
        }
        if len(requests) % 2:
            columns["p"] = [0.3] * len(columns["value"])
        requests.append((columns, first + _ROUNDS_A_REQUEST - 1))
    return requests


def until_done(network, method, route="", **options):
    """Repeat a request for as long as it gets no answer, or is told to try again."""

    def answered():
        with suppress(httpx.TransportError):
            reply = network.request(method, route, **options)
            if reply.status_code not in (429, 503):
                return reply
            assert "retry-after" in reply.headers
        return None

    reply = wait_for(answered)
    assert reply.is_success, reply.text
    return reply.json()


class Run:
    """Every third request goes straight to the stream, through the client `stream`."""

    def __init__(self, network, stream):
        self.network, self._stream = network, stream
        self.sent = 0
        network.create(SENSORS, **_SETTINGS)

    def send(self, *legs):
        for number, (columns, progress) in enumerate(_requests()):
            if progress // _ROUNDS_A_LEG not in legs:
                continue
            if number % 3 == 2:
                self._add({"packed": pack(**columns, progress=progress), "id": f"entry-{number}"})
            else:
                readings = columns | {"sensor": [SENSORS[i] for i in columns["sensor"]]}
                body, key = {"readings": readings, "progress": progress}, f"request-{number}"
                until_done(self.network, "POST", "/observations", json=body, headers={"Idempotency-Key": key})
            self.sent += len(columns["value"])

    def bring_on_checkpoint(self):
        self._add(BALLAST)

    def checkpoint(self):
        self.bring_on_checkpoint()
        wait_for(lambda: self._stream.xlen(stream_key(self.network.name)) == 0)

    def catch_up(self):
        wait_for(lambda: until_done(self.network, "GET")["counters"]["accepted"] >= self.sent)

    def outcome(self):
        def get(route, **params):
            return until_done(self.network, "GET", route, params=params)

        status = until_done(self.network, "POST", "/flush")
        assert status["counters"]["accepted"] == self.sent
        exact = {
            key: status[key] for key in ("counters", "rounds", "batches", "plan_version", "lost_entries")
        }
        exact["history"] = [(batch["last_round"], batch["readings"]) for batch in get("/history")["history"]]
        exact["late"] = [(late["sensor"], late["round"]) for late in get("/rejected")["late"]]
        exact["received"] = [sensor["received"] for sensor in get("/sensors")["sensors"]]
        close = {
            kind: get("/covariance", estimator=kind)["covariance"] for kind in ("normalized", "unbiased")
        }
        close["p"] = get("/probabilities")["p"]
        close["standard_error"] = get("/accuracy", entries=True)["standard_error"]
        return exact, {key: np.array(numbers, float) for key, numbers in close.items()}

    def assert_same_as(self, undisturbed):
        exact, close = self.outcome()
        assert exact == undisturbed[0]
        for key, expected in undisturbed[1].items():
            tolerance = 1e-12 * np.nanmax(np.abs(expected))
            np.testing.assert_allclose(close[key], expected, rtol=0, atol=tolerance, err_msg=key)

    def _add(self, entry):
        def stored():
            with suppress(redis.ConnectionError, redis.exceptions.ClusterError):
                return self._stream.xadd(stream_key(self.network.name), entry)

        wait_for(stored)
