"""Taking turns at a share of the time."""

import asyncio

import pytest

from covnet.coordinator.duty_cycle import DutyCycle


def run(scene):
    return asyncio.run(asyncio.wait_for(scene(), 60))


async def take(share, unless=None):
    async with share.turn(unless) as held:
        return held


async def let_others_run():
    for _ in range(20):
        await asyncio.sleep(0)


def test_turns_come_in_order_and_do_not_overlap():
    share, steps = DutyCycle(1), []

    async def work(who):
        async with share.turn():
            steps.append(who)
            await let_others_run()
            steps.append(who)

    async def scene():
        await asyncio.gather(*map(work, "abc"))

    run(scene)
    assert "".join(steps) == "aabbcc"


def test_a_rest_holds_the_next_back_unless_it_leaves_the_line():
    async def scene():
        share, hurry = DutyCycle(1e-9), asyncio.Event()
        async with share.turn():
            await asyncio.sleep(0.001)  # earns a rest of days
        following = asyncio.create_task(take(share, hurry))
        await let_others_run()
        waited = not following.done()
        hurry.set()
        return waited, await following

    assert run(scene) == (True, False)


@pytest.mark.parametrize("steps", range(8))
@pytest.mark.parametrize("cancel", [True, False])
def test_one_who_leaves_at_any_moment_does_not_block_the_line(cancel, steps):
    async def scene():
        share, hurry = DutyCycle(1), asyncio.Event()
        leaver = asyncio.create_task(take(share, hurry))
        for _ in range(steps):
            await asyncio.sleep(0)
        leaver.cancel() if cancel else hurry.set()
        await asyncio.wait([leaver])
        return await take(share)

    assert run(scene) is True
