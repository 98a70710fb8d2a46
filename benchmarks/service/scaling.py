"""Time and memory as rounds and networks grow. The peer is the service itself at a tenth of the work."""

import time
from collections.abc import Iterator

import psutil

from benchmarks.service.ingest import running
from benchmarks.service.workload import Row, Workload
from covnet.client import Client
from covnet.local import LocalService
from covnet.stream import connect, stream_key

IDLE_SECONDS = 20


def play(service: LocalService, client: Client, work: Workload, names: list[str], batches: range) -> float:
    """Seconds to fold these batches in every network, never more than ten batches ahead of the plan."""
    start = time.perf_counter()
    with connect(service.redis_url) as redis:
        for batch in batches:
            entry = {"packed": work.packed(batch)}
            for name in names:
                redis.xadd(stream_key(name), entry)
            awaited = names if batch % 10 == 9 else []
            if any(client.plan(name, after=batch, wait=300).version != batch + 1 for name in awaited):
                raise RuntimeError("the batches were not folded")
    return time.perf_counter() - start


def megabytes(service: LocalService) -> tuple[float, float]:
    """The service's resident memory, and what Redis holds."""
    with connect(service.redis_url) as redis:
        held = redis.info("memory")["used_memory"]
    return psutil.Process(service.process.pid).memory_info().rss / 1e6, held / 1e6


def cpu_seconds(service: LocalService) -> float:
    """Of the service and its children: Redis and the fitting processes."""
    parent = psutil.Process(service.process.pid)
    return sum(sum(process.cpu_times()[:2]) for process in (parent, *parent.children()))


def rounds() -> Iterator[Row]:
    work, results = Workload(200, batches=50), []
    for batches in (500, 5000):
        with running() as (service, client):
            work.create(client, "bench")
            took, peaks = 0.0, []
            for first in range(0, batches, 20):
                took += play(service, client, work, ["bench"], range(first, first + 20))
                peaks.append(megabytes(service))
            work.check(client, "bench")
            results.append((took, *map(max, zip(*peaks, strict=True))))
    (took, own, held), (long_took, long_own, long_held) = results
    yield Row(
        "1,500,000 rounds, n = 200",
        f"{long_took:.1f} s",
        f"a tenth, {took:.1f} s",
        f"{long_took / took:.1f}",
        "≤ 10",
    )
    for what, short, long in (("the service's", own, long_own), ("Redis's", held, long_held)):
        yield Row(
            f"{what} peak memory in that run",
            f"{long:.0f} MB",
            f"a tenth, {short:.0f} MB",
            f"{long / short:.2f}",
            "flat",
        )


def networks() -> Iterator[Row]:
    work, times = Workload(50, batches=10), []
    for count in (100, 1000):
        with running() as (service, client):
            names, empty = [f"bench-{i}" for i in range(count)], megabytes(service)
            for name in names:
                work.create(client, name)
            times.append(play(service, client, work, names, range(work.batches)))
            work.check(client, names[-1])
            if count == 1000:
                for name in names:
                    client.field(name, wait=300)
                time.sleep(30)  # for the last checkpoints
                before = cpu_seconds(service)
                time.sleep(IDLE_SECONDS)
                idle = (cpu_seconds(service) - before) / IDLE_SECONDS
                own, held = (
                    (now - then) / count for now, then in zip(megabytes(service), empty, strict=True)
                )
    what = "1,000 networks of 50 sensors, 10 batches each"
    yield Row(what, f"{times[1]:.1f} s", f"a tenth, {times[0]:.1f} s", f"{times[1] / times[0]:.1f}", "≤ 10")
    yield Row("those networks, idle", f"{idle:.1%} of a core")
    yield Row("memory for each of them", f"{own:.2f} MB in the service, {held:.2f} MB in Redis")
