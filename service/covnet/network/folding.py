"""Folding batches and late readings into the running estimate, and listing the same for the fitted model."""

from concurrent.futures import Executor
from typing import Literal, NamedTuple

import numpy as np

from covnet.estimation import Moments
from covnet.estimation.glitches import GlitchScreen
from covnet.estimation.sampling import check_schedule
from covnet.network.batch import HELD, REJECTED, TOGETHER, Batch, Floats, Integers, Mask, Readings
from covnet.network.holding import with_held_values
from covnet.network.recent import RecentBatches
from covnet.network.settings import Settings

Action = Literal["fold", "amend", "reset", "rewind"]


class ModelUpdate(NamedTuple):
    """One step that the fitted model has to take to follow the running estimate."""

    action: Action
    batch: Batch
    """The readings to fold or to add. It has no rounds for the other actions."""
    reset: list[int]
    half_life: float | None
    version: int
    """The network's batches plus its revisions, after this step."""
    rounds: int
    """The rounds that the network had folded after this step."""


class ScreenedBatch(NamedTuple):
    """A new batch with its marks and its held values, ready to be folded."""

    batch: Batch
    values: Floats
    weights: Floats
    off_schedule: Integers
    """How many of each sensor's readings were taken when it was not due."""


class Folding:
    """The running estimate, with all that decides how a reading enters it."""

    def __init__(self, settings: Settings) -> None:
        n = max(len(settings.sensors), 1)  # under auto_add, the first sensor's place is ready before it joins
        self.settings, self.revisions = settings, 0
        self.moments = Moments(n, mean=settings.mean, half_life=settings.half_life)
        self.screen, self.recent = GlitchScreen(n), RecentBatches()
        self.doubt: Floats = np.empty(0)
        """The evidence that each sensor ignores the shared schedule; see `check_schedule`."""
        self.standing = Readings.joined([])
        """The last reading of each sensor that reports on change."""
        self.updates: list[ModelUpdate] = []

    @property
    def plan_variances(self) -> Floats | None:
        """The variances from which to solve a plan: the running ones, less what glitches added to them."""
        if not self.moments.batches:
            return None
        return self.screen.variances(self.moments.variances(self.settings.running_estimator))

    @property
    def held_through(self) -> int:
        """The last round for which a value stands, of a sensor that reports on change."""
        ends = self.standing.round + self.settings.hold_rounds[self.standing.sensor]
        return int(ends.max(initial=0)) - 1

    def screened(self, batch: Batch) -> ScreenedBatch:
        """Judge a new batch's readings. This does not wait for the fold of the one before."""
        settings, (values, weights) = self.settings, batch.dense()
        outliers = self.screen.screen(batch.first_round, values, weights)
        check = check_schedule(batch.sampling, settings.seed or 0, batch.first_round, weights, self.doubt)
        self.doubt, batch = check.doubt, self._marked(batch, outliers, check.together)
        batch, self.standing = with_held_values(batch, self.standing, settings.hold_rounds)
        if (batch.marks & (REJECTED | HELD)).any():
            values, weights = batch.dense()
        return ScreenedBatch(batch, values, weights, check.off_schedule)

    def start_fold(self, screened: ScreenedBatch, executor: Executor | None) -> None:
        """Fold a new batch as far as a plan needs."""
        batch, values, weights, _ = screened
        self.moments.start_fold(
            values, weights, together=batch.together(), sampling=batch.sampling, executor=executor
        )
        self.recent.insert(batch)
        self.recent.trim(self.settings)
        self._note("fold", batch)

    def fold_late(self, late: Readings, next_round: int) -> list[tuple[Batch, bool]]:
        """Add readings to the closed batches that they belong to.

        Returns:
            For each such batch its late readings, with their marks, and whether it had been skipped.
        """
        settings, batches, added = self.settings, self.recent.batches, list[tuple[Batch, bool]]()
        for index, skipped, batch in self.recent.place(late, next_round, settings):
            values, weights = batch.dense()
            outliers = self.screen.judge(values, weights, batch.first_round + np.arange(batch.rounds))
            check = check_schedule(batch.sampling, settings.seed or 0, batch.first_round, weights, self.doubt)
            batch = self._marked(batch, outliers, check.together)
            added.append((batch, skipped))
            if skipped:
                self._revise(index, None, batch)
            else:
                before = batches[index]._replace(sensors=batch.sensors)
                # A rejected reading does not take the place of a held value.
                batch = batch.select((batch.marks != REJECTED) | ~before.readings.compare(batch.readings)[0])
                overruled = batch.readings.compare(before.readings)[0]  # held values, in the late ones' place
                self._revise(index, before, before.select(~overruled).merged(batch))
        if added and settings.hold_rounds.any():
            self._hold_again()
        self.recent.trim(settings)
        return added

    def reconfigure(self, settings: Settings, reset: list[int]) -> None:
        if added := len(settings.sensors) - max(len(self.settings.sensors), 1):
            self.moments.add_sensors(max(added, 0))
            self.screen.add_sensors(max(added, 0))
        if settings.half_life != self.settings.half_life:
            self.moments.set_half_life(settings.half_life)
        self.settings = settings
        self.recent.trim(settings)
        if reset:
            for part in self.moments, self.screen, self.recent:
                part.reset_sensors(reset)
            self.standing = self.standing.select(~np.isin(self.standing.sensor, reset))
            self._note("reset", reset=reset)

    def go_back(self, next_round: int) -> None:
        self.recent.go_back(next_round)
        self.standing = self.recent.standing
        for batch in self.recent.batches:
            self.standing = with_held_values(batch, self.standing, self.settings.hold_rounds)[1]
        self._note("rewind")

    def _marked(self, batch: Batch, outliers: Mask, together: Mask | None) -> Batch:
        if together is not None:
            batch.marks[together.ravel()[batch.cells]] = TOGETHER
        if self.settings.outliers == "reject" and outliers.any():
            batch.marks[outliers.ravel()[batch.cells]] = REJECTED
        return batch

    def _revise(self, index: int, before: Batch | None, after: Batch) -> None:
        batches = self.recent.batches
        if before is None:
            self.recent.insert(after, index)
        batches[index] = after
        later = [batch._replace(sensors=after.sensors) for batch in list(batches)[index + 1 :]]
        self.moments.revise(
            None if before is None else before.dense(),
            after.dense(),
            age=sum(batch.rounds for batch in later),
            together=after.together(),
            sampling=after.sampling,
            later=((*batch.dense(), batch.together(), batch.sampling) for batch in later),
        )
        if before is not None:
            repeats, conflicts = before.readings.compare(after.readings)
            after = after.select(~repeats | conflicts)
        self._note("amend", after)

    def _hold_again(self) -> None:
        """A late reading of a sensor that reports on change also stands for the rounds after it."""
        self.standing, n = self.recent.standing, len(self.settings.sensors)
        for index, stored in enumerate(list(self.recent.batches)):
            before = stored._replace(sensors=n)
            after, self.standing = with_held_values(before, self.standing, self.settings.hold_rounds)
            # Values that were held under an earlier, longer hold_seconds stay.
            after = after.merged(before.select(~after.readings.compare(before.readings)[0]))
            if not np.array_equal(before.readings.value, after.readings.value):
                self._revise(index, before, after)

    def _note(self, action: Action, batch: Batch | None = None, reset: list[int] | None = None) -> None:
        if not self.moments.batches:
            return
        settings, moments = self.settings, self.moments
        self.revisions += action != "fold"
        batch = batch or Batch.of(0, 0, len(settings.sensors), Readings.joined([]), settings.sampling)
        version = moments.batches + self.revisions
        self.updates.append(
            ModelUpdate(action, batch, reset or [], settings.half_life, version, moments.rounds)
        )
