"""One network's state, and the rules that change it."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covnet import limits
from covnet.network import checks
from covnet.network.batch import HELD, REJECTED, Batch, Floats, Integers, Mask, Readings
from covnet.network.clocks import SensorClocks
from covnet.network.closing import OpenRounds
from covnet.network.commands import CatchUp, Close, Command, Flush, Lost, Reconfigure, Review
from covnet.network.folding import Folding
from covnet.network.health import SensorRecords
from covnet.network.plans import first_plan, next_plan
from covnet.network.reports import BatchReport, Counters, InvalidEntry, LateReading, Status
from covnet.network.settings import Settings
from covnet.network.stranding import MOST_SET_ASIDE, Gap, Stranding

_STRAY = "the round is far ahead of those of most sensors; check the sender's clock or counter"
_OUTLIER = "it is an outlier, and `outliers` is `reject`; if it is true, set `outliers` to `flag`"


@dataclass
class Tally:
    """The versions and the counters."""

    settings_version: int = 0
    plan_version: int = 0
    accepted: int = 0
    folded: int = 0
    repeated: int = 0
    """Repeats of folded readings. `Pending` counts the other duplicates."""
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
        self.settings, self.tally, self.output = settings, Tally(), Output()
        self.plan: Floats = first_plan(settings)
        self.open, self.folding, self.stranding = OpenRounds(settings), Folding(settings), Stranding()
        self.records, self.clocks = SensorRecords(len(settings.sensors)), SensorClocks(len(settings.sensors))
        self.unfinished: tuple[BatchReport, float] | None = None
        """The last batch's report and the seconds that it has taken, until `finish_batch`."""
        self._progress_is_behind = False
        """Whether a sensor has just declared a round that is too late. `advance` then acts on it."""
        self.stopwatch: Callable[[], float] = float
        """Gives seconds, for the metric of a fold's duration. The state never depends on it."""
        self.executor: Executor | None = None
        """Folds a batch's pairs while the next batch is screened. The state never depends on it."""

    @property
    def status(self) -> Status:
        tally, pending, late = self.tally, self.open.pending, self.open.late
        return Status(
            rounds=self.folding.moments.rounds,
            batches=self.folding.moments.batches,
            next_round=self.open.next_round,
            oldest_round=self.oldest_round,
            revisions=self.folding.revisions,
            lost_entries=tally.lost_entries,
            counters=Counters(
                accepted=tally.accepted,
                folded=tally.folded,
                duplicate=tally.repeated + pending.duplicates + late.duplicates,
                late=tally.late,
                invalid=tally.invalid,
                pending=len(pending) + len(late),
            ),
        )

    @property
    def oldest_round(self) -> int:
        """The earliest round for which a reading can still be folded."""
        return max(self.open.next_round - self.settings.horizon, self.folding.recent.first_round)

    @property
    def room(self) -> int:
        """The readings that may be taken before `advance` must run."""
        held = self.open.pending.at_most + self.open.late.at_most
        return min(self.open.capacity - held, 2 * MOST_SET_ASIDE - self.stranding.set_aside.at_most)

    @property
    def needs_catching_up(self) -> bool:
        return bool(self.open.late.at_most) or self._round_to_go_back_to() is not None

    def take(self, records: NDArray[np.void], times: Integers) -> None:
        """Check packed records, and hold the valid ones until they can be folded."""
        self.tally.accepted += len(records)
        sensor, round = records["sensor"].astype(np.int64), records["round"].copy()
        value, p = records["value"].copy(), records["p"].copy()
        if len(self.plan) and (unstated := np.isnan(p)).any():
            p[unstated] = self.plan.take(sensor[unstated], mode="clip")
        if self.settings.hold_rounds.any():  # a sensor that reports on change tosses no coin
            p[self.settings.hold_rounds.take(sensor, mode="clip") > 0] = 1
        passed = checks.check_readings(self.open, sensor, round, value, p, times)
        if not (valid := np.logical_and.reduce(list(passed.values()))).all():
            shown = np.flatnonzero(~valid)[-limits.SIDE_STREAM_LENGTH :]
            reasons = [next(reason for reason in passed if not passed[reason][i]) for i in shown]
            self._refuse_readings(
                reasons, int((~valid).sum()), sensor[shown], round[shown], value[shown], p[shown]
            )
            ahead = ~passed[checks.YEAR_AHEAD] & (sensor < len(self.plan))
            self.records.note_strays(sensor[ahead], round[ahead])
            if checks.OUT_OF_RANGE in passed:
                outside = ~passed[checks.OUT_OF_RANGE] & (sensor < len(self.plan))
                np.add.at(self.records.out_of_range, sensor[outside], 1)
            sensor, round, value, p, times = (column[valid] for column in (sensor, round, value, p, times))
        self.open.progress.note_readings(sensor, round, times)
        self.clocks.note_readings(self.settings, sensor, round, p, times)
        self._set_aside_late(self._admit(Readings(round * limits.MAX_SENSORS + sensor, value, p)))

    def declare(self, last_round: int, sensor: int, at: int) -> bool:
        """Note progress. True if a batch may now be complete, so that `advance` must run."""
        if not checks.is_credible(self.open, last_round, at):
            self.tally.accepted += 1
            self.refuse(checks.YEAR_AHEAD, f"progress {last_round}")
            return False
        self._progress_is_behind |= last_round < self.oldest_round
        return self.open.declare(last_round, sensor, at) or self._progress_is_behind

    def advance(self, at: int) -> None:
        """Close the batches that every live sensor has declared, and keep what is held within bounds.

        How often this runs depends on how the stream was cut into reads, so a needless call must do nothing.
        """
        if self._progress_is_behind:
            self._progress_is_behind = False
            self._go_back_if_stranded(at)
        self._close(self.open.declared_by_all, at)
        if self.room < 0:
            for held in self.open.pending, self.open.late, self.stranding.set_aside:
                held.sort()  # which drops the repeats, and may make room
        if self.room >= 0:
            return
        self._fold_late()
        self.stranding.set_aside.drop(slice(MOST_SET_ASIDE, None))
        pending, most = self.open.pending, self.open.capacity
        if len(pending) > most:
            self._close(self.open.passed_by_most, at)
            if (excess := len(pending) - most * 7 // 8) > 0:
                pending.drop(slice(-excess, None))
                reason = f"over {most:,} readings were waiting for open rounds; check the senders' clocks"
                self.refuse(reason, f"the {excess:,} readings furthest ahead", excess)

    def obey(self, command: Command, at: int) -> None:
        match command:
            case Flush():
                self._go_back_if_stranded(at)
                self._flush(at)
            case Close(through=through):
                self._close(through, at)
            case CatchUp():
                self._go_back_if_stranded(at)
                self._fold_late()
            case Review(silent=silent, heard_by=heard_by):
                progress = self.open.progress
                progress.silent[silent] |= progress.heard[silent] <= heard_by
                if (progress.silent != progress.planned_silent).any():
                    self._solve()
            case Reconfigure() if command.version > self.tally.settings_version:
                self._reconfigure(command, at)
            case Lost(entries=entries):
                self.tally.lost_entries += max(entries, 1)
                self._solve()
        self._go_back_if_stranded(at)
        self.advance(at)

    def finish_batch(self) -> None:
        """Fold the last batch's pairs and report on it. This is most of the work, and no plan needs it."""
        if self.unfinished:
            (report, seconds), self.unfinished = self.unfinished, None
            started = self.stopwatch()
            self.folding.moments.finish_fold()
            self.output.fold_seconds.append(seconds + self.stopwatch() - started)
            report.relative_error = self.folding.moments.relative_error()
            self.output.history.append(report)

    def refuse(self, reason: str, entry: str, count: int = 1) -> None:
        """Count accepted readings as invalid."""
        self.tally.invalid += count
        self.output.invalid.append(InvalidEntry(reason=reason, entry=entry))

    def _admit(self, readings: Readings) -> Readings:
        """Hold the readings that can be folded, count the repeats, and return those that are too late."""
        spent = self.stranding.is_spent(readings)
        if not (closed := spent | (readings.key < self.open.next_round * limits.MAX_SENSORS)).any():
            self.open.pending.add(readings)
            return readings.select(slice(0))
        self.open.pending.add(readings.select(~closed))
        readings, spent = readings.select(closed), spent[closed]
        repeats, conflicts = self.folding.recent.compare(readings)
        too_late = spent | (readings.round < self.oldest_round)
        self.tally.repeated += int((repeats & ~too_late).sum())
        if self.settings.policy != "listen":  # there, and for a held value, a round may have several readings
            single = self.settings.hold_rounds[sensor := readings.sensor] == 0
            self.records.note_old_rounds(sensor[(repeats | too_late) & single], sensor[conflicts & single])
        self.open.late.add(readings.select(~repeats & ~too_late))
        return readings.select(too_late)

    def _set_aside_late(self, late: Readings) -> None:
        if len(late.key):
            self.tally.late += len(late.key)
            self.stranding.set_aside.add(late)
            behind = self.open.next_round - late.round
            self.records.note_too_late(late.sensor[behind > 0], behind[behind > 0])
            shown = late.select(slice(-limits.SIDE_STREAM_LENGTH, None))
            self.output.late.extend(
                LateReading(sensor=self.settings.ids[sensor], round=round, value=value, p=p)
                for sensor, round, value, p in zip(
                    shown.sensor, shown.round, shown.value, shown.p, strict=True
                )
            )

    def _refuse_readings(self, reasons: list[str], count: int, *columns: NDArray[Any]) -> None:
        self.tally.invalid += count
        self.output.invalid.extend(checks.describe(reasons, self.settings.ids, *columns))

    def _refuse_all(self, reason: str, readings: Readings) -> None:
        shown = readings.select(slice(-limits.SIDE_STREAM_LENGTH, None))
        columns = shown.sensor, shown.round, shown.value, shown.p
        self._refuse_readings([reason] * len(shown.key), len(readings.key), *columns)

    def _flush(self, at: int) -> None:
        through = self.open.furthest_credible(at)
        strays = self.open.pending.drop(slice(self.open.pending.count_through(through), None))
        self._refuse_all(_STRAY, strays)
        self.records.note_strays(strays.sensor, strays.round)
        self.open.progress.disbelieve(strays.sensor, through)
        self._fold_late()
        self._close(through, at)

    def _close(self, through: int, at: int) -> None:
        if through < self.open.next_round:
            return
        self._fold_late()
        while batch := self.open.next_batch(through, self.folding.held_through, at):
            self._leap_to(batch.first_round, at)
            self._fold(batch, at)
        self._leap_to(through + 1, at)

    def _leap_to(self, round: int, at: int) -> None:
        """Skip the rounds before this one, which hold no readings, and remember them if they are many."""
        first, self.open.next_round = self.open.next_round, round
        if round - first > self.open.leap:
            may_start_anywhere = not self.tally.folded and not self.open.has_clock(at)
            absurd = not may_start_anywhere and bool(self.open.is_absurd(first, round, at))
            self.stranding.note_gap(Gap(first, round - 1, self.tally.folded, absurd))

    def _fold(self, batch: Batch, at: int) -> None:
        started = self.stopwatch()
        screened = self.folding.screened(batch)
        screening = self.stopwatch() - started
        self.finish_batch()
        started, before = self.stopwatch() - screening, self.plan
        if self.stranding.set_aside.at_most and self.open.share_before(self.oldest_round) < 0.5:
            self.stranding.set_aside.take_through()
        self.stranding.note_batch(batch)
        self.folding.start_fold(screened, self.executor)
        batch = screened.batch
        self.open.next_round = batch.last_round + 1
        self._solve()
        self.records.note_batch(batch, screened.off_schedule, before, self.settings, self.open.progress)
        self.clocks.judge(self.settings, self.open.progress)
        report = BatchReport(
            batch=self.folding.moments.batches,
            last_round=batch.last_round,
            rounds=self.folding.moments.rounds,
            readings=self._count_folded(batch),
            relative_error=None,
            plan_change=np.abs(self.plan - before).sum() / self.plan.sum(),
            plan_version=self.tally.plan_version,
            time=datetime.fromtimestamp(at / 1000, UTC),
        )
        self.unfinished = report, self.stopwatch() - started

    def _fold_late(self) -> None:
        if not self.open.late.at_most:
            return
        self.finish_batch()
        late = self.open.late.take_through()
        # After a counter has started again, its readings would be paired with those of another time.
        restarted: Mask = self.records.surely_restarted[late.sensor]
        self._set_aside_late(late.select(restarted))
        for batch, skipped in self.folding.fold_late(late.select(~restarted), self.open.next_round):
            expected = self.plan * batch.rounds * skipped
            if (batch.last_round < self.stranding.opening.round[:1]).any():
                # Rounds from before the network began are expected only of the sensors that sent them.
                expected *= np.bincount(batch.readings.sensor, minlength=len(expected)) > 0
            self.records.note_late(batch, expected, self.open.progress)
            self._count_folded(batch)

    def _count_folded(self, batch: Batch) -> int:
        if (rejected := batch.marks == REJECTED).any():
            self._refuse_all(_OUTLIER, batch.readings.select(rejected))
        folded = int(np.count_nonzero(batch.marks & (REJECTED | HELD) == 0))
        self.tally.folded += folded
        return folded

    def _round_to_go_back_to(self) -> int | None:
        oldest = self.oldest_round
        if not self.stranding.set_aside.at_most or (behind := self.open.share_before(oldest)) < 0.5:
            return None
        recent = sum(len(batch.marks) for batch in self.folding.recent.batches if batch.last_round >= oldest)
        return self.stranding.round_to_go_back_to(self.settings, behind, self.tally.folded, recent)

    def _go_back_if_stranded(self, at: int) -> None:
        if (round := self._round_to_go_back_to()) is not None:
            self._go_back(round, at, by_itself=True)
            self._solve()

    def _go_back(self, next_round: int, at: int, *, by_itself: bool) -> None:
        """Fold what is pending, open the rounds from this one on again, and take what was set aside."""
        self._fold_late()
        if len(self.open.pending):
            aside = self.stranding.set_aside.take_through()
            self._close(self.open.pending.round_at(-1), at)
            self.stranding.set_aside.add(aside)
        self.finish_batch()
        was, on_the_clock = self.open.next_round, self.settings.period_seconds is not None
        late = self.stranding.go_back(next_round, was, rounds_are_times=by_itself and on_the_clock)
        if by_itself and not self.stranding.spent:  # loading older data is no sensor's fault
            self.records.blame_leaders(self.open.progress, self.oldest_round, was, next_round)
        self.records.blank(slice(None), "too_late", "too_late_by", "old_rounds", "conflicts", "restarted")
        self.records.forget_rates()  # the rounds of a wrong clock were expected of the other sensors too
        self.open.go_back(next_round, self.oldest_round)
        self.folding.go_back(next_round)
        self.tally.late -= len(late.key) - len(self._admit(late).key)

    def _solve(self) -> None:
        progress = self.open.progress
        if not self.open.live.any():  # the last live sensors were retired, so the others get a fresh start
            progress.silent[:] = False
        progress.planned_silent = progress.silent.copy()
        self.plan = next_plan(self.settings, self.folding.plan_variances, progress.planned_silent)
        self.tally.plan_version += 1

    def _reconfigure(self, command: Reconfigure, at: int) -> None:
        self._fold_late()
        self.finish_batch()
        settings, earlier = command.settings, self.settings
        self.open.reconfigure(settings, command.reset)
        self.folding.reconfigure(settings, command.reset)
        self.records.reconfigure(earlier, settings, command.reset, self.open.first_unplanned_round)
        self.clocks.add_sensors(len(settings.sensors) - len(earlier.sensors))
        self.clocks.blank(command.reset, *self.clocks.BLANK)
        if command.reset:  # a faulty probe's readings that still wait are part of its past
            for held in self.open.pending, self.stranding.set_aside:
                dropped = held.drop(np.isin(held.readings.sensor, command.reset))
                if held is self.open.pending:
                    self._refuse_all("the sensor was reset before its batch closed", dropped)
        self.settings, self.tally.settings_version = settings, command.version
        self.plan = np.pad(self.plan, (0, len(settings.sensors) - len(self.plan)))
        if command.next_round is not None and command.next_round < self.open.next_round:
            self._go_back(command.next_round, at, by_itself=False)
        elif command.next_round is not None:
            self._close(command.next_round - 1, at)
        self._solve()
