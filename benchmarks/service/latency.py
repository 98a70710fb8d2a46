"""How long a node or a reader waits."""

import asyncio
import resource
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack

import httpx
import numpy as np
import uvloop

from benchmarks.service.bare import bare_server
from benchmarks.service.harness import running, wait_for_checkpoints
from benchmarks.service.ingest import OBSERVATIONS
from benchmarks.service.wire import Line, line, request
from benchmarks.service.workload import BATCH_SIZE, SHARE, Row, Workload
from covnet.stream import connect, stream_key


async def plan_delays(url: str, work: Workload, nodes: int, batches: int) -> list[float]:
    """Milliseconds from sending a batch's last reading until each waiting node holds the new plan."""

    async def arrival(node: Line, version: int) -> float:
        plan = await node.ask(request("GET", f"/v1/networks/bench/probabilities?after={version}&wait=60"))
        if not plan.startswith(b'{"version":%d,' % (version + 1)):
            raise RuntimeError(plan)
        return time.perf_counter()

    async def keep_fitting(reader: Line) -> None:
        while True:
            await reader.ask(request("GET", "/v1/networks/bench/field?wait=60"))
            await asyncio.sleep(0.05)

    delays = []
    async with AsyncExitStack() as stack:
        sender, reader, *waiting = [await stack.enter_async_context(line(url)) for _ in range(nodes + 2)]
        stack.callback(asyncio.create_task(keep_fitting(reader)).cancel)
        for batch in range(batches):
            last = (batch + 1) * BATCH_SIZE - 1
            most = work.as_columns(batch).replace(b'"progress":%d' % last, b'"progress":0')
            arrivals = asyncio.gather(*(arrival(node, batch) for node in waiting))
            await sender.ask(request("POST", OBSERVATIONS, most), 202)
            await asyncio.sleep(0.1 + nodes / 2000)  # the nodes' requests are all in by then
            closing = b'{"readings":[{"sensor":"s0","round":%d,"value":20,"p":%g}],"progress":%d}'
            start = time.perf_counter()
            await sender.ask(request("POST", OBSERVATIONS, closing % (last, SHARE, last)), 202)
            delays += [1000 * (arrived - start) for arrived in await arrivals]
    return delays


def new_plan() -> Iterator[Row]:
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    work = Workload(200, batches=50)
    for nodes, batches, target in ((1, 200, "p99 ≤ 50 ms"), (1000, 15, "")):
        with running() as (service, client):
            work.create(client, "bench")
            median, high = np.percentile(uvloop.run(plan_delays(service.url, work, nodes, batches)), [50, 99])
        what = f"last reading until the new plan, n = 200, `fitted` running, {nodes:,} waiting"
        yield Row(what, f"median {median:.0f} ms, p99 {high:.0f} ms", target=target)


async def median_milliseconds(*asked: tuple[str, bytes, int]) -> list[float]:
    """Ask in turn, so that all meet the same machine."""
    times: list[list[float]] = [[] for _ in asked]
    async with AsyncExitStack() as stack:
        lines = [await stack.enter_async_context(line(url)) for url, _, _ in asked]
        for _ in range(60):
            for connection, (_, encoded, status), taken in zip(lines, asked, times, strict=True):
                start = time.perf_counter()
                await connection.ask(encoded, status)
                taken.append(1000 * (time.perf_counter() - start))
    return [float(np.median(taken)) for taken in times]


def covariance() -> Iterator[Row]:
    work, path = Workload(784, batches=2), "/v1/networks/bench/covariance"
    with running() as (service, client), bare_server() as bare_url, connect(service.redis_url) as redis:
        work.create(client, "bench")
        for batch in range(work.batches):
            redis.xadd(stream_key("bench"), {"packed": work.packed(batch)})
        client.field("bench", wait=300)  # so that no fit runs during the measurement
        wait_for_checkpoints(service, ["bench"])
        work.check(client, "bench")
        reply = httpx.get(service.url + path)
        httpx.put(f"{bare_url}/bytes", content=reply.content, timeout=60)
        ours, bare, unchanged = uvloop.run(
            median_milliseconds(
                (service.url, request("GET", path), 200),
                (bare_url, request("GET", "/bytes"), 200),
                (service.url, request("GET", path, header=f"if-none-match: {reply.headers['etag']}"), 304),
            )
        )
    what = f"GET covariance, n = 784, unchanged, {len(reply.content) / 1e6:.0f} MB"
    yield Row(what, f"{ours:.1f} ms", f"same bytes from memory, {bare:.1f} ms", f"{ours / bare:.2f}", "≤ 2")
    yield Row("the same with a matching ETag", f"304 in {unchanged:.1f} ms")
