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
from covnet.network.closing import OpenRounds
from covnet.network.commands import Close, Command, Flush, Lost, Reconfigure, Review
from covnet.network.health import SensorRecords
from covnet.network.pending import Batch, Floats, Integers, Readings
from covnet.network.plans import first_plan, next_plan
from covnet.network.reports import BatchReport, Counters, InvalidEntry, LateReading, Status
from covnet.network.settings import Settings
from covnet.network.times import YEAR_SECONDS

_LEAP = "the round is over a year ahead of the clock and of the network; check the sender's clock and unit"


@dataclass
class Tally:
    """The versions and the counters."""

    settings_version: int = 0
    plan_version: int = 0
    accepted: int = 0
    folded: int = 0
    late: int = 0
    invalid: int = 0
    lost_entries: int = 0


def _side_stream() -> deque[Any]:
    return deque(maxlen=limits.SIDE_STREAM_LENGTH)


@dataclass
class Output:
    """The reports that the coordinator has yet to publish."""

    late: deque[LateReading] = field(default_factory=_side_stream)
    invalid: deque[InvalidEntry] = field(default_factory=_side_stream)
    history: deque[BatchReport] = field(default_factory=_side_stream)
    fold_seconds: deque[float] = field(default_factory=_side_stream)


class NetworkState:
    """Takes readings, progress and commands; closes batches, folds them and solves for plans.

    Times are the stream's own, in Unix milliseconds, so that a replay gives the same state.
    """

    def __init__(self, settings: Settings) -> None:
        n = len(settings.sensors)
        self.settings = settings
        self.tally = Tally()
        self.plan: Floats = first_plan(settings)
        self.moments = Moments(n, mean=settings.mean, half_life=settings.half_life)
        self.open, self.records = OpenRounds(settings), SensorRecords(n)
        self.output = Output()
        self.closed: list[Batch] = []
        """Folded batches, for the fitted model to take."""
        self.unfinished: tuple[BatchReport, float] | None = None
        """The last batch's report and the seconds that it has taken, until `finish_batch`."""
        self.stopwatch: Callable[[], float] = float
        """Gives seconds, for the metric of a fold's duration. The state never depends on it."""

    @property
    def status(self) -> Status:
        tally = self.tally
        return Status(
            rounds=self.moments.rounds,
            batches=self.moments.batches,
            next_round=self.open.next_round,
            lost_entries=tally.lost_entries,
            counters=Counters(
                accepted=tally.accepted,
                folded=tally.folded,
                duplicate=self.open.pending.duplicates,
                late=tally.late,
                invalid=tally.invalid,
                pending=len(self.open.pending),
            ),
        )

    @property
    def room(self) -> int:
        """The readings that may be taken before `advance` must run."""
        return self.open.capacity - self.open.pending.at_most

    def take(self, records: NDArray[np.void], times: Integers) -> None:
        """Sort packed records into invalid, late and pending."""
        self.tally.accepted += len(records)
        sensor, round = records["sensor"].astype(np.int64), records["round"].copy()
        value, p = records["value"].copy(), records["p"].copy()
        if (unstated := np.isnan(p)).any():
            p[unstated] = self.plan.take(sensor[unstated], mode="clip")
        valid = self._set_aside_invalid(sensor, round, value, p, times)
        if not valid.all():
            sensor, round, value, p, times = (column[valid] for column in (sensor, round, value, p, times))
        self.open.progress.note_readings(sensor, round, times)
        readings = Readings(round * limits.MAX_SENSORS + sensor, value, p)
        if (late := round < self.open.next_round).any():
            self._set_aside_late(readings.select(late))
            readings = readings.select(~late)
        self.open.pending.add(readings)

    def declare(self, last_round: int, sensor: int, at: int) -> bool:
        """Note progress. True if a batch may now be complete, so that `advance` must run."""
        if not self._is_credible(last_round, at):
            self.tally.accepted += 1
            self.refuse(_LEAP, f"progress {last_round}")
            return False
        return self.open.declare(last_round, sensor, at)

    def advance(self, at: int) -> None:
        """Close the batches that every live sensor has declared, and keep the open ones within bounds."""
        self._close(self.open.declared_by_all, at)
        pending, most = self.open.pending, self.open.capacity
        if self.room < 0 and len(pending) > most:
            self._close(self.open.passed_by_most, at)
            if (excess := len(pending) - most * 7 // 8) > 0:
                pending.drop_furthest(keep=len(pending) - excess)
                reason = f"over {most:,} readings were waiting for open rounds; check the senders' clocks"
                self.refuse(reason, f"the {excess:,} readings furthest ahead", excess)

    def obey(self, command: Command, at: int) -> None:
        match command:
            case Flush():
                self._close(self.open.furthest, at)
            case Close(through=through):
                self._close(through, at)
            case Review(silent=silent, heard_by=heard_by):
                self.open.progress.silent[silent] |= self.open.progress.heard[silent] <= heard_by
                if (self.open.progress.silent != self.open.progress.planned_silent).any():
                    self._solve()
            case Reconfigure(settings=settings, version=version) if version > self.tally.settings_version:
                self._reconfigure(settings, version)
            case Lost(entries=entries):
                self.tally.lost_entries += max(entries, 1)
                self._solve()
        self.advance(at)

    def finish_batch(self) -> None:
        """Fold the last batch's pairs and report on it. This is most of the work, and no plan needs it."""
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
        for batch in self.open.close(through):
            self._fold(batch, at)

    def _fold(self, batch: Batch, at: int) -> None:
        self.finish_batch()
        started, before = self.stopwatch(), self.plan
        self.moments.start_fold(*batch.dense())
        self._solve()
        self.records.note_batch(batch, before, self.open.progress)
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
        if not self.open.live.any():  # the last live sensors were retired, so the others get a fresh start
            self.open.progress.silent[:] = False
        variances = self.moments.variances(self.settings.estimator) if self.moments.batches else None
        self.open.progress.planned_silent = self.open.progress.silent.copy()
        self.plan = next_plan(self.settings, variances, self.open.progress.planned_silent)
        self.tally.plan_version += 1

    def _reconfigure(self, settings: Settings, version: int) -> None:
        self.finish_batch()
        if added := len(settings.sensors) - len(self.plan):
            self.moments.add_sensors(added)
            self.records.add_sensors(added)
            self.open.progress.add_sensors(added)
        returned = list(self.settings.retired - settings.retired)
        self.open.progress.silent[returned], self.open.progress.missed[returned] = False, 0
        self.settings = self.open.settings = settings
        self.tally.settings_version = version
        self._solve()

    def _is_credible(self, round: int | Integers, at: int | Integers) -> NDArray[np.bool_]:
        """Whether each round may be true. Closing one far in the future would make all true readings late."""
        period, now = self.settings.period_seconds, at / 1000
        if period is None:
            return np.ones(np.shape(round), dtype=bool)
        if not self.moments.batches:  # a network may start at any time
            dated = now > YEAR_SECONDS  # a sender may number its entries itself, and their ids are no times
            return np.asarray(np.logical_not(dated & self.settings.mistakes_time(round, now)))
        current = np.maximum((now - self.settings.start) / period, self.open.next_round)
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
