"""The evidence about each sensor's health. `flags` draws the conclusions."""

from typing import ClassVar

import numpy as np

from covnet.network.batch import HELD, REJECTED, Batch, Floats, Integers, Mask
from covnet.network.progress import SensorColumns, SensorProgress
from covnet.network.settings import Settings

RECENT_READINGS = 500
"""The readings over which a sensor's rate is judged, and for which a past fault of timing stays flagged."""
_SCHEDULE_READINGS = 30  # over which it is judged whether a node keeps to the schedule
_SURE_CONFLICTS = 20


class SensorRecords(SensorColumns):
    """What each sensor has sent. An event's `…_at` is the number of readings that it had sent by then."""

    BLANK: ClassVar = (
        dict.fromkeys(["expected", "last_value", "rate_rounds", "rate_weight", "rate_variance"], 0.0)
        | dict.fromkeys(["off_schedule", "off_by_chance"], 0.0)
        | dict.fromkeys(["received", "repeats", "rejected", "old_rounds", "conflicts", "scheduled_from"], 0)
        | dict.fromkeys(["too_late", "too_late_at", "too_late_by", "stray_at", "out_of_range"], 0)
        | {"stray_round": -1, "restarted": False}
    )

    expected: Floats
    received: Integers
    rejected: Integers
    """The outliers among the received readings that were not folded."""
    out_of_range: Integers
    """Its readings outside its `valid` range, since the last batch in which it had one inside."""
    last_value: Floats
    repeats: Integers
    """The length of the run of equal readings that ends with the last."""
    rate_rounds: Floats
    rate_weight: Floats
    """Σ 1/p over its recent readings: for an honest sensor without loss, about `rate_rounds`."""
    rate_variance: Floats
    off_schedule: Floats
    """Its recent readings that were taken when it was not due."""
    off_by_chance: Floats
    """How many of those there would be if it ignored the schedule."""
    scheduled_from: Integers
    """The first round in which it can be expected to know the present way of sampling."""
    old_rounds: Integers
    """Its readings for rounds that were folded or too late, since the last batch in which it was on time."""
    conflicts: Integers
    """Those among them whose value differed from the one that was folded."""
    restarted: Mask
    """Whether its rounds surely started again, and were then folded beside those of the others."""
    too_late: Integers
    too_late_at: Integers
    too_late_by: Integers
    """The most rounds by which one of its readings was behind."""
    stray_round: Integers
    """The last round that it sent which was far ahead of the network, or -1."""
    stray_at: Integers

    @property
    def surely_restarted(self) -> Mask:
        return self.conflicts >= _SURE_CONFLICTS

    def note_strays(self, sensor: Integers, round: Integers) -> None:
        self.stray_round[sensor], self.stray_at[sensor] = round, self.received[sensor]

    def note_old_rounds(self, sensor: Integers, conflicting: Integers) -> None:
        np.add.at(self.old_rounds, sensor, 1)
        np.add.at(self.conflicts, conflicting, 1)

    def note_too_late(self, sensor: Integers, behind: Integers) -> None:
        np.add.at(self.too_late, sensor, 1)
        np.maximum.at(self.too_late_by, sensor, behind)
        self.too_late_at[sensor] = self.received[sensor]

    def blame_leaders(self, progress: SensorProgress, oldest_round: int, was: int, next_round: int) -> None:
        """Note which sensors led the network ahead to round `was`, from where it now goes back."""
        furthest = np.maximum(progress.last_round, progress.declared)
        ahead = (furthest >= oldest_round) & (furthest > next_round)
        # If none is ahead now, it was a declaration that has been taken back since.
        blamed = np.flatnonzero(ahead if ahead.any() else progress.declared >= 0)
        self.note_strays(blamed, np.where(ahead, furthest, was - 1)[blamed])

    def forget_rates(self) -> None:
        self.blank(slice(None), "rate_rounds", "rate_weight", "rate_variance")

    def reconfigure(self, earlier: Settings, settings: Settings, reset: list[int], known_from: int) -> None:
        self.add_sensors(len(settings.sensors) - len(earlier.sensors))
        self.blank(reset, *self.BLANK)
        if settings.horizon > earlier.horizon:
            self.blank(slice(None), "too_late", "too_late_by")
        if (settings.policy == "listen") != (earlier.policy == "listen"):
            self.forget_rates()
        if (settings.sampling, settings.policy) != (earlier.sampling, earlier.policy):
            self.blank(slice(None), "off_schedule", "off_by_chance")
            self.scheduled_from[:] = known_from

    def note_batch(
        self, batch: Batch, off_schedule: Integers, plan: Floats, settings: Settings, progress: SensorProgress
    ) -> None:
        n, sent = batch.sensors, batch.without(HELD)
        sensor, first_before = sent.readings.sensor, self.received == 0
        count, weight = self._count(sent)
        asked = (plan > 0) & (settings.hold_rounds == 0) & (settings.policy != "listen")
        # A device that keeps its own timer is expected to go on at the rate that it has shown.
        own_rate = (self.received - count) / np.maximum(self.expected, 1) * (settings.hold_rounds == 0)
        expected = plan * batch.rounds
        progress.missed = np.where(
            count, 0.0, progress.missed + np.where(asked, 1, own_rate.clip(max=1)) * expected
        )
        self.expected += expected
        self.restarted |= self.surely_restarted & (count > 0)
        self.blank(count > 0, "old_rounds", "conflicts", "out_of_range")
        self.blank(self.received - self.too_late_at > RECENT_READINGS, "too_late", "too_late_by")
        self.blank(self.received - self.stray_at > RECENT_READINGS, "stray_round")

        # A round's weight has variance 1/p − 1. The p that readings carry is used, as a plan may be stale.
        typical_weight = np.where(count, weight / np.maximum(count, 1), 1 / np.where(asked, plan, 1))
        kept, rounds = np.exp(-expected / RECENT_READINGS), np.full(n, batch.rounds)
        if (new := first_before & (count > 0)).any():  # a sensor is judged from its first reading on
            np.minimum.at(first := rounds.copy(), sensor, sent.readings.round - batch.first_round)
            kept[new], rounds[new] = 0, batch.rounds - first[new]
        self.rate_rounds = kept * self.rate_rounds + asked * rounds
        self.rate_weight = kept * self.rate_weight + asked * weight
        self.rate_variance = kept**2 * self.rate_variance + asked * rounds * (typical_weight - 1)

        kept, judged = np.exp(-count / _SCHEDULE_READINGS), asked & (batch.first_round >= self.scheduled_from)
        self.off_schedule = kept * self.off_schedule + judged * off_schedule
        self.off_by_chance = kept * self.off_by_chance + judged * count * (1 - 1 / typical_weight)

    def note_late(self, batch: Batch, expected: Floats, progress: SensorProgress) -> None:
        """Count late readings. `expected` is what the plan asked for, if their batch had been skipped."""
        count, weight = self._count(batch)
        self.expected += expected
        judged = self.rate_rounds > 0
        self.rate_rounds += judged * (expected > 0) * batch.rounds
        # These rounds have faded a little since, so at full weight they could pass for over-reporting.
        self.rate_weight = np.maximum(
            self.rate_weight, np.minimum(self.rate_weight + weight, self.rate_rounds)
        )
        progress.missed[count > 0] = 0

    def _count(self, sent: Batch) -> tuple[Integers, Floats]:
        """Count a batch's readings as received. Return each sensor's number of them, and its Σ 1/p."""
        sensor, n = sent.readings.sensor, sent.sensors
        count = np.bincount(sensor, minlength=n)
        self.received += count
        self._count_repeats(sensor, sent.readings.value)
        self.rejected += np.bincount(sensor[sent.marks == REJECTED], minlength=n)
        return count, np.bincount(sensor, 1 / sent.readings.p, minlength=n).astype(np.float64)

    def _count_repeats(self, sensor: Integers, value: Floats) -> None:
        n, latest = len(self.repeats), self.last_value.copy()
        latest[sensor] = value  # the last assignment stands
        same, last_other = value == latest.take(sensor), np.full(n, -1)
        equal, other = np.flatnonzero(same), np.flatnonzero(~same)
        last_other[sensor.take(other)] = other
        run = equal[equal > last_other[sensor[equal]]]
        unbroken = (last_other < 0) & (latest == self.last_value)
        self.repeats = unbroken * self.repeats + np.bincount(sensor[run], minlength=n)
        self.last_value = latest
