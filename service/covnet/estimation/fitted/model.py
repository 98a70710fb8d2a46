"""The streaming model: which rounds it keeps, when it learns, and when it fills them in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Arrays, Floats, Mean, check_format
from ..batch import SampledBatch
from ..marginals import FORGOTTEN
from ..moments import Moments
from ..sampling import Sampling
from . import format1
from .correction import summed
from .fit import Fit
from .guard import guarded
from .last_round import describe
from .learning import TOO_FEW, learn
from .parameters import FieldParameters
from .sample import Completion, part, prefixed
from .totals import Totals
from .window import Window

_FORMAT = 2
_WINDOW = 2048  # Rounds. At a budget of 25% this is 128 joint readings of each pair to learn from.
_ROUNDS_A_SENSOR = 8  # A large network has more parameters, so it gets a longer window,
_WINDOW_CELLS = 2**23  # as long as the window stays within 128 MB.
_HALF_LIVES = 8  # A window spans no more of them, since older rounds have under 0.4% of the weight.
_LEAST_HALF_LIFE = 64.0  # Learning fades no faster, since nothing can be learnt from a handful of rounds.
_MARGIN = 3  # Typical gaps between a sensor's readings. A reading farther off adds nothing to a round.
_LEAST_STRETCH = 64  # Rounds. A shorter stretch would cost more for its margins than for itself.
_GROWTH = 2.0  # The model learns again when the window has grown by this factor,
_NEWS = 24  # or when one sensor has so many readings that the model did not reckon with.
_RECALL = 200  # Rounds of evidence that online EM keeps. Real fields change, and more gave larger errors.
_LEAST_RECALLED = 35  # Readings of a sensor among them, below which online EM cannot keep the model good.
_UNLEARNT_SHARE = 0.2  # Of all rounds. They bring a lesson then, and to space alone, which has no online EM.
_FORGETFUL = 0.7  # If more of the field is new with each reading, the two models are close rivals.
_LESSONS_A_SEARCH = 3  # One lesson in so many starts afresh, in case the rank, groups or decays have changed.


class FieldModel:
    """Learns how sensors vary in space and time, and estimates the covariance of all their rounds.

    The model is learnt from a window of the latest rounds, in lessons that grow rarer as the window fills.
    Between lessons, a new batch is only filled in and added to running sums. When the window is full, its
    older half is settled: it is filled in for the last time, so memory does not grow. Results depend only on
    the batches folded, never on when `fit` was called.

    Args:
        n: the number of sensors.
        mean: "estimate" takes deviations from the mean; "zero" takes them from 0.
        half_life: the number of later rounds after which a batch counts half.

    >>> rng = np.random.default_rng(0)
    >>> truth = rng.normal(size=(500, 1)) + 0.1 * rng.normal(size=(500, 20))
    >>> seen = rng.random(truth.shape) < 0.25
    >>> model = FieldModel(20)
    >>> model.fold(0, truth * seen, seen / 0.25)
    >>> fit = model.fit()
    >>> fit.rank, fit.temporal, bool(np.abs(fit.covariance - np.cov(truth.T)).max() < 0.1)
    (1, False, True)
    """

    def __init__(self, n: int, *, mean: Mean = "estimate", half_life: float | None = None) -> None:
        self._running = Moments(n, mean=mean, half_life=half_life)
        self._centred = mean == "zero"
        self._half_life = np.inf if half_life is None else float(half_life)
        self._window = Window.of_batch(0, np.zeros((0, n)), np.zeros((0, n)))
        self._parameters: FieldParameters | None = None
        # The window's first `_settled` rows are in `_totals`. Its first `_summed` rows are in `_recent`,
        # which is `_totals` plus rows that will be filled in again after the next lesson.
        self._totals = self._recent = Totals.empty(n)
        self._settled = self._summed = 0
        self._unlearnt = 0  # the rounds since the last lesson
        self._adapted = 0  # those of them that online EM has taken
        self._lessons = 0  # since the last search
        self._first_round = 0
        self._rewound = False

    @property
    def rounds(self) -> int:
        """The number of rounds folded."""
        return self._running.rounds

    @property
    def batches(self) -> int:
        """The number of batches folded."""
        return self._running.batches

    def fold(
        self,
        first_round: int,
        values: Floats,
        weights: Floats,
        *,
        together: ArrayLike | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        """Add a batch of consecutive rounds. Now and then it brings a lesson, which takes longer.

        Args:
            first_round: the number of the batch's first round. Rounds may be skipped, but not repeated.
            values: shape (rounds, n), 0 where there is no reading.
            weights: shape (rounds, n), 1/p, and 0 where there is no reading.
            together, sampling: as in `Moments.fold`.
        """
        if self.rounds and not self._rewound and first_round <= (last := self._window.numbers[-1]):
            raise ValueError(f"batches must be folded in order: round {first_round} is not after {last}")
        batch = self._batch(first_round, values, weights, together, sampling)
        self._running.fold(values, weights, together=together, sampling=sampling)
        self._first_round = self._first_round if len(self._window) else first_round
        self._restart_if_rewound()
        self._fade(len(batch), len(self._window))
        while len(batch):
            room = max(self._capacity - (len(self._window) - self._settled), 1)
            self._extend(self._window + batch[:room])
            batch = batch[room:]
        self._learn_if_due()
        if (stop := len(self._window) - self._margin) - self._summed >= _LEAST_STRETCH:
            self._adapt()
            self._recent, self._summed = self._plus(self._recent, self._summed, stop)[0], stop

    def amend(
        self,
        first_round: int,
        values: Floats,
        weights: Floats,
        *,
        together: ArrayLike | None = None,
        sampling: Sampling | None = None,
    ) -> int:
        """Add late readings to rounds that were folded or skipped. Return how many came too late even so.

        The latest 1024 rounds can always be amended. A half-life under 256 shortens that reach to four
        half-lives, or to 256 rounds if that is more. An older round may have been filled in for the last
        time, and its late readings are then left out. A cell that has a reading keeps it.

        The arguments are `fold`'s, with a weight of 0 wherever there is no late reading.
        """
        late = self._batch(first_round, values, weights, together, sampling)
        self._restart_if_rewound()
        window = self._window
        in_time = late.numbers > (window.numbers[self._settled - 1] if self._settled else -np.inf)
        if self.rounds > len(window):
            in_time &= late.numbers >= window.numbers[0]
        refused, late = int(late.seen[~in_time].sum()), late[in_time]
        if not len(late):
            return refused
        known = np.isin(late.numbers, window.numbers)
        self._add_readings(late[known])
        skipped = late[~known]
        for rows in np.split(np.arange(len(skipped)), np.flatnonzero(np.diff(skipped.numbers) > 1) + 1):
            if len(rows):
                self._insert(skipped[rows])
        if np.searchsorted(self._window.numbers, late.numbers[0]) < self._summed:
            self._recent, self._summed = self._totals, self._settled
        self._extend(self._window)
        self._learn_if_due()
        return refused

    def add_sensors(self, count: int) -> None:
        """Append sensors that have no readings yet."""
        self._running.add_sensors(count)
        self._window = self._window.with_sensors(count)
        self._totals, self._recent = self._totals.with_sensors(count), self._recent.with_sensors(count)
        self._parameters = self._parameters and self._parameters.with_sensors(count)

    def reset_sensors(self, positions: ArrayLike) -> None:
        """Forget the past of the sensors at these positions. The model is learnt afresh without it."""
        self._running.reset_sensors(positions)
        sensors = np.isin(np.arange(len(self._totals.mean)), positions)
        self._window, self._totals = self._window.without_readings(sensors), self._totals.without(sensors)
        if self.rounds and sensors.any():
            self._learn(afresh=True)

    def set_half_life(self, half_life: float | None) -> None:
        """Fade at another rate from now on, or with None not at all. What has faded does not come back."""
        self._running.set_half_life(half_life)
        self._half_life = np.inf if half_life is None else float(half_life)

    def rewind(self) -> None:
        """Let the next batch start at any round, even an earlier one. It is taken to follow a long gap."""
        self._rewound = True

    def fit(self) -> Fit:
        """Return the estimate and the field for the rounds so far. The model is left as it was."""
        if not (parameters := self._parameters):
            return Fit.empty(len(self._totals.mean))
        totals, rounds, done = self._plus(self._recent, self._summed, len(self._window))
        running = self._running.estimate()
        mean, covariance, standard_error, fallback = guarded(totals, running, parameters, self._centred)
        value, sd, surprise = describe(rounds, parameters, done)
        return Fit(
            rounds=self.rounds,
            batches=self.batches,
            first_round=self._first_round,
            last_round=int(self._window.numbers[-1]),
            mean=mean,
            covariance=covariance,
            rank=parameters.factors.rank,
            temporal=parameters.dynamics is not None,
            fallback=fallback,
            # Where the model cannot tell, only the long run is left to go by.
            value=np.where(np.isnan(value), mean, value),
            sd=np.where(np.isnan(sd), np.sqrt(covariance.diagonal()), sd),
            observed=self._window.seen[-1].copy(),
            surprise=surprise,
            standard_error=standard_error,
            parameters=parameters,
        )

    def to_arrays(self) -> Arrays:
        """Return a copy of the whole state, from which `from_arrays` goes on bit for bit."""
        counts = self._first_round, self._settled, self._summed, self._unlearnt, self._adapted, self._lessons
        return {
            "format": np.array(_FORMAT),
            "options": np.array([self._centred, self._half_life, self._rewound]),
            "counts": np.array(counts, dtype=np.int64),
            **prefixed(
                running=self._running.to_arrays(),
                window=self._window.to_arrays(),
                totals=self._totals.to_arrays() if self._totals.structured[1] else {},
                recent=self._recent.to_arrays() if self._summed > self._settled else {},
                parameters=self._parameters.to_arrays() if self._parameters else {},
            ),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "FieldModel":
        """Rebuild the state that `to_arrays` gave, in this version of covnet or an earlier one."""
        if arrays.get("format") == 1:
            arrays = format1.upgrade(arrays)
        check_format(arrays, _FORMAT)
        centred, half_life, rewound = arrays["options"].tolist()
        model = cls(1, mean="zero" if centred else "estimate", half_life=half_life)
        model._first_round, model._settled, model._summed, *learning = arrays["counts"].tolist()
        (model._unlearnt, model._adapted, model._lessons), model._rewound = learning, bool(rewound)
        model._running = Moments.from_arrays(part(arrays, "running"))
        model._window = Window.from_arrays(part(arrays, "window"))
        totals, recent, parameters = (part(arrays, name) for name in ("totals", "recent", "parameters"))
        model._totals = Totals.from_arrays(totals) if totals else Totals.empty(model._window.seen.shape[1])
        model._recent = Totals.from_arrays(recent) if recent else model._totals
        if parameters:
            model._parameters = FieldParameters.from_arrays(parameters)
        elif model.rounds:
            model._learn(afresh=True)
        return model

    @property
    def _capacity(self) -> int:
        n = len(self._totals.mean)
        rounds = max(_WINDOW, min(_ROUNDS_A_SENSOR * n, _WINDOW_CELLS // n))
        return int(min(rounds, _HALF_LIVES * max(self._half_life, _LEAST_HALF_LIFE)))

    @property
    def _margin(self) -> int:
        """The rounds before and after a stretch whose readings help to fill it in."""
        seen = self._window.seen[:, self._parameters.scaling.modelled if self._parameters else []]
        return min(_MARGIN * seen.size // max(int(seen.sum()), 1), self._capacity // 4) or 1

    @property
    def _is_sparse(self) -> bool:
        """Whether the rounds that online EM keeps hold too few of a sensor's readings to learn from."""
        return _LEAST_RECALLED * self._margin > _RECALL * _MARGIN

    @property
    def _renewal(self) -> float:
        """The share of the field that is new from one of a sensor's readings to the next."""
        dynamics = self._parameters and self._parameters.dynamics
        return dynamics.renewal(self._margin / _MARGIN) if dynamics else 1.0

    def _batch(
        self, first_round: int, values: Floats, weights: Floats, together: Any, sampling: Sampling | None
    ) -> Window:
        """Return a batch as a window, refusing what could not be folded."""
        checked = SampledBatch.checked(len(self._totals.mean), values, weights, together, sampling)
        values, weights = np.asarray(values, dtype=np.float64), np.asarray(weights, dtype=np.float64)
        if not (np.isfinite([values, weights]).all() and ((weights == 0) | (weights > 1 - 1e-9)).all()):
            raise ValueError("values must be finite, and weights 1/p, or 0 where there is no reading")
        marks = sampling == "together" if together is None else np.asarray(together)
        return Window.of_batch(first_round, values, weights, marks, checked.sampling, self.batches)

    def _restart_if_rewound(self) -> None:
        if self._rewound and len(self._window):
            # A lesson is then due, since the phase of any cycle was tied to the old numbers.
            self._window, self._unlearnt = self._window.long_ago(), len(self._window)
        self._rewound = False

    def _fade(self, rounds: int, rows: int) -> None:
        """Let so many new rounds fade the sums and the window's first rows."""
        factor = 0.5 ** (rounds / self._half_life)
        kept = self._window.kept * np.where(np.arange(len(self._window)) < rows, factor, 1)
        self._window = replace(self._window, kept=kept * (kept > FORGOTTEN))
        self._totals, self._recent = self._totals.faded(factor), self._recent.faded(factor)

    def _extend(self, window: Window) -> None:
        """Take a window with more rounds, and settle the older half of it if it is full."""
        self._unlearnt += len(window) - len(self._window)
        old = min(max(len(window) - self._capacity, 0), self._settled)
        self._window, self._settled, self._summed = window[old:], self._settled - old, self._summed - old
        if len(self._window) - self._settled >= self._capacity:
            self._learn()
            stop = len(self._window) - self._capacity // 2
            self._totals = self._recent = self._plus(self._totals, self._settled, stop)[0]
            self._settled = self._summed = stop

    def _add_readings(self, late: Window) -> None:
        """Put late readings into rounds that the window has, and revise their batches' running sums."""
        before, rows = self._window, np.searchsorted(self._window.numbers, late.numbers)
        late, after = late.without_readings(before.seen[rows]), before[np.arange(len(before))]
        after.values[rows] += late.values
        after.weights[rows] += late.weights
        after.together[rows] |= late.together
        for label in np.unique(before.batches[rows[late.seen.any(axis=1)]]):
            batch = np.flatnonzero(before.batches == label)
            values, weights, together, sampling = next(after[batch].batches_in_order())
            old, age = (before.values[batch], before.weights[batch]), len(before) - 1 - int(batch[-1])
            self._running.revise(old, (values, weights), age=age, together=together, sampling=sampling)
        self._window = after

    def _insert(self, skipped: Window) -> None:
        """Put consecutive rounds that were skipped into their place, as a batch of their own."""
        row = int(np.searchsorted(self._window.numbers, skipped.numbers[0]))
        later, label = self._window[row:], self.batches
        values, weights, together, sampling = next(skipped.batches_in_order())
        rest = later.batches_in_order()
        self._running.revise(
            None, (values, weights), age=len(later), together=together, sampling=sampling, later=rest
        )
        kept = self._window.kept[row - 1] if row else 0.5 ** (len(later) / self._half_life)
        skipped = replace(skipped, kept=kept * skipped.kept, batches=np.full(len(skipped), label))
        self._fade(len(skipped), row)
        self._window = self._window[:row] + skipped + later
        self._unlearnt += len(skipped)
        self._first_round = self._first_round if row else int(skipped.numbers[0])

    def _learn_if_due(self) -> None:
        window, parameters = self._window, self._parameters
        if parameters and parameters.shortfall != TOO_FEW:
            new = window[max(len(window) - self._unlearnt, 0) :]
            suspects = parameters.scaling.suspect(new.values, new.seen).sum(axis=0)
            unknown = window.seen.sum(axis=0) - (_GROWTH + 1) * parameters.scaling.readings
            grown = len(window) >= _GROWTH * (len(window) - len(new))
            if self._is_sparse if parameters.dynamics else parameters.factors.rank:
                grown |= len(new) >= _UNLEARNT_SHARE * self.rounds
            if not grown and max(*suspects, *unknown) < _NEWS:
                return
        self._learn()

    def _adapt(self) -> None:
        """Take one step of online EM on the rounds that came after the last lesson and are not yet summed."""
        parameters, end = self._parameters, len(self._window)
        start = end - self._unlearnt + self._adapted
        if parameters and parameters.dynamics and end - start >= _LEAST_STRETCH:
            rows = self._window.around(start, end, self._margin // 2)
            sample = parameters.scaling.scaled(self._window[rows], np.where(rows >= start, 1.0, 0.0))
            # A field that forgets quickly gives each round fresh evidence, and all of it is worth keeping.
            recall = max(_RECALL, min(end, self._half_life) * self._renewal)
            self._adapted, share = self._unlearnt, min((end - start) / recall, 1)
            self._parameters = replace(
                parameters, dynamics=parameters.dynamics.step(sample, sample.fade, share)[0]
            )

    def _learn(self, *, afresh: bool = False) -> None:
        """Learn from the window. The rounds that are not settled will then be filled in again."""
        fade = 0.5 ** (np.arange(len(self._window))[::-1] / max(self._half_life, _LEAST_HALF_LIFE))
        # More rounds may support a higher rank, or change which model wins, unless time matters greatly.
        # That is looked into whenever the window's length has passed a power of two.
        doubled = len(self._window).bit_length() > (len(self._window) - self._unlearnt).bit_length()
        outgrown = doubled and not self._settled and self._renewal > _FORGETFUL
        afresh = afresh or outgrown or not 0 < self._lessons < _LESSONS_A_SEARCH
        self._parameters = learn(self._window, fade, None if afresh else self._parameters)
        self._lessons, self._unlearnt = 1 if afresh else self._lessons + 1, 0
        self._adapted = 0
        self._recent, self._summed = self._totals, self._settled

    def _plus(self, totals: Totals, start: int, stop: int) -> tuple[Totals, Window, Completion]:
        """Return the totals with some rows added, the rounds used for that, and their completion."""
        assert self._parameters
        parameters, rows = self._parameters, self._window.around(start, stop, self._margin)
        rounds = self._window[rows]
        counted = rounds.kept * ((rows >= start) & (rows < stop))
        done = parameters.complete(rounds, counted)
        if counted.any():
            memory = parameters.dynamics.memory if parameters.dynamics else 1.0
            stretch = summed(rounds, done, counted, totals, memory, self._centred)
            totals = totals.plus(replace(stretch, structured=parameters.shortfall is None))
        return totals, rounds, done
