"""The gateway: it plays its nodes' rounds, and passes what reaches it on to the service."""

import uuid
from collections import deque

import numpy as np

from covnet.client import Plan, RefusedError, UnavailableError
from covnet.limits import MAX_ROUND
from sensors_sim.errors import SimulationError
from sensors_sim.play.connection import Connection, Parcel
from sensors_sim.play.network import open_network
from sensors_sim.play.schedule import Schedule
from sensors_sim.world.link import Link
from sensors_sim.world.nodes import Mask, Nodes, Readings
from sensors_sim.world.simulation import Simulation

_PARCEL_READINGS = 50_000
_BACKLOG_PARCELS = 2000  # minutes of an outage; by then the oldest would only be late


class Gateway:
    """One slice of a simulated network. Sending many nodes' readings together is only for speed.

    Attributes:
        plan: The newest plan that the service has given; there is none before `open`.
        played: The round after the last one played.
    """

    plan: Plan

    def __init__(
        self, simulation: Simulation, schedule: Schedule, connection: Connection, network: str
    ) -> None:
        self.simulation, self.schedule, self.network = simulation, schedule, network
        self.client = connection.client
        self.nodes = Nodes(simulation, schedule.mine)
        self.link = Link(simulation.scenario.link, simulation.chance)
        self.played = 0
        self._transport = connection.transport
        self._backlog: deque[Parcel] = deque(maxlen=_BACKLOG_PARCELS)
        self._confirmed = False

    def open(self) -> None:
        """Create or join the network. What was meant for an earlier one of its name is dropped."""
        self.plan = open_network(self.client, self.network, self.simulation, self.schedule)
        self._backlog.clear()
        self.link.arrivals()

    def play(self, rounds: range) -> int:
        """Play these rounds, queue the readings that arrive, and return how many did."""
        valid = range(self.schedule.rounds or MAX_ROUND)
        arrived = self.link.carry(self.nodes.play(rounds, self.plan, valid), rounds)
        # Off the clock, no time passes in which the service could give up on a dead node.
        speaking = self.nodes.awake if self.schedule.period else self.nodes.mine
        self._queue(arrived, rounds[-1] - self.simulation.scenario.lag, speaking)
        self.played = rounds.stop
        return len(arrived)

    def finish(self) -> None:
        """Queue whatever is still in the air, and the word that no more will come."""
        self._queue(self.link.arrivals(), self.played - 1, self.nodes.mine)

    def send(self) -> None:
        """Send what is queued, in order. After an `UnavailableError` the rest stays queued."""
        while self._backlog:
            parcel = self._backlog[0]
            try:
                self._transport.send(self.network, parcel)
            except UnavailableError as error:
                if self._confirmed or error.status or not self.schedule.rounds:
                    raise
                raise SimulationError(str(error)) from error  # a wrong address, more likely than an outage
            self._backlog.popleft()
            if len(parcel.readings) and not self._confirmed:
                self._confirm()

    def enrol(self) -> None:
        """Add to the network the sensors that have joined by now."""
        known = set(self.plan.sensors)
        if new := [sensor for sensor in self.simulation.members(self.played) if sensor["id"] not in known]:
            # Every slice does this, so that all of them hold the same plan afterwards; one wins.
            try:
                self.client.update(self.network, add_sensors=new)
            except RefusedError:
                if (
                    new[0]["id"]
                    not in self.client.plan(self.network, after=self.plan.version, wait=2).sensors
                ):
                    raise
            self.plan = self.client.plan(self.network)

    def _confirm(self) -> None:
        """Any Redis takes an XADD without complaint, also one that the service never reads."""
        status = self.client.network(self.network)
        if not (status["counters"]["accepted"] or status["backlog"]):
            raise SimulationError("the service does not see the readings: give the --redis-url that it uses")
        self._confirmed = True

    def _queue(self, readings: Readings, round: int, speaking: Mask) -> None:
        active = {id: index for index, id in enumerate(self.plan.sensors) if self.plan.p[index] > 0}
        places = np.array([active.get(id, -1) for id in self.simulation.ids])
        readings["sensor"] = places[readings["sensor"]]
        readings = readings[readings["sensor"] >= 0]
        progress = dict.fromkeys(places[speaking & (places >= 0)].tolist(), round) if round >= 0 else {}
        pieces = np.array_split(readings, 1 + len(readings) // _PARCEL_READINGS)
        for piece in pieces:
            declared = progress if piece is pieces[-1] else {}
            if len(piece) or declared:
                parcel = Parcel(
                    id=uuid.uuid4().hex, sensors=self.plan.sensors, readings=piece, progress=declared
                )
                self._backlog.append(parcel)
