"""Each network here is damaged in its own way, beside one that is sound."""

import zlib

import numpy as np

from covnet.store.keys import key
from tests.api.network import refusal
from tests.support import wait_for

_NEWER = '{"kind": "from-the-future"}'

# By the network's name: the damage, the key that must then be left alone, and what is said of it.
DAMAGE = {
    "flipped": (lambda r, n: r.hset(key(n, "checkpoint"), "0", b"junk"), "checkpoint", "is damaged"),
    "cut": (lambda r, n: r.hdel(key(n, "checkpoint"), "0"), "checkpoint", "is damaged"),
    "garbled": (
        lambda r, n: r.hset(key(n, "checkpoint"), mapping={"0": b"junk", "crc32": zlib.crc32(b"junk")}),
        "checkpoint",
        "damaged",
    ),
    "gone": (lambda r, n: r.delete(key(n, "checkpoint")), "checkpoint", "is gone"),
    "newer": (lambda r, n: r.hset(key(n, "checkpoint"), "format", 99), "checkpoint", "format 99"),
    "newer-record": (lambda r, n: r.hset(key(n, "network"), "format", 99), "network", "format 99"),
    "newer-command": (
        lambda r, n: r.xadd(
            key(n, "readings"), {"command": _NEWER, "secret": r.hget(key(n, "network"), "secret")}
        ),
        "readings",
        "newer covnet",
    ),
    "bad-record": (lambda r, n: r.hset(key(n, "network"), "status", "junk"), "checkpoint", "is damaged"),
    "string-stream": (lambda r, n: r.set(key(n, "readings"), "junk"), "readings", "wrong type"),
    "string-record": (lambda r, n: r.set(key(n, "network"), "junk"), "network", "wrong type"),
}


def test_a_damaged_network_is_reported_and_left_alone_and_stops_no_other(stage):
    server = stage.redis()
    redis, covnet = server.client, stage.covnet(server.url)
    for name in [*DAMAGE, "sound"]:
        network = covnet.network(name)
        network.create(batch_size=2)
        network.send([[0, 0], [2, 4]])
        network.flush()
    covnet.stop()
    good_checkpoint = redis.dump(key("flipped", "checkpoint"))
    for name, (damage, _, _) in DAMAGE.items():
        damage(redis, name)
    before = {name: redis.dump(key(name, part)) for name, (_, part, _) in DAMAGE.items()}

    covnet.start()
    for name, (_, _, words) in DAMAGE.items():
        wait_for(
            lambda name=name, words=words: name in [record["network"] for record in covnet.logged(words)]
        )
        wait_for(lambda name=name: covnet.metric("covnet_halted", network=name))
        assert words in refusal(covnet.network(name).request("GET", "/covariance"), 503)[1]
    errors = {
        listed["name"]: listed["error"] for listed in covnet.http.get("/v1/networks").json()["networks"]
    }
    assert errors.pop("sound") is None
    assert [name for name, (_, _, words) in DAMAGE.items() if words not in errors[name]] == []

    for name in ("sound", "flipped"):  # a halted network still keeps what it is sent
        covnet.network(name).send([[4, 8], [6, 12]], first_round=2)
    np.testing.assert_allclose(covnet.network("sound").matrix(), [[5, 10], [10, 20]])
    assert covnet.is_ready()
    covnet.stop()
    assert {name: redis.dump(key(name, part)) for name, (_, part, _) in DAMAGE.items()} == before

    redis.restore(key("flipped", "checkpoint"), 0, good_checkpoint, replace=True)
    covnet.start()
    wait_for(lambda: covnet.network("flipped").get()["error"] is None)
    np.testing.assert_allclose(covnet.network("flipped").matrix(), [[5, 10], [10, 20]])
    for name in DAMAGE:
        assert covnet.network(name).request("DELETE").status_code == 204
    assert covnet.network("cut").create()["error"] is None
