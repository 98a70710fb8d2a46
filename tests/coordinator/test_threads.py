import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from covnet.coordinator.threads import FoldThreads
from covnet.store import archive
from tests.network.stream import Stream, packed


@pytest.mark.parametrize("sensors", [2, 2000])
def test_a_long_job_does_not_hold_up_the_next(sensors):
    async def both():
        threads, second_has_run = FoldThreads(), threading.Event()
        return await asyncio.gather(
            threads.run(lambda: second_has_run.wait(30), sensors), threads.run(second_has_run.set, sensors)
        )

    assert asyncio.run(both()) == [True, None]


def test_folding_in_a_second_thread_gives_the_same_state_and_history():
    rng, n = np.random.default_rng(0), 150
    rounds, sensors = np.nonzero(rng.random((400, n)) < 0.5)
    values = rng.standard_normal(len(rounds)) + rounds / 20  # the drift moves the sensors' frames
    late = rng.random(len(rounds)) < 0.01
    entries = [
        packed(sensors[sent], rounds[sent], values[sent], 0.5, progress=50 * batch + 49)
        for batch in range(8)
        for sent in [rounds // 50 + late * (rounds // 50 % 3 == 0) == batch]
    ]
    alone, helped = (Stream([f"s{i}" for i in range(n)], batch_size=50, half_life=200) for _ in range(2))
    with ThreadPoolExecutor(1) as helped.state.executor:
        for stream in alone, helped:
            stream.add(*entries)
            stream.state.finish_batch()
    assert alone.status.revisions > 0
    assert helped.state.output.history == alone.state.output.history
    np.testing.assert_equal(archive.load(bytes(helped.saved())), archive.load(bytes(alone.saved())))
