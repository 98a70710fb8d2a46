"""Many nodes at once, as arrays. Each owns one sensor and behaves as `covnet.client.Node` does."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from covnet.client import Plan
from covnet.estimation.sampling import Sampling, draws
from sensors_sim.world.fields import Array
from sensors_sim.world.simulation import Simulation

# `round` is what the node's own clock says. `time` is the true round in which the reading was sent,
# and the link adds its delay to that.
READING = np.dtype([("sensor", "i8"), ("round", "i8"), ("value", "f8"), ("p", "f8"), ("time", "i8")])
Readings = NDArray[Any]
Mask = NDArray[np.bool_]


@dataclass
class NodeActivity:
    """What each node has done, shape (n,).

    Attributes:
        possible: The readings that it would have taken by reporting in every round.
        messages: Readings, declarations of progress and plan fetches.
        flat: Whether its battery has run out.
    """

    awake: Array
    possible: Array
    readings: Array
    messages: Array
    flat: Mask

    @property
    def readings_saved(self) -> float:
        """The share of the available readings that the nodes did not send."""
        return 1 - float(self.readings.sum() / max(self.possible.sum(), 1))

    @property
    def messages_saved(self) -> float:
        """The share of messages saved, against one message for each available reading and no others."""
        return 1 - float(self.messages.sum() / max(self.possible.sum(), 1))

    def of(self, nodes: Mask) -> "NodeActivity":
        return NodeActivity(**{name: figures[nodes] for name, figures in vars(self).items()})


class Nodes:
    """The nodes of a simulation. Only those in the slice `own` ever wake."""

    def __init__(self, simulation: Simulation, own: slice) -> None:
        self._simulation = simulation
        self._scenario = scenario = simulation.scenario
        self._ids = ids = simulation.ids
        n = len(ids)
        self.activity = NodeActivity(*(np.zeros(n, kind) for kind in (float, float, float, float, bool)))
        self.own: Mask = np.zeros(n, dtype=bool)
        self.own[own] = True
        self.planned = np.zeros(n)  # 0 for a sensor that is retired or yet to join
        self.awake = self.own.copy()  # in the last round played
        self._p = np.zeros(n)
        self._positions = np.full(n, -1)  # in the plan, or -1
        self._behind: Mask = np.zeros(n, dtype=bool)  # has yet to fetch the newest plan
        self._plan: Plan | None = None
        skew = scenario.nodes.clock_skew
        self._skew = simulation.random.generator("clocks").integers(-skew, skew, n, endpoint=True)
        self._outages = [(outage, np.isin(ids, outage.sensors)) for outage in scenario.outages]
        self._drained, self._cycle = np.zeros(n), 0

    def play(self, rounds: range, plan: Plan, valid: range) -> Readings:
        """The readings sent in these rounds. None is taken for a round outside `valid`."""
        self._announce_plan(plan, rounds.start)
        times = np.arange(rounds.start, rounds.stop)[:, None]
        labels = times + self._skew
        values = self._simulation.field.values(rounds)
        coins = self._coins(rounds, plan)
        awake = self._outside_outages(times) & self.own & (self.planned > 0)
        possible = awake & ~np.isnan(values) & (labels >= valid.start) & (labels < valid.stop)

        # A node declares progress when it starts and when a batch ends, even without a reading.
        starts = (self.activity.awake == 0) & awake & (np.cumsum(awake, axis=0) == 1)
        declares = starts | (awake & ((labels + 1) % plan.batch_size == 0))
        # It hears of a new plan from the reply to its next message, and fetches it then.
        has_sent = np.cumsum(declares | (possible & (coins < self._p)), axis=0) > 0
        fetches = self._behind & has_sent & (np.cumsum(has_sent, axis=0) == 1)
        p = np.where(self._behind & has_sent & ~fetches, self.planned, self._p)
        reads = possible & (coins < p)
        messages = (reads | declares).astype(float) + fetches + starts

        charged = self._drain(rounds.start, awake, reads, messages)
        fetched = (fetches & charged).any(axis=0)
        self._p = np.where(fetched, self.planned, self._p)
        self._behind &= ~fetched
        self.awake = (awake & charged)[-1]
        self.activity.awake += (awake & charged).sum(axis=0)
        self.activity.possible += (possible & charged).sum(axis=0)
        self.activity.readings += (reads & charged).sum(axis=0)
        self.activity.messages += (messages * charged).sum(axis=0)
        self.activity.flat = ~charged[-1]

        row, sensor = cells = np.nonzero(reads & charged)
        columns = [sensor, labels[cells], values[cells], p[cells], rounds.start + row]
        return np.rec.fromarrays(columns, dtype=READING).view(np.ndarray)

    def _coins(self, rounds: range, plan: Plan) -> Array:
        """Return each node's draws. A node looks its schedule up by the round that its own clock shows."""
        if plan.sampling == "independent":
            return self._simulation.random.uniform("coins", rounds)
        skew = self._scenario.nodes.clock_skew
        shown = range(rounds.start - skew, rounds.stop + skew)
        schedule = draws(cast(Sampling, plan.sampling), plan.seed, shown, len(plan.sensors))
        coins: Array = schedule[np.arange(len(rounds))[:, None] + skew + self._skew, self._positions]
        return coins

    def _announce_plan(self, plan: Plan, round: int) -> None:
        old, self._plan = self._plan, plan
        if old and (old.network_id, old.version) == (plan.network_id, plan.version):
            return
        positions = {id: position for position, id in enumerate(plan.sensors)}
        self._positions = np.array([positions.get(id, -1) for id in self._ids])
        self.planned = np.where(self._positions >= 0, np.array(plan.p)[self._positions], 0.0)
        misses = self._simulation.random.uniform("plans", range(round, round + 1))[0]
        starting = self._p == 0
        self._behind = ~starting & (misses >= self._scenario.nodes.stale_plans)
        self._p = np.where(starting, self.planned, self._p)

    def _outside_outages(self, times: NDArray[np.int64]) -> Mask:
        elapsed = times % self._simulation.rounds
        working = np.ones((len(times), len(self._ids)), dtype=bool)
        for outage, sensors in self._outages:
            working &= ~(sensors & (elapsed >= outage.round) & (elapsed < outage.round + outage.rounds))
        return working

    def _drain(self, round: int, awake: Mask, reads: Mask, messages: Array) -> Mask:
        """Spend the batteries, and return in which rounds each node still had charge."""
        battery = self._scenario.battery
        if battery.capacity is None:
            return np.ones_like(awake)
        # Batteries are changed when the scenario repeats, or an endless run would die out.
        if (cycle := round // self._simulation.rounds) != self._cycle:
            self._drained[:], self._cycle = 0, cycle
        drained = self._drained + np.cumsum(battery.cost(awake, reads, messages), axis=0)
        self._drained = drained[-1]
        charged: Mask = drained <= battery.capacity
        return charged
