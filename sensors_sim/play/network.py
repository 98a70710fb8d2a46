"""Creating a simulation's network in a service, or finding the one that another slice has made."""

import itertools
import time
from contextlib import suppress
from typing import Any

from covnet.client import Client, ConflictError, NotFoundError, Plan
from sensors_sim.errors import SimulationError
from sensors_sim.play.schedule import Schedule
from sensors_sim.world.simulation import Simulation

GRACE_SECONDS = 5.0
_NEVER_SECONDS = 86_400.0


def free_name(client: Client, wanted: str) -> str:
    """The name, with a number after it if it is taken: an earlier run's network is never touched."""
    taken = {network["name"] for network in client.networks()}
    numbered = (f"{wanted}-{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain([wanted], numbered) if name not in taken)


def open_network(client: Client, name: str, simulation: Simulation, schedule: Schedule) -> Plan:
    """The plan of the network, which is created unless it exists."""
    try:
        plan = client.plan(name)
    except NotFoundError:
        with suppress(ConflictError):  # another slice was quicker, and its start_time stands
            client.create(name, **simulation.settings(), **_timing(simulation, schedule))
        plan = client.plan(name)
    if clash := _clash(plan, simulation, schedule):
        raise SimulationError(
            f"network {name!r} {clash}: give another --name, or `covnet delete {name}` first"
        )
    return plan


def _timing(simulation: Simulation, schedule: Schedule) -> dict[str, Any]:
    if schedule.period is None:
        # If the service's clock closed a batch, the result would depend on this machine's speed.
        return {"grace_seconds": _NEVER_SECONDS, "silence_seconds": _NEVER_SECONDS}
    scenario = simulation.scenario
    grace = GRACE_SECONDS + (scenario.lag + 1) * schedule.period
    return {
        "period_seconds": schedule.period,
        "start_time": time.time(),
        "grace_seconds": grace,
        "silence_seconds": grace + 2 * scenario.network.batch_size * schedule.period,
    }


def _clash(plan: Plan, simulation: Simulation, schedule: Schedule) -> str | None:
    """Why the simulation cannot be played into this network, if it cannot."""
    if not {sensor["id"] for sensor in simulation.members(0)} <= set(plan.sensors):
        return "exists with other sensors"
    if plan.batch_size != simulation.scenario.network.batch_size:
        return f"exists with batches of {plan.batch_size} rounds"
    if plan.period_seconds != schedule.period:
        return (
            f"exists with a period of {plan.period_seconds:g} s" if plan.period_seconds else "has no period"
        )
    if plan.next_round and not schedule.joins_midway:
        return "already has readings"
    if schedule.period and schedule.rounds and schedule.joins_midway:
        return "is past its last round" if plan.next_round >= schedule.rounds else None
    return None
