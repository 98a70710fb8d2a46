"""The figures of one finished run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sensors_sim.world.fields import Array
from sensors_sim.world.nodes import Tally
from sensors_sim.world.simulation import Simulation

RUNNING = ("normalized", "unbiased")
ESTIMATORS = ("fitted", *RUNNING)
Errors = dict[str, float | None]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What was spent, and how near the estimates came. Matrices are in the order of `sensors`.

    Attributes:
        label: What sets it apart from the runs that it is shown beside.
        tally: Of the nodes that this process played.
        errors: Each estimator's relative Frobenius error against `truth`.
        baselines: The same for ways of sampling that need no service, on a perfect link.
        every: The k of "every sensor in every k-th round" at this budget.
        fallback: Why `fitted` is only the running estimate, if it is.
        unfitted: The rounds that the service has folded, but that `fitted` does not cover.
        trace: The errors after some of the rounds, by the number played. Few have `fitted`.
    """

    label: str
    simulation: Simulation
    network: str
    sensors: list[str]
    rounds: int
    budget: float
    p: Array
    tally: Tally
    lost: int
    counters: dict[str, int]
    truth: Array
    estimates: dict[str, Array]
    errors: Errors
    baselines: Errors
    every: float
    fallback: str | None
    unfitted: int
    trace: dict[int, Errors]

    @property
    def readings_saved(self) -> float:
        """The share saved against a reading in every round in which there was one to take."""
        return 1 - float(self.tally.readings.sum() / max(self.tally.possible.sum(), 1))

    @property
    def messages_saved(self) -> float:
        """The share saved against one message for each such reading, with no plans or progress."""
        return 1 - float(self.tally.messages.sum() / max(self.tally.possible.sum(), 1))

    @property
    def battery_gain(self) -> Array:
        """How many times as long each node lasts as it would by reporting in every round."""
        tally, cost = self.tally, self.simulation.scenario.battery.cost
        spent = cost(tally.awake, tally.readings, tally.messages)
        unsparing = cost(tally.awake, tally.possible, tally.possible)
        gain: Array = np.divide(unsparing, spent, out=np.ones_like(spent), where=spent > 0)
        return gain

    def document(self, *, batteries: bool) -> dict[str, Any]:
        """What `--json` prints."""
        tally, network = self.tally, self.simulation.scenario.network
        gain = self.battery_gain
        battery = {"median_gain": np.median(gain), "least_gain": gain.min(), "flat": int(tally.flat.sum())}
        return {
            "network": self.network,
            "sensors": self.sensors,
            "rounds": self.rounds,
            "budget": self.budget,
            "batch_size": network.batch_size,
            "policy": network.policy,
            "seed": self.simulation.chance.seed,
            "readings_possible": int(tally.possible.sum()),
            "readings_sent": int(tally.readings.sum()),
            "readings_saved": self.readings_saved,
            "readings_lost": self.lost,
            "messages_sent": int(tally.messages.sum()),
            "messages_saved": self.messages_saved,
            **({"battery": battery} if batteries else {}),
            "counters": self.counters,
            "errors": self.errors,
            "baselines": self.baselines,
            "fallback": self.fallback,
            "p": self.p,
            "covariance": self.estimates["normalized"],
        }
