"""Measuring a service's estimates against the truth that only the simulator knows."""

import io
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from covnet.client import UnavailableError
from covnet.estimation import Moments
from covnet.limits import MAX_WAIT_SECONDS
from sensors_sim.play.gateway import Gateway
from sensors_sim.results.outcome import ESTIMATORS, RUNNING, Errors, Outcome
from sensors_sim.world.fields import Array
from sensors_sim.world.simulation import Simulation

_TRACE_POINTS = 20  # how often the errors are measured over the scenario's length
_POINTS_PER_FIT = 5  # a fit takes seconds, where a running estimate takes milliseconds
_LAST_FIT_SECONDS = 7  # the wait for the model after Ctrl-C; `docker stop` allows 10 in all
_MOST_BASELINE_CELLS = 2_000_000  # of an endless run, which must stop soon after Ctrl-C
_BASELINE_ROUNDS = 1000  # folded at a time when there is no half-life


def relative_error(estimate: Array, truth: Array) -> float | None:
    """‖estimate − truth‖ / ‖truth‖ over the entries that have a truth. A missing estimate counts as 0.

    >>> relative_error(np.array([3.0, np.nan, 9.0]), np.array([3.0, 4.0, np.nan]))
    0.8
    """
    known = ~np.isnan(truth)
    miss = float(np.linalg.norm(np.nan_to_num(estimate[known]) - truth[known]))
    size = float(np.linalg.norm(truth[known]))
    return miss / size if size else None if miss else 0.0


def periodic(simulation: Simulation, rounds: int, every: float, phase: float) -> Array:
    """Return the covariance from a plain timer, which wakes every sensor once in `every` rounds.

    `every` need not be whole. `phase`, from 0 to 1, is how far the timer has run at round 0.
    """
    network = simulation.scenario.network
    n = len(simulation.sensors)
    moments = Moments(n, half_life=network.half_life, error_bars=False)
    step = network.batch_size if network.half_life else _BASELINE_ROUNDS
    for start in range(0, rounds, step):
        stop = min(start + step, rounds)
        values = simulation.field.values(range(start, stop))
        wakes = np.diff(np.floor(np.arange(start, stop + 1) / every + phase)) > 0
        taken = wakes[:, None] & ~np.isnan(values)
        rows = wakes | bool(network.half_life)  # fading must count the rounds that are left out too
        if rows.any():
            moments.fold(np.where(taken, values, 0.0)[rows], taken[rows].astype(np.float64))
    return moments.estimate().covariance("normalized")


class Scorer:
    """Reads the estimates of a gateway's network, along the way and at the end."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._estimators = ESTIMATORS if gateway.playback.fitted else RUNNING
        self._trace: dict[int, Errors] = {}
        self._sampled = 0

    def sample(self) -> None:
        """Add the present errors to the trace, if enough rounds have closed since its last point."""
        gateway = self._gateway
        closed = gateway.plan.next_round
        if closed - self._sampled >= (gateway.playback.rounds or gateway.simulation.rounds) / _TRACE_POINTS:
            self._sampled = closed
            names = RUNNING if (len(self._trace) + 1) % _POINTS_PER_FIT else self._estimators
            with suppress(UnavailableError):  # a gap in a plot is no reason to end the run
                # In real time, waiting for the model would make the nodes miss their rounds.
                estimates = self._estimates(names, wait=0 if gateway.playback.period else MAX_WAIT_SECONDS)
                self._trace[closed] = _errors(estimates, self._truth(closed))

    def outcome(self, label: str) -> Outcome:
        gateway = self._gateway
        simulation, client, rounds = gateway.simulation, gateway.client, gateway.played
        ends = gateway.playback.rounds is not None
        gateway.plan = plan = client.plan(gateway.network)
        status = client.network(gateway.network)
        fallback, unfitted = None, 0
        if gateway.playback.fitted:
            wait = MAX_WAIT_SECONDS if ends else _LAST_FIT_SECONDS
            fit = client.covariance(gateway.network, estimator="fitted", sensors=plan.sensors[:1], wait=wait)
            fallback, unfitted = fit.details["fallback"], max(status["rounds"] - fit.rounds, 0)
        estimates = self._estimates(self._estimators, wait=0)
        # An endless run stops in an open batch, so the estimate covers only the rounds before it.
        scored = rounds if ends else plan.next_round
        truth = self._truth(scored)
        errors = _errors(estimates, truth) if ends or status["rounds"] else dict.fromkeys(estimates)
        if unfitted and not ends:
            errors["fitted"] = None  # an earlier fit's error must not pass for the final one

        activity = gateway.nodes.activity
        woken = activity.awake > 0
        served, simulated = self._positions()
        budget = plan.budget or sum(plan.p)  # a listening network may have none
        every = max(len(plan.sensors) / budget, 1.0)
        phase = simulation.random.generator("phase").random()
        # For a recording the truth is the covariance of all readings, so that baseline has no error.
        ways = {"periodic": every} | ({} if simulation.recording else {"every_reading": 1.0})
        if not (ends or 0 < scored * len(simulation.sensors) <= _MOST_BASELINE_CELLS):
            ways = {}
        return Outcome(
            label=label,
            simulation=simulation,
            network=gateway.network,
            sensors=[plan.sensors[place] for place in served],
            rounds=rounds,
            budget=budget,
            sampling=plan.sampling,
            p=np.array(plan.p)[served],
            activity=activity.of(woken if woken.any() else gateway.nodes.own),
            lost=gateway.link.lost,
            counters=status["counters"],
            truth=truth,
            estimates=estimates,
            errors=errors,
            baselines={
                way: relative_error(
                    periodic(simulation, scored, k, phase)[np.ix_(simulated, simulated)], truth
                )
                for way, k in ways.items()
            },
            timer_period=every,
            fallback=fallback,
            unfitted=unfitted,
            trace=self._trace | {rounds: errors},
        )

    def _positions(self) -> tuple[list[int], list[int]]:
        """Return the positions in the network, and in the simulation, of the sensors that both have."""
        network = {id: place for place, id in enumerate(self._gateway.plan.sensors)}
        ids = self._gateway.simulation.ids
        simulated = [place for place, id in enumerate(ids) if id in network]
        return [network[ids[place]] for place in simulated], simulated

    def _truth(self, rounds: int) -> Array:
        _, simulated = self._positions()
        return self._gateway.simulation.field.truth(max(rounds - 1, 0))[np.ix_(simulated, simulated)]

    def _estimates(self, names: Sequence[str], *, wait: float) -> dict[str, Array]:
        gateway = self._gateway
        served, _ = self._positions()
        estimates = {}
        for estimator in names:
            file = gateway.client.export(gateway.network, format="npy", estimator=estimator, wait=wait)
            matrix = np.load(io.BytesIO(file))
            # The model may lag behind the stream, and then lacks the sensors that joined last.
            matrix = np.pad(
                matrix, (0, max(len(gateway.plan.sensors) - len(matrix), 0)), constant_values=np.nan
            )
            estimates[estimator] = matrix[np.ix_(served, served)]
        return estimates


def _errors(estimates: dict[str, Array], truth: Array) -> Errors:
    return {estimator: relative_error(matrix, truth) for estimator, matrix in estimates.items()}
