"""Creating a simulation's network in a service, or finding the one that another slice has made."""

import itertools
import time
from contextlib import suppress
from typing import Any

from covnet.client import Client, ConflictError, NotFoundError, Plan
from sensors_sim.errors import SimulationError
from sensors_sim.play.playback import Playback
from sensors_sim.world.simulation import Simulation

GRACE_SECONDS = 5.0
_NEVER_SECONDS = 86_400.0


def free_name(client: Client, wanted: str) -> str:
    """Return `wanted`, numbered if it is taken, so that an earlier run's network is left alone."""
    taken = {network["name"] for network in client.networks()}
    numbered = (f"{wanted}-{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain([wanted], numbered) if name not in taken)


def open_network(client: Client, name: str, simulation: Simulation, playback: Playback) -> Plan:
    """Create the network unless it exists, and return its plan."""
    try:
        plan = client.plan(name)
    except NotFoundError:
        with suppress(ConflictError):  # another slice was quicker, and its start_time stands
            client.create(name, **simulation.settings(), **_timing(simulation, playback))
        plan = client.plan(name)
    if clash := _clash(plan, simulation, playback):
        raise SimulationError(
            f"network {name!r} {clash}: give another --name, or `covnet delete {name}` first"
        )
    return plan


def _timing(simulation: Simulation, playback: Playback) -> dict[str, Any]:
    if playback.period is None:
        # If the service's clock closed a batch, the result would depend on this machine's speed.
        return {"grace_seconds": _NEVER_SECONDS, "silence_seconds": _NEVER_SECONDS}
    scenario = simulation.scenario
    grace = GRACE_SECONDS + (scenario.lag + 1) * playback.period
    return {
        "period_seconds": playback.period,
        "start_time": time.time(),
        "grace_seconds": grace,
        "silence_seconds": grace + 2 * scenario.network.batch_size * playback.period,
    }


def _clash(plan: Plan, simulation: Simulation, playback: Playback) -> str | None:
    """Return why the simulation cannot be played into this existing network, or None if it can."""
    if not {sensor["id"] for sensor in simulation.members(0)} <= set(plan.sensors):
        return "exists with other sensors"
    if plan.batch_size != simulation.scenario.network.batch_size:
        return f"exists with batches of {plan.batch_size} rounds"
    if plan.period_seconds != playback.period:
        return (
            f"exists with a period of {plan.period_seconds:g} s" if plan.period_seconds else "has no period"
        )
    if plan.next_round and not playback.joins_midway:
        return "already has readings"
    if playback.period and playback.rounds and playback.joins_midway:
        return "is past its last round" if plan.next_round >= playback.rounds else None
    return None
