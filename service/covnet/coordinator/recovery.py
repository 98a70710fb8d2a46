"""Rebuilding a network's state from Redis: load the checkpoint, then read on."""

import asyncio

from covnet.coordinator import checkpoint
from covnet.coordinator.checkpoint import State
from covnet.coordinator.fitting.backlog import Backlog
from covnet.network.feed import Feed
from covnet.network.settings import Settings
from covnet.network.state import NetworkState, Output
from covnet.store.claim import Claim
from covnet.store.networks import Record


async def recover(claim: Claim, record: Record) -> State:
    """The state as it was last published. What it produced on the way there is in Redis already."""
    if (stored := await claim.checkpoint()) is not None:
        state = await asyncio.to_thread(checkpoint.restore, stored, claim.secret)
    else:
        machine = await asyncio.to_thread(NetworkState, Settings.model_validate_json(claim.first_settings))
        state = State(Feed(machine, claim.secret), Backlog())
    feed, machine = state.feed, state.feed.machine
    while feed.position < record.position and (entries := await claim.reread(feed.position, record.position)):
        await asyncio.to_thread(feed.apply, entries)
        state.backlog.extend(machine.closed)
        machine.closed, machine.output = [], Output()
    if record.reported >= machine.moments.batches:  # else the crash came between a plan and its report
        await asyncio.to_thread(machine.finish_batch)
        machine.output = Output()
    # Had entries been lost, the replay would end at an earlier plan. Nodes must never see a version fall.
    machine.tally.plan_version = max(machine.tally.plan_version, record.plan_version)
    return state
