"""One network's state, and the rules that change it. Nothing here depends on Redis or on the time of day."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covnet import limits
from covnet.estimation import Moments
from covnet.network.commands import Close, Command, Flush, Lost, Reconfigure, Review
from covnet.network.health import Sensors
from covnet.network.packed import EVERY_SENSOR
from covnet.network.pending import Batch, Floats, Integers, Pending, Readings
from covnet.network.plans import first_plan, next_plan
from covnet.network.reports import BatchReport, Counters, InvalidEntry, LateReading, Status
from covnet.network.settings import Settings
from covnet.network.times import YEAR_SECONDS

_LEAP = "the round is over a year ahead of the clock and of the network; check the sender's clock and unit"


@dataclass
class Tally:
    """The state's plain numbers."""

    settings_version: int = 0
    plan_version: int = 0
    next_round: int = 0
    accepted: int = 0
    folded: int = 0
    late: int = 0
    invalid: int = 0
    lost_entries: int = 0


def _side_stream() -> deque[Any]:
    return deque(maxlen=limits.SIDE_STREAM_LENGTH)


@dataclass
class Output:
    """What the machine has produced since its owner last took it away."""

    late: deque[LateReading] = field(default_factory=_side_stream)
    invalid: deque[InvalidEntry] = field(default_factory=_side_stream)
    history: deque[BatchReport] = field(default_factory=_side_stream)
    fold_seconds: deque[float] = field(default_factory=_side_stream)


class NetworkState:
    """Takes readings, progress and commands; closes batches, folds them and solves for plans.

    Times are the stream's own, in Unix milliseconds, so that a replay gives the same state.
    """

    AHEAD = 1_000_000
    """Readings that may wait for rounds that most sensors have not passed, before senders are held back."""
    RESERVE = 2_500_000
    """Room beyond that, for what the API had accepted already."""

    def __init__(self, settings: Settings) -> None:
        n = len(settings.sensors)
        self.settings = settings
        self.tally = Tally()
        self.plan: Floats = first_plan(settings)
        self.planned_silent = np.zeros(n, dtype=bool)
        self.moments = Moments(n, mean=settings.mean, half_life=settings.half_life)
        self.pending = Pending()
        self.sensors = Sensors()
        self.sensors.grow(n)
        self.output = Output()
        self.closed: list[Batch] = []
        """Folded batches, for the fitted model to take."""
        self.unfinished: tuple[BatchReport, float] | None = None
        """The last batch's report and the seconds that it has taken, until `finish_batch`."""
        self.stopwatch: Callable[[], float] = float
        """Gives seconds, for the metric of a fold's duration. The state never depends on it."""
        self._awaited: set[int] | None = None

    @property
    def status(self) -> Status:
        tally = self.tally
        return Status(
            rounds=self.moments.rounds,
            batches=self.moments.batches,
            next_round=tally.next_round,
            lost_entries=tally.lost_entries,
            counters=Counters(
                accepted=tally.accepted,
                folded=tally.folded,
                duplicate=self.pending.duplicates,
                late=tally.late,
                invalid=tally.invalid,
                pending=len(self.pending),
            ),
        )

    @property
    def live(self) -> NDArray[np.bool_]:
        return (self.settings.bounds.high > 0) & ~self.sensors.silent

    @property
    def passed_by_most(self) -> int:
        """The end of the last whole batch that more than half of the live sensors have moved past."""
        reached = np.sort(np.maximum(self.sensors.declared, self.sensors.last_round - 1)[self.live])
        return self.last_whole_batch(int(reached[(len(reached) - 1) // 2]))

    @property
    def horizon(self) -> int | None:
        """The round beyond which senders should wait, if too many readings are ahead of the rest."""
        if self.pending.at_most <= self._ahead:
            return None
        rank = self.pending.count_through(self.passed_by_most) + self._ahead
        return self.pending.round_at(rank) if rank < len(self.pending) else None

    @property
    def room(self) -> int:
        """The readings that may be taken before `advance` must run."""
        return self._ahead + self.RESERVE - self.pending.at_most

    @property
    def _ahead(self) -> int:
        return max(self.AHEAD, self.settings.batch_size * len(self.plan))

    def last_whole_batch(self, last_round: int) -> int:
        """The last round, up to this one, that ends a batch."""
        return last_round - (last_round + 1) % self.settings.batch_size

    def end_of_batch(self, round: int) -> int:
        return self.last_whole_batch(round - 1) + self.settings.batch_size

    def take(self, records: NDArray[np.void], times: Integers) -> None:
        """Sort wire records into invalid, late and pending."""
        self.tally.accepted += len(records)
        sensor, round = records["sensor"].astype(np.int64), records["round"].copy()
        value, p = records["value"].copy(), records["p"].copy()
        if (unstated := np.isnan(p)).any():
            p[unstated] = self.plan.take(sensor[unstated], mode="clip")
        valid = self._set_aside_invalid(sensor, round, value, p, times)
        if not valid.all():
            sensor, round, value, p, times = (column[valid] for column in (sensor, round, value, p, times))
        self.sensors.note_readings(sensor, round, times)
        readings = Readings(round * limits.MAX_SENSORS + sensor, value, p)
        if (late := round < self.tally.next_round).any():
            self._set_aside_late(readings.select(late))
            readings = readings.select(~late)
        self.pending.add(readings)

    def declare(self, last_round: int, sensor: int, at: int) -> bool:
        """Note progress. True if a batch may now be complete, so that `advance` must run."""
        if not self._is_credible(last_round, at):
            self.tally.accepted += 1
            self.refuse(_LEAP, f"progress {last_round}")
            return False
        everyone = sensor == EVERY_SENSOR
        self.sensors.note_progress(slice(None) if everyone else sensor, last_round, at)
        end = self.end_of_batch(self.tally.next_round)
        if last_round < end:
            return False
        if self._awaited is None:
            self._awaited = set(np.flatnonzero(self.live & (self.sensors.declared < end)).tolist())
        self._awaited.discard(sensor)
        return everyone or not self._awaited

    def advance(self, at: int) -> None:
        """Close the batches that every live sensor has declared, and keep the open ones within bounds."""
        self._close(self.last_whole_batch(int(self.sensors.declared[self.live].min())), at)
        most = self._ahead + self.RESERVE
        if self.room < 0 and len(self.pending) > most:
            self._close(self.passed_by_most, at)
            if (excess := len(self.pending) - most * 7 // 8) > 0:
                self.pending.drop_furthest(keep=len(self.pending) - excess)
                reason = f"over {most:,} readings were waiting for open rounds; check the senders' clocks"
                self.refuse(reason, f"the {excess:,} readings furthest ahead", excess)
        self._awaited = None

    def obey(self, command: Command, at: int) -> None:
        match command:
            case Flush():
                self._close(int(max(self.sensors.declared.max(), self.sensors.last_round.max())), at)
            case Close(through=through):
                self._close(through, at)
            case Review(silent=silent, heard_by=heard_by):
                self.sensors.silent[silent] |= self.sensors.heard[silent] <= heard_by
                if (self.sensors.silent != self.planned_silent).any():
                    self._solve()
            case Reconfigure(settings=settings, version=version) if version > self.tally.settings_version:
                self._reconfigure(settings, version)
            case Lost(entries=entries):
                self.tally.lost_entries += max(entries, 1)
                self._solve()
        self.advance(at)

    def finish_batch(self) -> None:
        """Fold the last batch's pairs and report on it: most of its work, and none that its plan needs."""
        if self.unfinished:
            (report, seconds), self.unfinished = self.unfinished, None
            started = self.stopwatch()
            self.moments.finish_fold()
            self.output.fold_seconds.append(seconds + self.stopwatch() - started)
            report.relative_error = self.moments.relative_error()
            self.output.history.append(report)

    def refuse(self, reason: str, entry: str, count: int = 1) -> None:
        """Count accepted readings as invalid."""
        self.tally.invalid += count
        self.output.invalid.append(InvalidEntry(reason=reason, entry=entry))

    def _close(self, through: int, at: int) -> None:
        if through < self.tally.next_round:
            return
        while self.pending.count_through(through):
            earliest = self.pending.round_at(0)
            end = self.end_of_batch(earliest)
            first = max(end + 1 - self.settings.batch_size, self.tally.next_round)
            if not self.moments.batches and self.settings.period_seconds and not self.settings.start_time:
                first = earliest  # such a network starts in the middle of a batch, whenever it is switched on
            last = min(end, through)
            self._fold(Batch(first, last + 1 - first, len(self.plan), self.pending.take_through(last)), at)
        self.tally.next_round = through + 1

    def _fold(self, batch: Batch, at: int) -> None:
        self.finish_batch()
        started, before = self.stopwatch(), self.plan
        self.moments.start_fold(*batch.dense())
        self._solve()
        self.sensors.note_batch(batch, before)
        self.tally.folded += len(batch.readings.key)
        self.closed.append(batch)
        report = BatchReport(
            batch=self.moments.batches,
            last_round=batch.first_round + batch.rounds - 1,
            rounds=self.moments.rounds,
            readings=len(batch.readings.key),
            relative_error=None,
            plan_change=np.abs(self.plan - before).sum() / self.plan.sum(),
            plan_version=self.tally.plan_version,
            time=datetime.fromtimestamp(at / 1000, UTC),
        )
        self.unfinished = report, self.stopwatch() - started

    def _solve(self) -> None:
        if not self.live.any():  # the last live sensors were retired, so the others get a fresh start
            self.sensors.silent[:] = False
        variances = self.moments.variances(self.settings.estimator) if self.moments.batches else None
        self.planned_silent = self.sensors.silent.copy()
        self.plan = next_plan(self.settings, variances, self.planned_silent)
        self.tally.plan_version += 1

    def _reconfigure(self, settings: Settings, version: int) -> None:
        self.finish_batch()
        if added := len(settings.sensors) - len(self.plan):
            self.moments.add_sensors(added)
            self.sensors.grow(added)
        returned = list(self.settings.retired - settings.retired)
        self.sensors.silent[returned], self.sensors.missed[returned] = False, 0
        self.settings, self.tally.settings_version = settings, version
        self._solve()

    def _is_credible(self, round: int | Integers, at: int | Integers) -> NDArray[np.bool_]:
        """Closing a round far in the future would make every true reading late, for good."""
        period, now = self.settings.period_seconds, at / 1000
        if period is None:
            return np.ones(np.shape(round), dtype=bool)
        if not self.moments.batches:  # a network may start at any time
            dated = now > YEAR_SECONDS  # a sender may number its entries itself, and their ids are no times
            return np.asarray(np.logical_not(dated & self.settings.mistakes_time(round, now)))
        current = np.maximum((now - self.settings.start) / period, self.tally.next_round)
        return np.asarray(round <= current + YEAR_SECONDS / period + self.settings.batch_size)

    def _set_aside_invalid(
        self, sensor: Integers, round: Integers, value: Floats, p: Floats, times: Integers
    ) -> NDArray[np.bool_]:
        checks = {
            "sensor must be a position in the plan's sensors": sensor < len(self.plan),
            f"round must be from 0 to {limits.MAX_ROUND}": (round >= 0) & (round <= limits.MAX_ROUND),
            _LEAP: self._is_credible(round, times),
            f"value must be finite and within ±{limits.MAX_VALUE:g}": np.abs(value) <= limits.MAX_VALUE,
            f"p must be from {limits.MIN_P:g} to 1, and a retired sensor must state it": (
                (p >= limits.MIN_P * (1 - 1e-9)) & (p <= 1)
            ),
        }
        valid: NDArray[np.bool_] = np.logical_and.reduce(list(checks.values()))
        invalid = np.flatnonzero(~valid)
        shown = invalid[-limits.SIDE_STREAM_LENGTH :]
        self.tally.invalid += len(invalid) - len(shown)
        for i in shown:
            name = self.settings.ids[sensor[i]] if sensor[i] < len(self.plan) else f"#{sensor[i]}"
            reason = next(reason for reason, passed in checks.items() if not passed[i])
            self.refuse(reason, f"sensor {name} round {round[i]} value {value[i]} p {p[i]}")
        return valid

    def _set_aside_late(self, late: Readings) -> None:
        self.tally.late += len(late.key)
        shown = late.select(slice(-limits.SIDE_STREAM_LENGTH, None))
        self.output.late.extend(
            LateReading(sensor=self.settings.ids[sensor], round=round, value=value, p=p)
            for sensor, round, value, p in zip(shown.sensor, shown.round, shown.value, shown.p, strict=True)
        )
