"""When a batch closes. It closes at the first of these events:

    event                                                          decided by
    every live sensor has declared its last round                  OpenRounds.declared_by_all
    a flush                                                        OpenRounds.furthest_credible
    too many readings are waiting, and most sensors have passed    OpenRounds.passed_by_most
    the grace has run out since most sensors passed it             Deadlines._grace_expired
    the grace has run out since its time ended, on the clock       Deadlines._grace_expired
    one sensor has declared it, and the others are silent          Deadlines._abandoned

The first three follow from the stream alone. The others depend on the time, so `Deadlines` only proposes a
`Close` command. The coordinator writes that to the stream, and it takes effect when it is read back.
"""

from collections import deque
from math import inf
from typing import NamedTuple

import numpy as np

from covnet.network.batch import Batch, Integers, Mask
from covnet.network.commands import CatchUp, Close, Command
from covnet.network.packed import EVERY_SENSOR
from covnet.network.pending import Pending
from covnet.network.progress import MISSED_READINGS, SensorProgress
from covnet.network.settings import Settings
from covnet.network.silence import Silence
from covnet.network.times import YEAR_SECONDS

_ABSURD_LEAPS, _ABSURD_ROUNDS = 100, 100_000  # without a clock to go by, a leap must exceed both to be absurd
_FUTURE_ROUNDS, _FUTURE_SECONDS = 2, 60.0  # a round must be further off than both to lie in the future
_MOST_HELD_BATCHES = 1000  # in a row without any reading, so that a leap cannot take for ever
_CATCH_UP_SECONDS = (
    1.0  # for which late readings are gathered, since each batch that they touch is folded anew
)


def _most(rounds: Integers) -> int:
    """The highest round that more than half of these reach, or -1 if there are none."""
    return int(np.sort(rounds)[(len(rounds) - 1) // 2]) if len(rounds) else -1


class OpenRounds:
    """The rounds from `next_round` on, with their readings and each sensor's progress through them."""

    AHEAD = 1_000_000
    """Readings that may wait for rounds that most sensors have not passed, before senders are held back."""
    RESERVE = 2_500_000
    """Further room, for the readings that the API accepted before it began to hold senders back."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.next_round, self.closed_batches = settings, 0, 0
        self.pending, self.progress = Pending(), SensorProgress(len(settings.sensors))
        self.late = Pending()
        """New readings for closed rounds, which wait to be added to their batches."""
        self._keep_last_changes()
        self._awaited: set[int] | None = None

    @property
    def live(self) -> Mask:
        return (self.settings.bounds.high > 0) & ~self.progress.silent

    @property
    def leap(self) -> int:
        """The most rounds that the network can skip without leaving a sensor that stays behind too late."""
        return max(self.settings.horizon, self.settings.batch_size)

    @property
    def reached(self) -> Integers:
        """The round that each sensor has got to. One far-off reading among its others does not count."""
        progress = self.progress
        highest = np.where(progress.last_round - progress.latest > self.leap, -1, progress.last_round)
        return np.maximum(progress.declared + 1, np.maximum(highest, progress.latest))

    @property
    def declared_by_all(self) -> int:
        """The last round of the last batch that every live sensor has declared."""
        self._awaited, declared = None, self.progress.declared[self.live]
        return self.last_whole_batch(int(declared.min()) if len(declared) else -1)

    @property
    def passed_by_most(self) -> int:
        """The last round of the last batch that more than half of the live sensors have moved past."""
        return self.last_whole_batch(_most(self.reached[self.live]) - 1)

    @property
    def _middle(self) -> int:
        """The round that the network, or more than half of the live sensors that were heard, have got to."""
        return max(_most(self.reached[self.live & (self.progress.heard > 0)]), self.next_round)

    @property
    def far_ahead(self) -> Mask:
        """The sensors that have sent an absurd round, or that run a leap ahead of more than half of all.

        A round well in the future counts as absurd once every sensor is back with the clock.
        """
        progress = self.progress
        furthest = np.maximum(progress.last_round, progress.declared)
        reached = np.sort(self.reached[self.live & (progress.heard > 0)])
        passed_by_few = max(int(reached[len(reached) // 2]) if len(reached) else 0, self.next_round)
        absurd = self.is_absurd(self._middle, furthest, at := int(progress.heard.max(initial=0)))
        if (future := self._future(at)) > progress.latest.max(where=self.live, initial=-1):
            absurd |= progress.last_round > future + MISSED_READINGS
        return absurd | (progress.latest > passed_by_few + self.leap)

    @property
    def present(self) -> int:
        """The latest round that the network has reached. A sensor far ahead of most does not count."""
        progress = self.progress
        rounds = np.concatenate([progress.declared, progress.last_round, progress.latest])
        return int(rounds.max(where=rounds <= self._middle + self.leap, initial=self.next_round - 1))

    @property
    def first_unplanned_round(self) -> int:
        """A round by which every node will have fetched a plan that is published now."""
        return self.end_of_batch(self._middle) + 1

    def share_before(self, round: int) -> float:
        """The share of the live sensors whose last reading was for a round before this one.

        It is 0 if one of the others is on time by the clock, since that outweighs any number of them.
        """
        progress, settings = self.progress, self.settings
        heard = self.live & (progress.latest >= 0)
        if settings.period_seconds and self.has_clock(progress.heard.max(initial=0)):
            lead = progress.latest - (progress.heard / 1000 - settings.start) / settings.period_seconds
            if (heard & (progress.latest >= round) & (np.abs(lead) <= settings.batch_size)).any():
                return 0.0
        return float((progress.latest[heard] < round).mean()) if heard.any() else 0.0

    def has_clock(self, at: int) -> bool:
        """Whether rounds follow the clock, and this is a Unix millisecond, not an id that a sender chose."""
        return self.settings.period_seconds is not None and at / 1000 > YEAR_SECONDS

    def _future(self, at: int) -> float:
        """The round from which rounds plainly lie in the future, at this Unix millisecond."""
        if not ((period := self.settings.period_seconds) and self.has_clock(at)):
            return inf
        return (at / 1000 - self.settings.start + max(_FUTURE_ROUNDS * period, _FUTURE_SECONDS)) / period

    def is_absurd(self, start: int, round: int | Integers, at: int) -> Mask:
        """Whether a leap from one round to another, sent at this Unix millisecond, is beyond belief."""
        settings, now = self.settings, at / 1000
        if settings.period_seconds and self.has_clock(at):
            return np.asarray(
                round > max((now - settings.start) / settings.period_seconds, start) + self.leap
            )
        return np.asarray(round > start + max(_ABSURD_LEAPS * self.leap, _ABSURD_ROUNDS))

    def furthest_credible(self, at: int) -> int:
        """The last round reported or declared, short of an absurd leap that most sensors did not make.

        A shorter leap is not followed either if it ends in the future, while half of the sensors keep to the
        clock. `at` is the time of the flush, in Unix milliseconds.
        """
        furthest, middle, waiting = self.next_round - 1, self._middle, self.pending.readings
        rounds = np.union1d(waiting.round, self.progress.declared)
        latest, future = self.progress.latest[self.live], self._future(at)
        if (early := waiting.round >= future).any() and 0 <= _most(latest[latest >= 0]) < future:
            # A sender may also run ahead of the clock on purpose, but then it leaves no such gap.
            gap = waiting.round[early].min() - waiting.round.max(where=~early, initial=furthest)
            if gap * waiting.p[early].min() > MISSED_READINGS:
                rounds = rounds[rounds < future]
        # Only the ends of runs of rounds matter, and there are few of them.
        runs = np.split(rounds, np.flatnonzero(np.diff(rounds) > self.leap) + 1) if len(rounds) else []
        for run in runs:
            if self.is_absurd(max(furthest, middle), int(run[0]), at):
                break
            furthest = max(furthest, int(run[-1]))
        return furthest

    @property
    def capacity(self) -> int:
        """The most readings that may be pending."""
        return max(self.AHEAD, self.settings.batch_size * len(self.settings.sensors)) + self.RESERVE

    @property
    def admission_limit(self) -> int | None:
        """The round beyond which senders should wait, if too many readings are ahead of the rest."""
        if self.pending.at_most <= (ahead := self.capacity - self.RESERVE):
            return None
        rank = self.pending.count_through(self.passed_by_most) + ahead
        return self.pending.round_at(rank) if rank < len(self.pending) else None

    def last_whole_batch(self, last_round: int) -> int:
        """The last round, up to this one, that ends a batch."""
        return last_round - (last_round + 1) % self.settings.batch_size

    def end_of_batch(self, round: int) -> int:
        return self.last_whole_batch(round - 1) + self.settings.batch_size

    def declare(self, last_round: int, sensor: int, at: int) -> bool:
        """Note a sensor's progress, and say whether `declared_by_all` may have reached the open batch."""
        everyone = sensor == EVERY_SENSOR
        self.progress.note_declaration(slice(None) if everyone else sensor, last_round, at, self.leap)
        if last_round < (end := self.end_of_batch(self.next_round)):
            return False
        if self._awaited is None:  # kept between calls, so that n declarations do not take n² steps
            self._awaited = set(np.flatnonzero(self.live & (self.progress.declared < end)).tolist())
        self._awaited.discard(sensor)
        return everyone or not self._awaited

    def next_batch(self, through: int, held_through: int, at: int) -> Batch | None:
        """Take the next batch, cut short at `through`, that holds a reading or a value that still stands."""
        settings, first = self.settings, self.next_round
        if through < first:
            return None
        waiting = self.pending.count_through(through)
        if held_through >= first and self.is_absurd(
            first, self.pending.round_at(0) if waiting else through, at
        ):
            # A wrong clock must not make values stand for rounds that are yet to come.
            held_through = min(held_through, settings.round_at(max(at / 1000, settings.start)))
        if first > min(
            held_through, self.progress.last_round.max(initial=0) + _MOST_HELD_BATCHES * settings.batch_size
        ):
            if not waiting:
                return None
            earliest = self.pending.round_at(0)
            whole = self.closed_batches or not settings.starts_at_first_reading
            first = max(earliest - earliest % settings.batch_size, first) if whole else earliest
        last = min(self.end_of_batch(first), through)
        self.closed_batches, self._awaited = self.closed_batches + 1, None
        readings = self.pending.take_through(last)
        return Batch.of(first, last + 1 - first, len(settings.sensors), readings, settings.sampling)

    def go_back(self, next_round: int, oldest_round: int) -> None:
        """Open the rounds from this one on again. Progress from `oldest_round` on is no longer believed."""
        progress, self.next_round, self._awaited = self.progress, next_round, None
        progress.blank(progress.declared >= oldest_round, "declared")
        progress.blank(progress.latest >= max(oldest_round, next_round), "latest")
        progress.last_round = progress.latest.copy()
        progress.blank(slice(None), "missed")
        progress.reset_before = progress.reset_before.clip(max=next_round)

    def reconfigure(self, settings: Settings, reset: list[int]) -> None:
        earlier, self.settings = self.settings, settings
        self.progress.add_sensors(len(settings.sensors) - len(earlier.sensors))
        self.progress.blank([*(earlier.retired - settings.retired), *reset], "silent", "missed")
        if reset:
            self._start_afresh(reset)
        self._keep_last_changes()
        for sensor in range(len(earlier.sensors)) if settings.rounding != earlier.rounding else reset:
            del self.pending.conflicts[sensor]

    def _start_afresh(self, reset: list[int]) -> None:
        """Set the round at which the past of these sensors ends."""
        progress = self.progress
        first = max(progress.latest.max(), progress.declared.max()) + 1
        # If a wrong clock has led the network ahead of every sensor, its closed rounds are still to come.
        if self.next_round - first < self.settings.batch_size:
            first = self.next_round
        progress.reset_before[reset] = np.maximum(progress.latest[reset].clip(max=self.present) + 1, first)
        progress.disbelieve(reset, progress.reset_before[reset] - 1)

    def _keep_last_changes(self) -> None:
        for waiting in self.pending, self.late:
            waiting.keep_last_of(np.flatnonzero(self.settings.hold_rounds))


class _Grace(NamedTuple):
    through: int
    deadline: float
    readings: int
    """How many readings the network had for rounds up to `through` when this grace began."""


class Deadlines:
    """Proposes the commands that depend on the time. Its timers start afresh after a restart.

    `now` is a monotonic time and `wall` is the Unix time, both in seconds.
    """

    def __init__(self, rounds: OpenRounds, now: float) -> None:
        # Nodes back off during an outage of the service, and need time to deliver what they buffered.
        self._not_before = now + (2 * rounds.settings.grace if rounds.progress.heard.any() else 0)
        self._rounds, self.silence = (
            rounds,
            Silence(rounds.progress, rounds.closed_batches, now, self._not_before),
        )
        self._passed, self._overdue = deque[_Grace](), deque[_Grace]()
        self.silence.note(rounds.settings, rounds.closed_batches, now)
        self._catch_up_at = inf
        self.due = inf
        """When to look again if no entry arrives."""

    def look(self, now: float, wall: float, *, behind: bool = False) -> list[Command]:
        """`behind` says that late readings are waiting, or that the network is stranded."""
        self.silence.note(self._rounds.settings, self._rounds.closed_batches, now)
        review, self.due = self.silence.review(now)
        through = max(self._grace_expired(now, wall), self._abandoned(now))
        close = Close(through=through) if through >= self._rounds.next_round else None
        return [command for command in (self._catch_up(now, behind), close, review) if command]

    def _catch_up(self, now: float, behind: bool) -> CatchUp | None:
        wait = min(self._rounds.settings.grace, _CATCH_UP_SECONDS)
        self._catch_up_at = min(self._catch_up_at, now + wait) if behind else inf
        if self._catch_up_at <= now:
            self._catch_up_at = inf
            return CatchUp()
        self.due = min(self.due, self._catch_up_at)
        return None

    def _grace_expired(self, now: float, wall: float) -> int:
        """The last round whose grace has run out, or -1."""
        rounds, expired = self._rounds, -1
        deadline = max(now + rounds.settings.grace, self._not_before)
        ended = self._ended_by_the_clock(now, wall)
        for graces, through in (self._passed, rounds.passed_by_most), (self._overdue, ended):
            while graces and graces[0].through < rounds.next_round:
                graces.popleft()
            while graces and graces[-1].through > through + rounds.leap:  # the sensors have taken it back
                graces.pop()
            if through >= rounds.next_round and not (graces and through <= graces[-1].through):
                graces.append(_Grace(through, deadline, rounds.pending.ever_through(through)))
            while graces and graces[0].deadline <= now:
                through, _, before = graces.popleft()
                if graces is self._overdue and (readings := rounds.pending.ever_through(through)) > before:
                    graces.appendleft(_Grace(through, deadline, readings))  # old data is still being loaded
                else:
                    expired = max(expired, through)
            self.due = min(self.due, graces[0].deadline if graces else inf)
        return expired

    def _ended_by_the_clock(self, now: float, wall: float) -> int:
        """The end of the last batch that holds a reading and whose time is over, or -1."""
        rounds, settings = self._rounds, self._rounds.settings
        if settings.period_seconds is None:
            return -1
        current = settings.round_at(max(wall, settings.start))
        ended = rounds.pending.count_through(rounds.last_whole_batch(current - 1))
        if ended < len(rounds.pending):
            end = rounds.end_of_batch(rounds.pending.round_at(ended))
            self.due = min(self.due, now + settings.start + (end + 1) * settings.period_seconds - wall)
        return rounds.end_of_batch(rounds.pending.round_at(ended - 1)) if ended else -1

    def _abandoned(self, now: float) -> int:
        """The end of the next batch, if some sensor has declared it and all the rest have long been unheard.

        The sensors that have declared it may be waiting for the next plan. Then nobody is heard, and so
        `Silence` blames nobody. Only the next batch closes this way: a later one may come from a fast clock.
        """
        rounds = self._rounds
        if not len(rounds.pending):
            return -1
        end = rounds.end_of_batch(rounds.pending.round_at(0))
        finished = rounds.progress.declared >= end
        is_next = not rounds.closed_batches or end == rounds.end_of_batch(rounds.next_round)
        if not (is_next and (rounds.live & finished).any()):
            return -1
        deadline = self.silence.deadlines.max(where=rounds.live & ~finished, initial=-inf)
        if deadline <= now:
            return end
        self.due = min(self.due, deadline)
        return -1
