"""Heavy reads: what they cost other networks, and every route at the limit of sensors."""

import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import httpx
import numpy as np

from benchmarks.service.harness import by_role, running, seconds, wait_for_checkpoints
from benchmarks.service.workload import BATCH_SIZE, SHARE, Row, Workload
from covnet import limits
from covnet.client import Client
from covnet.stream import connect, pack, stream_key

_MOST_GIGABYTES = 10
ROUTES = [
    *("", "/probabilities", "/sensors", "/history", "/rejected", "/field?wait=0", "/series?wait=0"),
    *("/covariance?format=npy", "/covariance", "/correlation?format=csv", "/covariance?sensors=s0,s1"),
    *("/covariance?estimator=fitted&format=npy", "/covariance?psd=true", "/precision"),
    *("/accuracy", "/accuracy?target=0.1", "/accuracy?entries=true", "/accuracy?estimator=fitted"),
]


def load(redis_url: str, client: Client, name: str, sensors: int) -> None:
    work = Workload(sensors, batches=2)
    work.create(client, name)
    with connect(redis_url) as redis:
        for batch in range(work.batches):
            # In halves, since at the limit of sensors a batch has more readings than an entry may hold.
            for half in (slice(0, None, 2), slice(1, None, 2)):
                entry = pack(*(column[half] for column in work.columns(batch)), SHARE)
                redis.xadd(stream_key(name), {"packed": entry})
            redis.xadd(stream_key(name), {"progress": (batch + 1) * BATCH_SIZE - 1})
    client.plan(name, after=work.batches - 1, wait=300)


def abandoned() -> Iterator[Row]:
    """A small network's plans, while 18 different reads of a large one's precision are made."""
    with running() as (service, client), ThreadPoolExecutor(18) as pool:
        load(service.redis_url, client, "large", 1000)
        small = Workload(20, batches=1)
        small.create(client, "small")
        client.covariance("large", sensors=["s0"])
        batches = iter(range(10**6))

        def read(leave_out: int, patience: float) -> None:
            sensors = ",".join(f"s{i}" for i in range(1000) if i != leave_out)
            with suppress(httpx.TimeoutException):
                url = f"{service.url}/v1/networks/large/precision?format=npy&sensors={sensors}"
                httpx.get(url, timeout=patience, verify=False).raise_for_status()

        def next_plan() -> None:
            batch = next(batches)
            httpx.post(
                f"{service.url}/v1/networks/small/observations", content=small.as_columns(batch), verify=False
            ).raise_for_status()
            client.plan("small", after=batch, wait=300)

        for what, first, patience in (("abandoned after a second", 0, 1), ("all awaited", 18, 600)):
            started, delays = time.perf_counter(), []
            reads = [pool.submit(read, first + i, patience) for i in range(18)]
            while not all(one.done() for one in reads) or time.perf_counter() - started < 3:
                delays.append(seconds(next_plan))
                time.sleep(0.1)
            for one in reads:
                one.result()
            work = f"another network's plan during 18 reads of `/precision`, n = 1,000, {what}"
            yield Row(work, f"slowest of {len(delays)}: {1000 * max(delays):.0f} ms", target="≤ 1 s")
            if patience == 1:
                yield Row("a further read, after those", f"{seconds(lambda: read(999, 600)):.1f} s")


def at_the_limit() -> Iterator[Row]:
    """Each route once, with a small network's slowest plan meanwhile. It needs 8 GB of memory."""
    most = limits.MAX_SENSORS
    with running() as (service, client), ThreadPoolExecutor(1) as pool:
        small, batches, peaks = Workload(20, batches=1), itertools.count(), np.zeros(4)
        small.create(client, "small")
        some = ",".join(f"s{i}" for i in range(limits.MAX_EIGEN_SENSORS))
        paths = {route or "/": f"/v1/networks/large{route}" for route in ROUTES} | {"/metrics": "/metrics"}
        paths[f"/precision of {limits.MAX_EIGEN_SENSORS:,}"] = (
            f"/v1/networks/large/precision?format=npy&sensors={some}"
        )

        def fill() -> str:
            return f"{seconds(lambda: load(service.redis_url, client, 'large', most)):.1f} s"

        def fetch(path: str) -> str:
            started = time.perf_counter()
            with httpx.stream("GET", service.url + path, timeout=600, verify=False) as reply:
                size = sum(map(len, reply.iter_raw()))
            return f"{reply.status_code} in {time.perf_counter() - started:.2f} s, {size / 1e6:.1f} MB"

        def checkpointed() -> str:
            return f"{seconds(lambda: wait_for_checkpoints(service, ['large'])):.1f} s more"

        jobs = {f"`{label}`": partial(fetch, path) for label, path in paths.items()}
        with httpx.Client(base_url=service.url, timeout=600) as http:
            for label, job in {"two batches": fill, **jobs, "the checkpoint": checkpointed}.items():
                reply, slowest = pool.submit(job), 0.0
                while not (slowest and reply.done()):
                    batch = next(batches)
                    body, started = small.as_columns(batch), time.perf_counter()
                    http.post("/v1/networks/small/observations", content=body).raise_for_status()
                    http.get(f"/v1/networks/small/probabilities?after={batch}&wait=300").raise_for_status()
                    slowest = max(slowest, time.perf_counter() - started)
                    held = by_role(service, lambda process: process.memory_info().rss / 1e9)
                    peaks = np.maximum(peaks, [*held, held.sum()])
                    if held.sum() > _MOST_GIGABYTES:
                        service.process.terminate()
                        raise MemoryError(f"{label} took the service past {_MOST_GIGABYTES} GB")
                    time.sleep(0.1)
                yield Row(f"{label}, n = {most:,}", reply.result(), f"another plan, {1000 * slowest:.0f} ms")
        parts = "the service {:.1f} GB, Redis {:.1f} GB, fitting {:.1f} GB; together {:.1f} GB"
        yield Row("the most memory held meanwhile", parts.format(*peaks))
