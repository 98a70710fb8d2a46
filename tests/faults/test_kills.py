"""kill -9 at seeded moments: each run must end as the undisturbed one does."""

import os
import random

import pytest

from covnet.store import keys
from tests.faults.relay import MOMENTS
from tests.faults.run import (
    ANY_COMMAND,
    APPEND,
    CHECKPOINT_CHUNK,
    CHECKPOINT_SWAP,
    LEGS,
    NEW_PLAN,
    PUBLISH,
    Run,
)

SEEDS = range(int(os.environ.get("COVNET_FAULT_SEEDS", 1)))


def strikes(seed, *marks):
    """One strike a leg. The moments take turns, so that a run has all three."""
    rng = random.Random(seed)
    marks, moments = rng.sample(marks, LEGS), rng.sample(MOMENTS, len(MOMENTS)) * 2
    most_skips = {ANY_COMMAND: 6, APPEND: 3, PUBLISH: 1}
    return [(mark, moments.pop(), rng.randint(0, most_skips.get(mark, 0))) for mark in marks]


def play(run, relay, planned, action):
    for leg, (mark, moment, skip) in enumerate(planned):
        struck = relay.strike(mark, moment, action, skip=skip)
        run.send(leg)
        run.bring_on_checkpoint()
        struck.result(60)
        run.catch_up()


@pytest.mark.parametrize("seed", SEEDS)
def test_killing_the_coordinator_changes_nothing(stage, undisturbed, seed):
    server = stage.redis()
    relay = stage.relay(server)
    api, coordinator = stage.covnet(server.url, role="api"), stage.covnet(relay.url, role="coordinator")

    def replace():
        coordinator.kill()
        server.client.delete(keys.COORDINATORS)  # as when its lease runs out, without the wait
        coordinator.start()

    run = Run(api.network(), server.client)
    play(run, relay, strikes(seed, CHECKPOINT_CHUNK, CHECKPOINT_SWAP, PUBLISH, ANY_COMMAND), replace)
    run.assert_same_as(undisturbed)


@pytest.mark.parametrize("seed", SEEDS)
def test_killing_the_api_changes_nothing(stage, undisturbed, seed):
    server = stage.redis()
    relay = stage.relay(server)
    stage.covnet(server.url, role="coordinator")
    api = stage.covnet(relay.url, role="api")

    def replace():
        api.kill()
        api.start()

    run = Run(api.network(), server.client)
    play(run, relay, strikes(seed, *[APPEND] * LEGS)[:3], replace)
    run.send(3)
    run.assert_same_as(undisturbed)


@pytest.mark.parametrize("seed", SEEDS)
def test_killing_redis_changes_nothing(stage, undisturbed, seed):
    server = stage.redis()
    relay = stage.relay(server)
    run = Run(stage.covnet(relay.url).network(), server.client)
    play(
        run,
        relay,
        strikes(f"redis {seed}", CHECKPOINT_CHUNK, CHECKPOINT_SWAP, PUBLISH, APPEND),
        server.restart,
    )
    run.assert_same_as(undisturbed)


def test_a_write_whose_reply_was_dropped_is_retried_and_counted_once(stage, undisturbed):
    server = stage.redis()
    relay = stage.relay(server)
    run = Run(stage.covnet(relay.url).network(), server.client)
    planned = [(mark, "after", 0) for mark in (APPEND, PUBLISH, CHECKPOINT_CHUNK, CHECKPOINT_SWAP)]
    play(run, relay, planned, lambda: None)
    run.assert_same_as(undisturbed)


def test_a_crash_between_a_plan_and_its_batchs_report_leaves_no_gap_in_the_history(stage, undisturbed):
    server = stage.redis()
    relay = stage.relay(server)
    run = Run(stage.covnet(relay.url).network(), server.client)
    play(run, relay, [(NEW_PLAN, "after", 0)] * LEGS, lambda: None)
    run.assert_same_as(undisturbed)
