"""How many readings a second reach the estimate. Each figure is the best of three runs."""

import gzip
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import httpx
import numpy as np
import orjson
import uvloop
from river.covariance import EmpiricalCovariance

from benchmarks.service.bare import bare_server
from benchmarks.service.wire import request, send_all
from benchmarks.service.workload import BATCH_SIZE, Row, Workload
from covnet.client import Client
from covnet.local import LocalService
from covnet.stream import connect, stream_key

OBSERVATIONS = "/v1/networks/bench/observations"
GZIP = "content-encoding: gzip"
PACKED = "content-type: application/vnd.covnet.packed"
RUNS = 3


@contextmanager
def running() -> Iterator[tuple[LocalService, Client]]:
    with LocalService() as service, Client(service.url) as client:
        yield service, client


def wait_for_checkpoints(service: LocalService, names: list[str]) -> None:
    with connect(service.redis_url) as redis:
        for name in names:
            while redis.xlen(stream_key(name)):
                time.sleep(0.5)


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def folded_rate(
    client: Client, work: Workload, send: Callable[[], object], prepare: Callable[[], object] = lambda: None
) -> float:
    """Readings a second from the first byte sent until the last batch's plan is out."""

    def run() -> None:
        send()
        if client.plan("bench", after=work.batches - 1, wait=300).version != work.batches:
            raise RuntimeError("the batches were not folded")

    times = []
    for _ in range(RUNS):
        work.create(client, "bench")
        client.covariance("bench")  # the network's worker has started
        prepare()
        times.append(seconds(run))
        work.check(client, "bench")
        client.delete("bench")
    return work.readings / min(times)


def compared(work: str, ours: float, name: str, peer: float, target: str) -> Row:
    return Row(work, f"{ours:,.0f}/s", f"{name}, {peer:,.0f}/s", f"{ours / peer:.3g}", target)


def river_rate(work: Workload) -> float:
    values = work.values[:BATCH_SIZE]
    rounds = [{i: value for i, value in enumerate(row) if value == value} for row in values.tolist()]

    def run() -> None:
        peer = EmpiricalCovariance(ddof=0)
        for readings in rounds:
            peer.update(readings)
        # river centres each pair on its own means, so only its variances can equal covnet's exactly.
        np.testing.assert_allclose(
            [peer[i, i].get() for i in range(len(work.ids))], np.nanvar(values, axis=0)
        )

    return sum(map(len, rounds)) / min(seconds(run) for _ in range(RUNS))


def bulk() -> Iterator[Row]:
    for n in (50, 200, 784):
        work = Workload(n, batches=20_000 // n)
        river, aimed = river_rate(work), n == 200
        posts = [request("POST", OBSERVATIONS, work.as_columns(batch)) for batch in range(work.batches)]
        entries = [{"packed": work.packed(batch)} for batch in range(work.batches)]
        with running() as (service, client), connect(service.redis_url) as redis:
            rate = folded_rate(client, work, lambda: uvloop.run(send_all(service.url, posts, connections=1)))  # noqa: B023
            yield compared(f"POST as columns until folded, n = {n}", rate, "river", river, "≥ 20" * aimed)
            posts = [request("POST", OBSERVATIONS, entry["packed"], PACKED) for entry in entries]
            rate = folded_rate(client, work, lambda: uvloop.run(send_all(service.url, posts, connections=1)))  # noqa: B023
            yield compared(f"packed POSTs until folded, n = {n}", rate, "river", river, "≥ 60" * aimed)
            rate = folded_rate(client, work, lambda: [redis.xadd(stream_key("bench"), e) for e in entries])  # noqa: B023
            yield compared(f"packed entries until folded, n = {n}", rate, "river", river, "≥ 100" * aimed)


def line_protocol() -> Iterator[Row]:
    """Lines as Telegraf sends them: in gzip, 5,000 to a request, with nanosecond times."""
    work = Workload(200, batches=20)
    values, start = work.values.tolist(), int(time.time()) - len(work.values)
    for fields in (1, 10):
        lines = []
        for round, row in enumerate(values):
            for device in range(0, len(row), fields):
                read = [
                    f"f{i}={value}" for i, value in enumerate(row[device : device + fields]) if value == value
                ]
                if read:
                    lines.append(f"air,device=d{device},site=north {','.join(read)} {start + round}000000000")
        ids = [f"air,device=d{i - i % fields},site=north f{i % fields}" for i in range(len(work.ids))]
        bodies = ["\n".join(lines[i : i + 5000]).encode() for i in range(0, len(lines), 5000)]
        posts = [request("POST", "/api/v2/write?bucket=bench", gzip.compress(body), GZIP) for body in bodies]
        times = []
        with running() as (service, client):
            for _ in range(RUNS):
                settings = {"sensors": ids, "policy": "listen", "period_seconds": 1, "start_time": start}
                httpx.put(f"{service.url}/v1/networks/bench", json=settings | {"batch_size": BATCH_SIZE})
                client.covariance("bench")  # the network's worker has started
                started = time.perf_counter()
                uvloop.run(send_all(service.url, posts, connections=1, status=204))
                client.flush("bench")
                times.append(time.perf_counter() - started)
                work.check(client, "bench")
                client.delete("bench")
        what = f"line protocol until folded, n = 200, {work.readings / len(lines):.1f} fields a line"
        yield compared(what, work.readings / min(times), "river", river_rate(work), "≥ 100,000/s")


def single_posts() -> Iterator[Row]:
    work = Workload(50, batches=1)
    posts = [request("POST", OBSERVATIONS, orjson.dumps({"readings": [one]})) for one in work.one_by_one()]
    with running() as (service, client), bare_server() as bare_url:

        def rates(connections: int) -> tuple[float, float]:
            def post(url: str) -> None:
                uvloop.run(send_all(url, posts, connections=connections))

            ours = folded_rate(
                client, work, lambda: (post(service.url), client.observe("bench", progress=299))
            )
            return ours, len(posts) / min(seconds(lambda: post(bare_url)) for _ in range(RUNS))

        ours, bare = rates(64)
        yield compared("single-reading POSTs, 64 connections", ours, "bare FastAPI", bare, "≥ 0.5")
        ours, bare = rates(1)
        yield compared("single-reading POSTs, 1 connection", ours, "bare FastAPI", bare, "≥ 0.5")


def single_entries() -> Iterator[Row]:
    """The stream is filled under another name and then renamed, so that the writer is not the limit."""
    work = Workload(200, batches=14)
    readings = work.one_by_one()
    with running() as (service, client), connect(service.redis_url) as redis:

        def fill() -> None:
            pipeline = redis.pipeline(transaction=False)
            for i, reading in enumerate(readings, start=1):
                pipeline.xadd("filled", reading)
                batch = int(reading["round"]) // BATCH_SIZE
                if i == len(readings) or int(readings[i]["round"]) // BATCH_SIZE > batch:
                    pipeline.xadd("filled", {"progress": (batch + 1) * BATCH_SIZE - 1})
                    pipeline.execute()

        def read_only() -> None:
            last = b"0"
            while reply := redis.xread({"filled": last}, count=4000):
                last = reply[0][1][-1][0]

        ours = folded_rate(client, work, lambda: redis.rename("filled", stream_key("bench")), fill)
        fill()
        bare = len(readings) / min(seconds(read_only) for _ in range(RUNS))
    yield compared("single `XADD` entries until folded", ours, "bare `XREAD` loop", bare, "≥ 0.5")
