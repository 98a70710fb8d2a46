"""Redis's clock steps back an hour."""

import asyncio
import os
from pathlib import Path

import pytest

from covnet.store.connection import Connection
from covnet.store.programs import BUNDLED, choose_program
from covnet.store.registry import LEASE_SECONDS, Registry
from tests.faults.processes import installed
from tests.support import wait_for


@pytest.fixture
def server(stage):
    """A server with `step_back()`. It is the bundled one, since libfaketime hangs one that has jemalloc."""
    prefix = Path(installed("faketime")).parents[1]
    (offset := stage.folder() / "offset").write_text("+0")
    faked = {
        "LD_PRELOAD": str(next(prefix.glob("lib*/**/faketime/libfaketimeMT.so.1"))),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    server = stage.redis(choose_program(BUNDLED).path, env=os.environ | faked)

    def step_back():
        before = server.client.time()[0]
        offset.write_text("-3600")
        wait_for(lambda: server.client.time()[0] < before - 3000)

    server.step_back = step_back
    return server


def test_a_dead_coordinators_lease_ends_on_time_and_a_live_ones_goes_on(server):
    async def check():
        registry = Registry(redis := await Connection.open(server.url))
        try:
            for coordinator in ("dead", "live"):
                await registry.renew_lease(coordinator)
            server.step_back()
            assert not await registry.any_coordinator()  # none has renewed since
            assert (await registry.renew_lease("live")).coordinators == ["dead", "live"]
            async with asyncio.timeout(2 * LEASE_SECONDS):
                while "dead" in (roster := await registry.renew_lease("live")).coordinators:
                    assert not roster.joined
                    await asyncio.sleep(0.1)
            assert await registry.any_coordinator()
        finally:
            await redis.close()

    asyncio.run(check())
