"""Decides when a node reads its sensors, and checks the values that they return. It does no I/O."""

import logging
import operator
import random
from collections.abc import Mapping, Sequence
from typing import Any

from covnet.client._models import NodeReading, Plan
from covnet.limits import CLOCK_SLACK_SECONDS, MAX_ROUND, MAX_VALUE, MIN_P

log = logging.getLogger("covnet.client")


class Sampler:
    """Decides which sensors are read in which round."""

    def __init__(self, sensors: Sequence[str], *, initial_p: float, seed: int | None) -> None:
        if not sensors or len(set(sensors)) < len(sensors):
            raise ValueError("a node needs at least one sensor, and each id only once")
        if initial_p != 0 and not MIN_P <= initial_p <= 1:
            raise ValueError(f"initial_p must be 0, or from {MIN_P} to 1, not {initial_p}")
        self.p = dict.fromkeys(sensors, initial_p)
        self.rounds = self.readings = self.failed_reads = self.missed_rounds = 0
        # The ids are part of the seed. Otherwise nodes with the same seed would report in the same
        # rounds, which would bias their covariance.
        self._coins = random.Random(None if seed is None else repr((seed, list(sensors))))
        self._scheduled: Plan | None = None  # the plan, if it has a schedule in place of the node's coins
        self._last: int | None = None
        self._reopened: int | None = None  # the round that the network may have gone back to
        self._failing: set[str] = set()

    def follow(self, plan: Plan) -> None:
        """Take each sensor's p from the plan. One that the plan lacks is read only if that will add it."""
        planned = dict(zip(plan.sensors, plan.p, strict=True))
        self.p = {sensor: planned.get(sensor, float(plan.auto_add)) for sensor in self.p}
        self._scheduled = None if plan.sampling == "independent" else plan

    def reopen(self, round: int) -> None:
        """Let the rounds go back once, to this one or a later one."""
        self._reopened = round

    def can_play(self, round: int) -> bool:
        """Whether this round may come next."""
        return (
            self._last is None
            or round > self._last
            or (self._reopened is not None and round >= self._reopened)
        )

    def draw(self, round: int) -> dict[str, float]:
        """Toss the round's coins. Return the sensors to read, each with the p it was drawn with."""
        round = operator.index(round)
        if not 0 <= round <= MAX_ROUND:
            raise ValueError(f"round must be from 0 to {MAX_ROUND:,}, not {round}")
        if not self.can_play(round):
            raise ValueError(
                f"rounds must rise, but round {round} came after round {self._last}: "
                f"to start again, first run `covnet update NETWORK --next-round {round}`"
            )
        if self._last is not None and round <= self._last:
            self._reopened = None
        self._last = round
        self.rounds += 1
        return {sensor: p for sensor, p in self.p.items() if self._is_due(sensor, round, p)}

    def _is_due(self, sensor: str, round: int, p: float) -> bool:
        if self._scheduled and 0 < p < 1:
            return self._scheduled.due(sensor, round)
        return self._coins.random() < p

    def check(self, round: int, drawn: Mapping[str, float], outcomes: Mapping[str, Any]) -> list[NodeReading]:
        """Return the usable readings. `outcomes` has what each drawn sensor's read returned or raised."""
        readings = []
        for sensor, outcome in outcomes.items():
            value = _as_value(outcome)
            if value is not None:
                self._failing.discard(sensor)
                readings.append(NodeReading(sensor, round, value, drawn[sensor]))
            elif sensor not in self._failing:
                self._failing.add(sensor)
                log.warning("no reading from sensor %r, which gave %r", sensor, outcome)
        self.readings += len(readings)
        self.failed_reads += len(outcomes) - len(readings)
        return readings

    def by_clock(self, plan: Plan, now: float) -> tuple[int, float]:
        """The next round to sample, and the seconds until it begins: 0 when it is to be sampled now."""
        current = plan.round_at(now)
        # Under `nearest`, the second half of a period belongs to the next round, which has yet to begin.
        wait = plan.time_of(current) - now
        if self._last is None or self._last - max(current, -1) > plan.batch_size:
            # Starting, or the clock was set far back. A round already under way is left alone, since
            # a reading taken in the middle of it would not line up with the other nodes' readings.
            self._last = max(current - 1 if wait > CLOCK_SLACK_SECONDS else current, -1)
        if current <= self._last:
            return self._last + 1, max(plan.time_of(self._last + 1) - now, 1e-4)
        self.missed_rounds += current - self._last - 1
        self._last = current - 1
        return current, wait if wait > CLOCK_SLACK_SECONDS else 0.0

    def forget_rounds(self) -> None:
        """Forget the last round, because the network now numbers its rounds differently."""
        self._last = None


def _as_value(outcome: Any) -> float | None:
    try:
        value = float(outcome)
    except (TypeError, ValueError, OverflowError):
        return None
    return value if abs(value) <= MAX_VALUE else None  # NaN fails the comparison too
