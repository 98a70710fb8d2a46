"""The radio between the nodes and their gateway."""

import math

import numpy as np
from numpy.typing import NDArray

from sensors_sim.scenarios.schema import LinkSpec
from sensors_sim.world.nodes import READING, Readings
from sensors_sim.world.randomness import RandomStreams


class Link:
    """Loses, repeats and delays readings. Unequal delays reorder them."""

    def __init__(self, spec: LinkSpec, random: RandomStreams) -> None:
        self._spec, self._random = spec, random
        self._in_flight: Readings = np.empty(0, READING)
        self._in_burst = random.generator("first bursts").random(random.sensors) < spec.burst_loss
        self.lost = 0

    def carry(self, sent: Readings, rounds: range) -> Readings:
        """Take what was sent in these rounds, and return all that arrives by their end."""
        spec = self._spec
        lost = self._draw("loss", sent, rounds) < spec.loss
        if spec.burst_loss:
            lost |= self._bursts(rounds)[sent["time"] - rounds.start, sent["sensor"]]
        self.lost += int(lost.sum())
        kept = sent[~lost]
        copies = kept[self._draw("duplicates", kept, rounds) < spec.duplicates]
        for purpose, readings in (("delay", kept), ("delay of copies", copies)):
            readings["time"] += (self._draw(purpose, readings, rounds) * (spec.delay + 1)).astype(np.int64)
        self._in_flight = np.concatenate([self._in_flight, kept, copies])
        return self.arrivals(before=rounds.stop)

    def arrivals(self, *, before: float = math.inf) -> Readings:
        """Hand over the readings that arrive before this round, or all, in the order of their arrival."""
        due = self._in_flight["time"] < before
        arrived, self._in_flight = self._in_flight[due], self._in_flight[~due]
        return arrived[np.argsort(arrived["time"], kind="stable")]

    def _draw(self, purpose: str, readings: Readings, rounds: range) -> NDArray[np.float64]:
        cells = readings["time"] - rounds.start, readings["sensor"]
        draws: NDArray[np.float64] = self._random.uniform(purpose, rounds)[cells]
        return draws

    def _bursts(self, rounds: range) -> NDArray[np.bool_]:
        """Gilbert's model: each node's channel is either clear or, for a geometric time, jammed."""
        clears = 1 / self._spec.burst_rounds
        jams = clears * self._spec.burst_loss / (1 - self._spec.burst_loss)
        jammed = []
        for draw in self._random.uniform("bursts", rounds):
            self._in_burst = np.where(self._in_burst, draw >= clears, draw < jams)
            jammed.append(self._in_burst)
        return np.array(jammed)
