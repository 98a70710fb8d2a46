"""Time and memory as rounds and networks grow. The peer is the service itself at a tenth of the work."""

import time
from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.service.harness import by_role, running, wait_for_checkpoints
from benchmarks.service.workload import BATCH_SIZE, Row, Workload
from covnet.client import Client
from covnet.local import LocalService
from covnet.stream import connect, stream_key

IDLE_SECONDS = 5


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


def cpu_seconds(service: LocalService) -> np.ndarray:
    """Of the service, and of Redis with the processes that rewrote its log.

    The fitting processes are left out: they take a fixed share of the time, whatever the work.
    """
    own, redis, _ = by_role(service, lambda process: sum(process.cpu_times()[:2]))
    _, rewrites, _ = by_role(service, lambda process: sum(process.cpu_times()[2:4]))
    return np.array([own, redis + rewrites])


def rounds() -> Iterator[Row]:
    work = Workload(200, batches=50)

    def run(batches: int) -> tuple[float, list[tuple[float, float]]]:
        with running() as (service, client):
            work.create(client, "bench")
            took, sizes = 0.0, []
            for first in range(0, batches, 20):
                took += play(service, client, work, ["bench"], range(first, first + 20))
                sizes.append(megabytes(service))
            work.check(client, "bench")
        return took, sizes

    (before, _), (whole, sizes), (after, _) = run(400), run(4000), run(400)
    yield tenfold("1,200,000 rounds, n = 200", before, whole, after)
    yield Row("the rate kept up in that run", f"{work.readings * 4000 / work.batches / whole:,.0f}/s")
    for what, column in zip(("the service's", "Redis's"), np.transpose(sizes), strict=True):
        peaks = ", ".join(f"{part.max():.0f}" for part in np.split(column, 10))
        yield Row(f"{what} peak memory in each tenth of that run", f"{peaks} MB", target="flat")


def networks(many: int = 1000) -> Iterator[Row]:
    work, times, cpu_times = Workload(50, batches=10), [], []
    for count in (many // 10, many, many // 10):
        with running() as (service, client):
            empty, names = megabytes(service), created(client, work, count)
            if count == many:
                yield Row(f"{many:,} idle networks", f"{idle_share(service):.1%} of a core")
            before = cpu_seconds(service)
            times.append(play(service, client, work, names, range(work.batches)))
            cpu_times.append((cpu_seconds(service) - before).sum())
            if count == many:
                own, held = np.subtract(megabytes(service), empty) / count
                yield Row("memory for each, after 10 batches", f"{own:.2f} MB, and {held:.2f} MB in Redis")
            work.check(client, names[-1])
    yield tenfold(f"{many:,} networks of 50 sensors, 10 batches each", *times)
    yield tenfold("the same, in CPU time of the service and Redis", *cpu_times)


def idle_share(service: LocalService) -> float:
    before = cpu_seconds(service)
    time.sleep(IDLE_SECONDS)
    return float((cpu_seconds(service) - before).sum() / IDLE_SECONDS)


def costs() -> Iterator[Row]:
    """What a slow network costs, the fitted model aside, as the mean of eight."""
    work = Workload(50, batches=2)
    sensors, rounds, values = work.columns(1)
    ids, sent = np.take(work.ids, sensors), range(BATCH_SIZE, BATCH_SIZE + 50)
    with running() as (service, client), connect(service.redis_url) as redis:
        names = settled(service, client, work, 8)

        def spent() -> np.ndarray:
            """Milliseconds in the service and in Redis, and kilobytes to Redis."""
            time.sleep(1)
            written = redis.info("stats")["total_net_input_bytes"]
            return np.array([*1000 * cpu_seconds(service), written / 1000]) / len(names)

        totals = [spent()]
        for round in sent:
            now = rounds == round
            for name in names:
                client.observe(name, sensor=ids[now], round=rounds[now], value=values[now], progress=round)
            time.sleep(0.1)  # so that no two rounds are applied or published together
        totals.append(spent())
        play(service, client, work, names, range(1, 2))
        wait_for_checkpoints(service, names)
        totals.append(spent())
    each = np.diff(totals, axis=0) / [[len(sent)], [1]]
    for what, (own, held, kilobytes) in zip(
        ("one round, in one POST", "one batch, with its checkpoint"), each, strict=True
    ):
        yield Row(what, f"CPU {own:.1f} ms, and {held:.1f} ms in Redis; {kilobytes:.0f} kB to Redis")


def settled(service: LocalService, client: Client, work: Workload, count: int) -> list[str]:
    """Networks whose first batch has been folded, fitted and checkpointed."""
    names = created(client, work, count)
    play(service, client, work, names, range(1))
    for name in names:
        client.field(name, wait=300)
    wait_for_checkpoints(service, names)
    return names


def created(client: Client, work: Workload, count: int) -> list[str]:
    names = [f"bench-{i}" for i in range(count)]
    for name in names:
        work.create(client, name)
    client.covariance(names[-1])  # the workers have started
    return names


def tenfold(what: str, before: float, whole: float, after: float) -> Row:
    """The short run comes before and after the long one, since a machine's speed drifts meanwhile."""
    tenth = (before + after) / 2
    return Row(what, f"{whole:.1f} s", f"a tenth, {tenth:.1f} s", f"{whole / tenth:.1f}", "≤ 10")
