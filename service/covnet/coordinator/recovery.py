"""Rebuilding a network's state from Redis: load the checkpoint, then read on."""

import asyncio

from covnet.coordinator import checkpoint
from covnet.coordinator.checkpoint import RunningNetwork
from covnet.coordinator.fitting.backlog import Backlog
from covnet.network.feed import Feed
from covnet.network.settings import Settings
from covnet.network.state import NetworkState, Output
from covnet.store.claim import Claim
from covnet.store.networks import Record


async def recover(claim: Claim, record: Record) -> RunningNetwork:
    """Rebuild the state as it was last published. The reports up to there are in Redis, and are dropped."""
    if (stored := await claim.checkpoint()) is not None:
        network = await asyncio.to_thread(checkpoint.restore, stored, claim.secret)
    else:
        state = await asyncio.to_thread(NetworkState, Settings.model_validate_json(claim.first_settings))
        network = RunningNetwork(Feed(state, claim.secret), Backlog())
    feed, state = network.feed, network.feed.state
    while feed.position < record.position and (entries := await claim.reread(feed.position, record.position)):
        await asyncio.to_thread(feed.apply, entries)
        network.backlog.extend(state.folding.updates)
        state.folding.updates, state.output = [], Output()
    if record.reported >= state.folding.moments.batches:  # else the crash came between a plan and its report
        await asyncio.to_thread(state.finish_batch)
        state.output = Output()
    # Had entries been lost, the replay would end at an earlier plan. Nodes must never see a version fall.
    state.tally.plan_version = max(state.tally.plan_version, record.plan_version)
    return network
