"""The figures of one finished run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sensors_sim.world.fields import Array
from sensors_sim.world.nodes import NodeActivity
from sensors_sim.world.simulation import Simulation

RUNNING = ("normalized", "unbiased")
ESTIMATORS = ("fitted", *RUNNING)
Errors = dict[str, float | None]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What was spent, and how near the estimates came. Matrices are in the order of `sensors`.

    Attributes:
        label: The heading of its column when several runs are shown side by side.
        activity: What the nodes that this process played have done.
        errors: Each estimator's relative Frobenius error against `truth`.
        baselines: The errors of a plain timer and of reading in every round, on a perfect link.
        timer_period: The rounds between two readings of a plain timer that spends the same budget.
        fallback: Why `fitted` is only the running estimate, if it is.
        unfitted: The rounds that the service has folded, but that `fitted` does not cover.
        trace: The errors during the run, keyed by the rounds played. Only a few include `fitted`.
    """

    label: str
    simulation: Simulation
    network: str
    sensors: list[str]
    rounds: int
    budget: float
    sampling: str
    p: Array
    activity: NodeActivity
    lost: int
    counters: dict[str, int]
    truth: Array
    estimates: dict[str, Array]
    errors: Errors
    baselines: Errors
    timer_period: float
    fallback: str | None
    unfitted: int
    trace: dict[int, Errors]

    @property
    def battery_gain(self) -> Array:
        """How many times as long each node lasts as it would by reporting in every round."""
        activity, cost = self.activity, self.simulation.scenario.battery.cost
        spent = cost(activity.awake, activity.readings, activity.messages)
        at_full_rate = cost(activity.awake, activity.possible, activity.possible)
        gain: Array = np.divide(at_full_rate, spent, out=np.ones_like(spent), where=spent > 0)
        return gain

    def document(self, *, batteries: bool) -> dict[str, Any]:
        """What `--json` prints."""
        activity, network = self.activity, self.simulation.scenario.network
        gain = self.battery_gain
        battery = {"median_gain": np.median(gain), "least_gain": gain.min(), "flat": int(activity.flat.sum())}
        return {
            "network": self.network,
            "sensors": self.sensors,
            "rounds": self.rounds,
            "budget": self.budget,
            "batch_size": network.batch_size,
            "policy": network.policy,
            "sampling": self.sampling,
            "seed": self.simulation.random.seed,
            "readings_possible": int(activity.possible.sum()),
            "readings_sent": int(activity.readings.sum()),
            "readings_saved": activity.readings_saved,
            "readings_lost": self.lost,
            "messages_sent": int(activity.messages.sum()),
            "messages_saved": activity.messages_saved,
            **({"battery": battery} if batteries else {}),
            "counters": self.counters,
            "errors": self.errors,
            "baselines": self.baselines,
            "fallback": self.fallback,
            "p": self.p,
            "covariance": self.estimates["normalized"],
        }
