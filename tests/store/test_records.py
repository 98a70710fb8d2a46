"""A network's record in Redis: its format, and what an append reads from it."""

import asyncio
import json
from contextlib import asynccontextmanager

import numpy as np
import pytest

from covnet.network.commands import Flush, Reconfigure
from covnet.network.packed import CheckedEntry, pack
from covnet.network.reports import PlanReply
from covnet.network.settings import Settings
from covnet.store.claim import Claim
from covnet.store.connection import Connection
from covnet.store.errors import Unreadable
from covnet.store.intake import Intake
from covnet.store.keys import key
from covnet.store.networks import FORMAT, Networks

RECORD = key("lab", "network")


@asynccontextmanager
async def created(server):
    redis = await Connection.open(server.url)
    try:
        networks, settings = Networks(redis), Settings(sensors=["a", "b"], budget=1)
        plan = PlanReply.of("id", settings, np.full(2, 0.5), version=0, next_round=0)
        await networks.create("lab", settings, plan, limit=1)
        yield redis, networks, await networks.definition("lab")
    finally:
        await redis.close()


def test_an_old_record_is_marked_only_when_new_fields_can_reach_it(stage):
    server = stage.redis()

    async def format_after(step, stored=1):
        server.client.hset(RECORD, "format", stored)
        await step
        return int(server.client.hget(RECORD, "format"))

    async def check():
        async with created(server) as (redis, networks, network):
            assert await format_after(networks.record("lab")) == 1
            assert await format_after(networks.command(network, Flush())) == 1
            change = Reconfigure(settings=network.settings, version=1)
            assert await format_after(networks.command(network, change)) == FORMAT
            assert await format_after(Claim.take(redis, "lab", "me")) == FORMAT
            with pytest.raises(Unreadable, match="upgrade covnet"):
                await format_after(Claim.take(redis, "lab", "other"), stored=FORMAT + 1)
            assert server.client.hmget(RECORD, "format", "coordinator") == [b"%d" % (FORMAT + 1), b"me"]

    asyncio.run(check())


def test_an_append_returns_the_published_plan_version_and_oldest_round(stage):
    server = stage.redis()
    entry = CheckedEntry(pack([0], [3], [1.5], 0.5), 1, 3)

    async def check():
        async with created(server) as (redis, _, network):
            intake = Intake(redis, max_backlog=10)
            assert await intake.append(network, entry, "") == (0, 0)
            status = json.dumps({"oldest_round": 2**53 - 1}, separators=",:")
            server.client.hset(RECORD, mapping={"plan_version": 7, "status": status})
            assert await intake.append(network, entry, "") == (7, 2**53 - 1)

    asyncio.run(check())
