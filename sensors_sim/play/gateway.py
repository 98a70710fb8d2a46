"""The gateway: it plays its nodes' rounds, and passes what reaches it on to the service."""

import time
import uuid
from collections import deque

import numpy as np

from covnet.client import Plan, RefusedError, UnavailableError
from covnet.limits import MAX_ROUND
from sensors_sim.errors import SimulationError
from sensors_sim.play.connection import ServiceConnection, Upload
from sensors_sim.play.network import open_network
from sensors_sim.play.playback import Playback
from sensors_sim.world.link import Link
from sensors_sim.world.nodes import Mask, Nodes, Readings
from sensors_sim.world.simulation import Simulation

_UPLOAD_READINGS = 50_000
_RECEIPT_TRIES = 6  # a busy coordinator may take a moment to count the first readings
_BACKLOG_UPLOADS = 2000  # covers minutes of an outage; older readings would arrive too late to count


class Gateway:
    """Plays one slice of a simulated network. It sends all its nodes' readings together, for speed.

    Attributes:
        plan: The newest plan that the service has given; there is none before `open`.
        played: The round after the last one played.
    """

    plan: Plan

    def __init__(
        self, simulation: Simulation, playback: Playback, connection: ServiceConnection, network: str
    ) -> None:
        self.simulation, self.playback, self.network = simulation, playback, network
        self.client = connection.client
        self.nodes = Nodes(simulation, playback.own)
        self.link = Link(simulation.scenario.link, simulation.random)
        self.played = 0
        self._transport = connection.transport
        self._backlog: deque[Upload] = deque(maxlen=_BACKLOG_UPLOADS)
        self._confirmed = False

    def open(self) -> None:
        """Create or join the network, and drop readings queued for an earlier network of that name."""
        self.plan = open_network(self.client, self.network, self.simulation, self.playback)
        self._backlog.clear()
        self.link.arrivals()

    def play(self, rounds: range) -> int:
        """Play these rounds, queue the readings that arrive, and return how many did."""
        valid = range(self.playback.rounds or MAX_ROUND)
        arrived = self.link.carry(self.nodes.play(rounds, self.plan, valid), rounds)
        # In lockstep the service never times a dead node out, so progress is declared for it too.
        declaring = self.nodes.awake if self.playback.period else self.nodes.own
        self._queue(arrived, rounds[-1] - self.simulation.scenario.lag, declaring)
        self.played = rounds.stop
        return len(arrived)

    def finish(self) -> None:
        """Queue the readings that the link is still delaying, and declare progress up to the last round."""
        self._queue(self.link.arrivals(), self.played - 1, self.nodes.own)

    def send(self) -> None:
        """Send what is queued, in order. After an `UnavailableError` the rest stays queued."""
        while self._backlog:
            upload = self._backlog[0]
            try:
                self._transport.send(self.network, upload)
            except UnavailableError as error:
                if self._confirmed or error.status or not self.playback.rounds:
                    raise
                raise SimulationError(str(error)) from error  # a wrong address, more likely than an outage
            self._backlog.popleft()
            if len(upload.readings) and not self._confirmed:
                self._confirm_receipt()

    def add_joined_sensors(self) -> None:
        """Add to the network the sensors that have joined by now."""
        known = set(self.plan.sensors)
        if new := [sensor for sensor in self.simulation.members(self.played) if sensor["id"] not in known]:
            # Every slice tries to add them. One succeeds, and the others wait for the plan that has them.
            try:
                self.client.update(self.network, add_sensors=new)
            except RefusedError:
                plan = self.client.plan(self.network, after=self.plan.version, wait=2)
                if new[0]["id"] not in plan.sensors:
                    raise
            self.plan = self.client.plan(self.network)

    def _confirm_receipt(self) -> None:
        """Check that the service saw the first readings, since an XADD to the wrong Redis succeeds too."""
        for _ in range(_RECEIPT_TRIES):
            status = self.client.network(self.network)
            if status["counters"]["accepted"] or status["backlog"]:
                self._confirmed = True
                return
            time.sleep(0.5)
        raise SimulationError("the service does not see the readings: give the --redis-url that it uses")

    def _queue(self, readings: Readings, round: int, declaring: Mask) -> None:
        active = {id: index for index, id in enumerate(self.plan.sensors) if self.plan.p[index] > 0}
        places = np.array([active.get(id, -1) for id in self.simulation.ids])
        readings["sensor"] = places[readings["sensor"]]
        readings = readings[readings["sensor"] >= 0]
        progress = dict.fromkeys(places[declaring & (places >= 0)].tolist(), round) if round >= 0 else {}
        pieces = np.array_split(readings, 1 + len(readings) // _UPLOAD_READINGS)
        for piece in pieces:
            declared = progress if piece is pieces[-1] else {}
            if len(piece) or declared:
                upload = Upload(
                    id=uuid.uuid4().hex, sensors=self.plan.sensors, readings=piece, progress=declared
                )
                self._backlog.append(upload)
