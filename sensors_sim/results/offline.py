"""Playing a simulation without a service: the same nodes, with the library's estimators and plans.

It is quick enough to repeat with several seeds, which a fair comparison of the ways of sampling needs.
The link is perfect, and every sensor is there from the start.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from covnet.client import Plan
from covnet.estimation import Moments, solve_plan
from covnet.estimation.fitted import FieldModel
from covnet.estimation.sampling import Sampling, check_schedule
from sensors_sim.results.scoring import periodic, relative_error
from sensors_sim.scenarios.budget import Budget
from sensors_sim.world.fields import Array
from sensors_sim.world.nodes import Nodes
from sensors_sim.world.randomness import RandomStreams
from sensors_sim.world.simulation import Simulation


class Choice(NamedTuple):
    """A way of sampling and an estimator. A `sampling` of None is the plain timer."""

    sampling: Sampling | None
    estimator: str = "normalized"

    def __str__(self) -> str:
        return f"{self.sampling}, {self.estimator}" if self.sampling else "plain timer"


TIMER = Choice(None)


@dataclass(frozen=True)
class Score:
    """How a choice did at one budget, over several runs.

    Attributes:
        share: The budget, as a share of all readings.
        errors: The relative error of each run.
        messages_saved: Against one message for each available reading. It counts plans and progress.
        busiest_round: The most readings in any one round.
    """

    choice: Choice
    share: float
    errors: list[float]
    messages_saved: float
    busiest_round: int

    @property
    def error(self) -> float:
        return float(np.mean(self.errors))


def score(simulation: Simulation, choice: Choice, share: float, runs: int) -> Score:
    """Play the same field `runs` times, each time with another seed for the sampling."""
    n, truth = len(simulation.sensors), simulation.field.truth(simulation.rounds - 1)
    simulation = simulation.with_network(sampling=choice.sampling, budget=Budget(100 * share, percent=True))
    if choice == TIMER:
        phases = (np.arange(runs) + 0.5) / runs
        plays = (
            (periodic(simulation, simulation.rounds, 1 / share, phase), 1 - share, n) for phase in phases
        )
    else:
        streams = (RandomStreams(simulation.random.seed + run, n) for run in range(runs))
        plays = (_play(replace(simulation, random=random), choice.estimator) for random in streams)
    errors, saved, busiest = zip(
        *((relative_error(play[0], truth), *play[1:]) for play in plays), strict=True
    )
    known = [math.inf if error is None else error for error in errors]
    return Score(choice, share, known, float(np.mean(saved)), max(busiest))


def _play(simulation: Simulation, estimator: str) -> tuple[Array, float, int]:
    """Return the estimate, the share of messages saved, and the most readings in one round."""
    network, n = simulation.scenario.network, len(simulation.sensors)
    sampling, budget, size = network.sampling, network.budget.readings(n), network.batch_size
    plan = Plan(
        version=0,
        sensors=simulation.ids,
        p=[budget / n] * n,
        budget=budget,
        batch_size=size,
        next_round=0,
        period_seconds=None,
        start_time=None,
        network_id="offline",
        sampling=sampling,
        seed=simulation.seed,
    )
    nodes, moments = Nodes(simulation, slice(None)), Moments(n, half_life=network.half_life, error_bars=False)
    model = FieldModel(n, half_life=network.half_life) if estimator == "fitted" else None
    busiest = 0
    for first in range(0, simulation.rounds, size):
        rounds = range(first, min(first + size, simulation.rounds))
        readings = nodes.play(rounds, plan, rounds)
        values, weights = np.zeros((2, len(rounds), n))
        cells = readings["round"] - first, readings["sensor"]
        values[cells], weights[cells] = readings["value"], 1 / readings["p"]
        busiest = max(busiest, int(np.count_nonzero(weights, axis=1).max()))
        together = check_schedule(sampling, plan.seed, first, weights).together
        moments.fold(values, weights, together=together, sampling=sampling)
        if model:
            model.fold(first, values, weights, together=together, sampling=sampling)
        variances = moments.variances("normalized") if network.policy == "active" else np.zeros(n)
        p = solve_plan(variances, budget, min_p=network.min_p, sampling=sampling)
        plan = replace(plan, version=plan.version + 1, p=p.tolist())
    estimate = model.fit().covariance if model else moments.estimate().covariance("normalized")
    return estimate, nodes.activity.messages_saved, busiest
