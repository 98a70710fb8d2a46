"""How many readings a second reach the estimate.

A shared machine's speed drifts from second to second. So the service and its peer take turns, and each
figure is the median of its turns.
"""

import gzip
import time
from collections.abc import Callable, Iterator
from functools import partial

import httpx
import numpy as np
import orjson
import uvloop
from river.covariance import EmpiricalCovariance

from benchmarks.service.bare import bare_server
from benchmarks.service.harness import running, seconds
from benchmarks.service.wire import request, send_all
from benchmarks.service.workload import BATCH_SIZE, Row, Workload
from covnet.client import Client
from covnet.stream import connect, stream_key

OBSERVATIONS = "/v1/networks/bench/observations"
GZIP = "content-encoding: gzip"
PACKED = "content-type: application/vnd.covnet.packed"
STREAM = stream_key("bench")
RUNS = 5

Rate = Callable[[], float]


def folded_rate(
    client: Client, work: Workload, send: Callable[[], object], prepare: Callable[[], object] = lambda: None
) -> float:
    """Readings a second from the first byte sent until the last batch's plan is out."""

    def run() -> None:
        send()
        if client.plan("bench", after=work.batches - 1, wait=300).version != work.batches:
            raise RuntimeError("the batches were not folded")

    work.create(client, "bench")
    client.covariance("bench")  # the network's worker has started
    prepare()
    took = seconds(run)
    work.check(client, "bench")
    client.delete("bench")
    return work.readings / took


def compared(work: str, ours: Rate, name: str, peer: Rate, target: str, runs: int = RUNS) -> Row:
    rates = np.array([(ours(), peer()) for _ in range(runs)])
    (own, peers), ratios = np.median(rates, axis=0), rates[:, 0] / rates[:, 1]
    ratio = f"{own / peers:.3g}" + f" ({ratios.min():.3g} to {ratios.max():.3g})" * (runs > 1)
    return Row(work, f"{own:,.0f}/s", f"{name}, {peers:,.0f}/s", ratio, target)


def river_rate(work: Workload) -> float:
    values = work.values[:BATCH_SIZE]
    rounds = [{i: value for i, value in enumerate(row) if value == value} for row in values.tolist()]
    peer = EmpiricalCovariance(ddof=0)
    took = seconds(lambda: [peer.update(readings) for readings in rounds])
    # river centres each pair on its own means, so only its variances can equal covnet's exactly.
    np.testing.assert_allclose([peer[i, i].get() for i in range(len(work.ids))], np.nanvar(values, axis=0))
    return sum(map(len, rounds)) / took


def bulk(n: int) -> Iterator[Row]:
    work, aimed = Workload(n, batches=20_000 // n), n == 200
    entries = [work.packed(batch) for batch in range(work.batches)]
    columns = [request("POST", OBSERVATIONS, work.as_columns(batch)) for batch in range(work.batches)]
    packed = [request("POST", OBSERVATIONS, entry, PACKED) for entry in entries]
    with running() as (service, client), connect(service.redis_url) as redis:
        for what, send, target in (
            ("POST as columns", lambda: uvloop.run(send_all(service.url, columns, connections=1)), "≥ 20"),
            ("packed POSTs", lambda: uvloop.run(send_all(service.url, packed, connections=1)), "≥ 60"),
            ("packed entries", lambda: [redis.xadd(STREAM, {"packed": e}) for e in entries], "≥ 100"),
        ):
            ours, river = partial(folded_rate, client, work, send), partial(river_rate, work)
            runs = RUNS if aimed else 1
            yield compared(f"{what} until folded, n = {n}", ours, "river", river, target * aimed, runs)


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
        settings = {"sensors": ids, "policy": "listen", "period_seconds": 1, "start_time": start}
        with running() as (service, client):

            def rate(settings: dict[str, object] = settings, posts: list[bytes] = posts) -> float:
                httpx.put(f"{service.url}/v1/networks/bench", json=settings | {"batch_size": BATCH_SIZE})
                client.covariance("bench")  # the network's worker has started
                started = time.perf_counter()
                uvloop.run(send_all(service.url, posts, connections=1, status=204))
                client.flush("bench")
                took = time.perf_counter() - started
                work.check(client, "bench")
                client.delete("bench")
                return work.readings / took

            what = f"line protocol until folded, n = 200, {work.readings / len(lines):.1f} fields a line"
            yield compared(what, rate, "river", partial(river_rate, work), "≥ 100,000/s", runs=3)


def single_posts() -> Iterator[Row]:
    work = Workload(50, batches=1)
    posts = [request("POST", OBSERVATIONS, orjson.dumps({"readings": [one]})) for one in work.one_by_one()]
    with running() as (service, client), bare_server() as bare_url:

        def ours(connections: int) -> float:
            def send() -> None:
                uvloop.run(send_all(service.url, posts, connections=connections))
                client.observe("bench", progress=BATCH_SIZE - 1)

            return folded_rate(client, work, send)

        def bare(connections: int) -> float:
            sending = send_all(bare_url, posts, connections=connections)
            return len(posts) / seconds(lambda: uvloop.run(sending))

        for count, what in ((64, "64 connections"), (1, "1 connection")):
            rate, peer = partial(ours, count), partial(bare, count)
            yield compared(f"single-reading POSTs, {what}", rate, "bare FastAPI", peer, "≥ 0.5", runs=3)


def single_entries() -> Iterator[Row]:
    """The stream is filled under another name and then renamed, so that the writer is not the limit."""
    work = Workload(200, batches=10)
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

        def ours() -> float:
            copy = partial(redis.copy, "filled", "copied")
            return folded_rate(client, work, lambda: redis.rename("copied", STREAM), copy)

        def bare() -> float:
            return len(readings) / seconds(read_only)

        fill()
        yield compared("single `XADD` entries until folded", ours, "bare `XREAD` loop", bare, "≥ 0.5", runs=3)
