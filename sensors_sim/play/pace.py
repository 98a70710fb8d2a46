"""The two paces of a run, lockstep and real time. Each yields the number of rounds played so far."""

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
# Wait for the model after this many readings, before it lags so far that it skips rounds.
_UNFITTED_READINGS = 1_000_000


def in_lockstep(gateway: Gateway) -> Iterator[int]:
    """Play a batch, wait for the plan that it leads to, and go on. The result depends on the seed alone."""
    gateway.open()
    size, lag = gateway.plan.batch_size, gateway.simulation.scenario.lag
    rounds = gateway.playback.rounds or 0
    unfitted = 0
    # A step ends when the last reading of a batch has had time to arrive.
    for stop in range(size + lag, rounds, size):
        arrived = gateway.play(range(gateway.played, stop))
        _retry(gateway.send)
        _await_plan(gateway, stop - lag, expected=arrived > 0)
        _retry(gateway.add_joined_sensors)
        unfitted += arrived * gateway.playback.parts
        if gateway.playback.fitted and unfitted > _UNFITTED_READINGS:
            _retry(lambda: gateway.client.field(gateway.network, wait=MAX_WAIT_SECONDS))
            unfitted = 0
        yield stop
    gateway.play(range(gateway.played, rounds))
    _finish(gateway)
    yield rounds


def in_real_time(gateway: Gateway, note: Callable[[str], None]) -> Iterator[int]:
    """Play each round when the network's clock reaches it. The clock also keeps the slices in step."""
    period, end = gateway.playback.period or 0.0, gateway.playback.rounds or math.inf
    outage = _OutageTracker(note, patience=_PATIENCE_SECONDS if gateway.playback.rounds else math.inf)
    if gateway.playback.rounds:
        _join(gateway)  # no retries: a user is waiting, and should hear of a wrong address at once
    else:
        while not outage.attempt(lambda: _join(gateway)):
            time.sleep(1)
    while gateway.played < end:
        due = int(min(gateway.plan.round_at(time.time()) + 1, end))
        # After a long stall, as when a laptop sleeps, skip the rounds that would arrive too late.
        first = max(gateway.played, due - math.ceil(_PATIENCE_SECONDS / period))
        for start in range(first, due, gateway.plan.batch_size):
            gateway.play(range(start, min(start + gateway.plan.batch_size, due)))
        outage.attempt(lambda: _exchange(gateway, note))
        yield gateway.played
        if gateway.played < end:
            time.sleep(min(max(gateway.plan.time_of(gateway.played) - time.time(), _TICK_SECONDS), 1))
    _finish(gateway)


class _OutageTracker:
    """Tolerates an unavailable service for `patience` seconds, and notes when it goes and comes back."""

    def __init__(self, note: Callable[[str], None], *, patience: float) -> None:
        self._note, self._patience = note, patience
        self._down_since: float | None = None

    def attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except UnavailableError as error:
            if self._down_since is None:
                self._down_since = time.monotonic()
                self._note(f"Retrying: {error}")
            if time.monotonic() - self._down_since > self._patience:
                raise
            return False
        if self._down_since is not None:
            self._note("The service answers again.")
        self._down_since = None
        return True


def _retry(action: Callable[[], object]) -> None:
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
    # While round 0 is still open, every slice can play the scenario from its start.
    young = now - gateway.plan.time_of(0) < GRACE_SECONDS and not gateway.plan.next_round
    gateway.played = 0 if young else max(gateway.plan.round_at(now), gateway.plan.next_round)
    if gateway.played >= (gateway.playback.rounds or math.inf):
        raise SimulationError(f"network {gateway.network!r} is past its last round: give another --name")


def _exchange(gateway: Gateway, note: Callable[[str], None]) -> None:
    with suppress(NotFoundError):
        plan = gateway.client.plan(gateway.network)
        if plan.network_id == gateway.plan.network_id:
            gateway.plan = plan
            gateway.send()
            gateway.add_joined_sensors()
            return
    if gateway.playback.rounds:
        raise SimulationError(f"network {gateway.network!r} was deleted during the run")
    _join(gateway)
    note(f"Network {gateway.network!r} was gone, and starts anew.")


def _finish(gateway: Gateway) -> None:
    gateway.finish()
    _retry(gateway.send)
    if gateway.playback.sliced:
        _await_plan(gateway, gateway.played, expected=True)
    else:
        _retry(lambda: gateway.client.flush(gateway.network))


def _await_plan(gateway: Gateway, round: int, *, expected: bool) -> None:
    """Wait until every round before `round` is closed.

    A batch without readings closes without a new plan. Pass `expected=False` then, to skip the long poll.
    """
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
