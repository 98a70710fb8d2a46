"""Freeze a data folder in today's formats: `python -m tests.formats.freeze NAME`.

Run it once for each release that raises a format's version. Never change or remove an earlier archive.
"""

import io
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np

from covnet.local import LocalService
from covnet.store.embedded import EmbeddedServer
from covnet.stream import connect, pack, stream_key
from tests.api.network import Network
from tests.support import wait_for

ADMIN = "admin"
SENSORS = ["a", "b", {"id": "café", "cost": 2, "unit": "K", "x": 1, "y": 2}, {"id": "d", "valid": [0, 50]}]
SHOWN = ["covariance", "covariance?estimator=fitted", "field", "probabilities", "history", "rejected"]
SHOWN_SINCE_2 = ["series?from=2300&to=2399", "accuracy"]
SETTINGS = {"budget": 2.5, "grace_seconds": 86400, "silence_seconds": 86400, "outliers": "reject"}


@contextmanager
def served(name, **options):
    headers = {"authorization": f"Bearer {ADMIN}"}
    with (
        LocalService(token=ADMIN, **options) as service,
        httpx.Client(base_url=service.url, headers=headers, timeout=120) as http,
    ):
        yield service, Network(http, name)


def _fill(folder):
    """Leave a checkpoint with all that one can hold, and a second network with unread entries too."""
    rng = np.random.default_rng(0)
    field = 20 + (rng.normal(size=(2700, 1)).cumsum(axis=0) / 10 + rng.normal(size=(2700, 4)) / 4)
    values = np.where(rng.random(field.shape) < 0.5, field.round(2), np.nan)
    values[2650, 0] = 20
    kept = {"values": values}
    with served("settled", data_dir=folder) as (service, settled), connect(service.redis_url) as redis:
        networks = [settled, unread := Network(settled.http, "unread")]
        # The readings keep to no schedule, so the first network also stores the evidence for a flag.
        for network, sampling in zip(networks, ["together", "independent"], strict=True):
            network.create(SENSORS, sampling=sampling, **SETTINGS)
            network.send(values[:2450], 0.5)  # past the fitted model's window, and into an open batch
            network.post(readings=[{"sensor": "a", "round": 0, "value": 1}])
            redis.xadd(stream_key(network.name), {"sensor": "nobody", "progress": 1})
            network.get("/field", wait=60)
        kept["token"] = settled.expect(201, "POST", "/tokens", json={"role": "read"})["token"]
        kept |= {route: settled.request("GET", f"/{route}").text for route in [*SHOWN, *SHOWN_SINCE_2]}

    with (
        EmbeddedServer(folder) as server,
        connect(server.url) as redis,
        served("unread", args=["--role", "api", "--redis-url", server.url]) as (_, api),
    ):
        redis.bgrewriteaof()  # so that the folder holds both a snapshot and a log
        wait_for(lambda: not redis.info("persistence")["aof_rewrite_in_progress"])
        api.ids = unread.ids
        api.send(values[2450:2550], 0.5, first_round=2450)
        api.request("PATCH", json={"budget": 3})  # a command in the stream
        rounds, sensors = np.nonzero(~np.isnan(values[2550:]))
        entry = pack(sensors, 2550 + rounds, values[2550:][rounds, sensors], 0.5)
        redis.xadd(stream_key("unread"), {"packed": entry})
        redis.xadd(stream_key("unread"), {"sensor": "a", "round": 2650, "value": -1, "p": 0.5})  # a repeat
        redis.xadd(stream_key("unread"), {"progress": 2699})
    return kept


def _freeze(name):
    with (
        tempfile.TemporaryDirectory() as temporary,
        tarfile.open(Path(__file__).with_name(f"{name}.tar.xz"), "x:xz") as archive,
    ):
        folder = Path(temporary, "data")
        np.savez(kept := io.BytesIO(), **_fill(folder))
        files = {"kept.npz": kept.getvalue()}
        for path in [folder / "FORMAT", folder / "SERVER", *sorted((folder / "appendonlydir").iterdir())]:
            files[str(path.relative_to(temporary))] = path.read_bytes()
        for path, data in files.items():
            member = tarfile.TarInfo(path)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


if __name__ == "__main__":
    _freeze(sys.argv[1])
