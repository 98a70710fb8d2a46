"""The queue for heavy work, as the cache uses it."""

import asyncio
import threading
from functools import partial

import pytest

from covnet.api.cache import Cache
from covnet.api.problems import Problem
from covnet.api.work import WorkQueue


class Jobs:
    """Jobs that record their start, and then run until `gate` opens."""

    def __init__(self):
        self.cache, self.queue = Cache(), WorkQueue("reads", threads=1, most_waiting=3)
        self.gate, self.started = threading.Event(), []

    async def ask(self, network, key):
        async def make():
            self.started.append(key)
            await self.queue.run(partial(self.gate.wait, 30))
            return key, 1

        task = asyncio.create_task(self.cache.get(network, key, 0, make, partial(self.queue.turn, network)))
        for _ in range(3):  # the steps of the event loop that take it to its place in the queue
            await asyncio.sleep(0)
        return task


def test_equal_requests_share_a_job_and_networks_take_turns():
    async def run():
        jobs = Jobs()
        asked = [await jobs.ask("big", key) for key in "aabcc"] + [await jobs.ask("small", "z")]
        with pytest.raises(Problem, match="3 reads of big are waiting"):
            await (await jobs.ask("big", "d"))
        jobs.gate.set()
        assert await asyncio.gather(*asked) == list("aabccz")
        assert jobs.started == list("azbc")

    asyncio.run(run())


def test_a_job_that_nobody_waits_for_is_dropped_unless_it_has_started():
    async def run():
        jobs = Jobs()
        running, abandoned, shared, staying = [await jobs.ask("big", key) for key in "abcc"]
        for task in (running, abandoned, shared):
            task.cancel()
        await asyncio.wait([running, abandoned, shared])
        jobs.gate.set()
        assert await staying == "c"
        assert await (await jobs.ask("big", "a")) == "a"
        assert jobs.started == ["a", "c"]
        assert await (await jobs.ask("big", "b")) == "b"

    asyncio.run(run())
