"""The two ways to move through the rounds. Each yields the number played, as it goes."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from covnet.client import NotFoundError, UnavailableError
from covnet.limits import MAX_WAIT_SECONDS
from sensors_sim.errors import SimulationError
from sensors_sim.play.gateway import Gateway
from sensors_sim.play.network import GRACE_SECONDS

_PATIENCE_SECONDS = 60.0
_TICK_SECONDS = 0.25
_UNFITTED_READINGS = 1_000_000  # well short of where the service lets its model skip rounds


def in_lockstep(gateway: Gateway) -> Iterator[int]:
    """Play a batch, wait for the plan that it leads to, and go on. The result depends on the seed alone."""
    gateway.open()
    size, lag = gateway.plan.batch_size, gateway.simulation.scenario.lag
    rounds = gateway.schedule.rounds or 0
    unfitted = 0
    # A step ends when the last reading of a batch has had time to arrive.
    for stop in range(size + lag, rounds, size):
        arrived = gateway.play(range(gateway.played, stop))
        _persist(gateway.send)
        _await_plan(gateway, stop - lag, expected=arrived > 0)
        _persist(gateway.enrol)
        unfitted += arrived * gateway.schedule.parts
        if gateway.schedule.fitted and unfitted > _UNFITTED_READINGS:
            _persist(lambda: gateway.client.field(gateway.network, wait=MAX_WAIT_SECONDS))
            unfitted = 0
        yield stop
    gateway.play(range(gateway.played, rounds))
    _finish(gateway)
    yield rounds


def in_real_time(gateway: Gateway, note: Callable[[str], None]) -> Iterator[int]:
    """Play each round as the network's clock reaches it, so that slices agree without a word between them."""
    period, end = gateway.schedule.period or 0.0, gateway.schedule.rounds or math.inf
    contact = _Contact(note, patience=_PATIENCE_SECONDS if gateway.schedule.rounds else math.inf)
    if gateway.schedule.rounds:
        _join(gateway)  # someone is waiting for this run, and a wrong address should not keep them
    else:
        while not contact.attempt(lambda: _join(gateway)):
            time.sleep(1)
    while gateway.played < end:
        due = int(min(gateway.plan.round_at(time.time()) + 1, end))
        # After a long stall, as when a laptop sleeps, the missed rounds would only be late.
        first = max(gateway.played, due - math.ceil(_PATIENCE_SECONDS / period))
        for start in range(first, due, gateway.plan.batch_size):
            gateway.play(range(start, min(start + gateway.plan.batch_size, due)))
        contact.attempt(lambda: _exchange(gateway, note))
        yield gateway.played
        if gateway.played < end:
            time.sleep(min(max(gateway.plan.time_of(gateway.played) - time.time(), _TICK_SECONDS), 1))
    _finish(gateway)


class _Contact:
    """Rides out a service that is away, and says when it went and came back."""

    def __init__(self, note: Callable[[str], None], *, patience: float) -> None:
        self._note, self._patience = note, patience
        self._lost: float | None = None

    def attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except UnavailableError as error:
            if self._lost is None:
                self._lost = time.monotonic()
                self._note(f"Retrying: {error}")
            if time.monotonic() - self._lost > self._patience:
                raise
            return False
        if self._lost is not None:
            self._note("The service answers again.")
        self._lost = None
        return True


def _persist(action: Callable[[], object]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            action()
        except UnavailableError as error:
            if time.monotonic() > deadline:
                raise
            time.sleep(error.retry_after or _TICK_SECONDS)
        else:
            return


def _join(gateway: Gateway) -> None:
    gateway.open()
    now = time.time()
    # While round 0 is still open, every slice can play the story from its start.
    young = now - gateway.plan.time_of(0) < GRACE_SECONDS and not gateway.plan.next_round
    gateway.played = 0 if young else max(gateway.plan.round_at(now), gateway.plan.next_round)
    if gateway.played >= (gateway.schedule.rounds or math.inf):
        raise SimulationError(f"network {gateway.network!r} is past its last round: give another --name")


def _exchange(gateway: Gateway, note: Callable[[str], None]) -> None:
    with suppress(NotFoundError):
        plan = gateway.client.plan(gateway.network)
        if plan.network_id == gateway.plan.network_id:
            gateway.plan = plan
            gateway.send()
            gateway.enrol()
            return
    if gateway.schedule.rounds:
        raise SimulationError(f"network {gateway.network!r} was deleted during the run")
    _join(gateway)
    note(f"Network {gateway.network!r} was gone, and starts anew.")


def _finish(gateway: Gateway) -> None:
    gateway.finish()
    _persist(gateway.send)
    if gateway.schedule.sliced:
        _await_plan(gateway, gateway.played, expected=True)
    else:
        _persist(lambda: gateway.client.flush(gateway.network))


def _await_plan(gateway: Gateway, round: int, *, expected: bool) -> None:
    """Wait until the rounds before this one are closed. Without a reading in them no plan is `expected`."""
    client, name = gateway.client, gateway.network
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            gateway.plan = client.plan(name, after=gateway.plan.version, wait=1 if expected else 0)
            if gateway.plan.next_round >= round:
                return
            status = client.network(name)
            if status["next_round"] >= round:
                gateway.plan = client.plan(name)
                return
            if status["error"]:
                raise SimulationError(f"network {name!r} has stopped: {status['error']}")
            cause = "start every slice" if status["coordinator"] else "is a coordinator running?"
        except UnavailableError as error:
            cause = str(error)
            time.sleep(_TICK_SECONDS)
        if time.monotonic() > deadline:
            raise SimulationError(f"round {round - 1} is still open after {_PATIENCE_SECONDS:g} s: {cause}")
        expected = True
