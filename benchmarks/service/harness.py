"""Starting the service, and measuring its processes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import psutil

from covnet.client import Client
from covnet.local import LocalService
from covnet.stream import connect, stream_key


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


def by_role(service: LocalService, measure: Callable[[psutil.Process], float]) -> np.ndarray:
    """A figure for the service's own process, for Redis, and for the fitting processes together."""
    parent, totals = psutil.Process(service.process.pid), np.zeros(3)
    for process in (parent, *parent.children()):
        with suppress(psutil.NoSuchProcess):
            role = 0 if process is parent else 1 if process.name().endswith("-server") else 2
            totals[role] += measure(process)
    return totals
