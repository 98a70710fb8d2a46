"""The streaming model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats, Mean, check_format
from ..matrices import nearest_psd
from ..moments import Moments
from .correction import summed
from .fit import Fit
from .last_round import describe
from .learning import Learnt, learn
from .sample import Completion
from .totals import Totals
from .window import Window

_FORMAT = 1
_WINDOW = 2048  # Rounds. At a budget of 25% this is 128 joint readings of each pair to learn from.
_ROUNDS_A_SENSOR = 8  # A large network has more parameters, so it gets a longer window,
_WINDOW_CELLS = 2**23  # as long as the window stays within 128 MB.
_HALF_LIVES = 8  # A window spans no more of them, since older rounds have under 0.4% of the weight.
_LEAST_HALF_LIFE = 64.0  # Learning fades no faster, since nothing can be learnt from a handful of rounds.
_LOOKAHEAD = 16  # The last 1/16 of a full window is not settled, since later readings will improve it.
_STRUCTURED_SHARE = 0.25  # If more of all rounds had structure, a window without it causes no fallback.


class FieldModel:
    """Learns how sensors vary in space and time, and estimates the covariance of all their rounds.

    The model is learnt from a window of the latest rounds. Before a round leaves the window it is
    filled in and added to running sums, so memory does not grow. Results depend only on the batches
    folded, never on when `fit` was called.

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
        self._running = Moments(n, mean=mean, half_life=half_life, error_bars=False)
        self._centred = mean == "zero"
        self._half_life = np.inf if half_life is None else float(half_life)
        capacity = max(_WINDOW, min(_ROUNDS_A_SENSOR * n, _WINDOW_CELLS // n))
        capacity = int(min(capacity, _HALF_LIVES * max(self._half_life, _LEAST_HALF_LIFE)))
        self._window = Window.empty(capacity, n)
        self._totals = Totals.empty(n)
        self._first_round = 0
        self._settled = 0  # the rounds that are in the totals
        self._stamp = 0  # the stamp of the last of them, from which the totals fade

    @property
    def rounds(self) -> int:
        """The number of rounds folded."""
        return self._running.rounds

    @property
    def batches(self) -> int:
        """The number of batches folded."""
        return self._running.batches

    def fold(self, first_round: int, values: Floats, weights: Floats) -> None:
        """Add a batch of consecutive rounds. Once a window, this takes as long as `fit`.

        Args:
            first_round: the number of the batch's first round. Rounds may be skipped, but not repeated.
            values: shape (rounds, n), 0 where a sensor was silent.
            weights: shape (rounds, n), 1/p, and 0 where a sensor was silent.
        """
        window = self._window
        if (last := window.last_round) is not None and first_round <= last:
            raise ValueError(f"batches must be folded in order: round {first_round} is not after {last}")
        self._running.fold(values, weights)
        if not window.count:
            self._first_round = first_round
        start = 0
        while start < len(values):
            if window.count - self._settled == window.capacity:
                upto = window.count - window.capacity // _LOOKAHEAD
                *_, self._totals, self._stamp = self._analyse(upto)
                self._settled = upto
            stop = start + window.capacity - (window.count - self._settled)
            window.append(first_round + start, values[start:stop], weights[start:stop], self.rounds)
            start = stop

    def add_sensors(self, count: int) -> None:
        """Append sensors that have no readings yet."""
        self._running.add_sensors(count)
        self._window.add_sensors(count)
        self._totals = self._totals.with_sensors(count)

    def fit(self) -> Fit:
        """Return the estimate and the field for the rounds so far. The model is left as it was."""
        if not self.rounds:
            return Fit.empty(len(self._totals.mean))
        learnt, done, totals, _ = self._analyse(self.rounds)
        structured, weight = totals.structured
        fallback = None if structured > _STRUCTURED_SHARE * weight else learnt.shortfall
        if fallback:
            running = self._running.estimate()
            mean, covariance = running.mean, nearest_psd(running.covariance("normalized"))[0]
        else:
            mean, covariance = totals.estimate()
            if self._centred:
                mean, covariance = 0 * np.abs(mean), covariance + np.outer(mean, mean)
        value, sd, surprise = describe(self._window.in_order(), learnt, done)
        gone = np.isnan(value)  # no reading in the window: only the long run is left to go by
        return Fit(
            rounds=self.rounds,
            batches=self.batches,
            first_round=self._first_round,
            last_round=self._window.last_round,
            mean=mean,
            covariance=covariance,
            rank=learnt.factors.rank,
            temporal=learnt.temporal,
            fallback=fallback,
            value=np.where(gone, mean, value),
            sd=np.where(gone, np.sqrt(covariance.diagonal()), sd),
            observed=~np.isnan(surprise),
            surprise=surprise,
        )

    def to_arrays(self) -> Arrays:
        """Return a copy of the whole state, from which `from_arrays` goes on bit for bit."""
        arrays: Arrays = {
            "format": np.array(_FORMAT),
            "options": np.array([self._centred, self._half_life]),
            "counts": np.array([self._first_round, self._settled, self._stamp], dtype=np.int64),
        }
        parts = {"running": self._running.to_arrays(), "window": self._window.to_arrays()}
        if self._settled:
            parts["totals"] = self._totals.to_arrays()
        return arrays | {f"{part}_{name}": a for part, found in parts.items() for name, a in found.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "FieldModel":
        """Rebuild the state that `to_arrays` gave."""

        def part(prefix: str) -> Arrays:
            return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}

        check_format(arrays, _FORMAT)
        centred, half_life = arrays["options"].tolist()
        model = cls(1, mean="zero" if centred else "estimate", half_life=half_life)
        model._first_round, model._settled, model._stamp = arrays["counts"].tolist()
        model._running = Moments.from_arrays(part("running_"))
        model._window = Window.from_arrays(part("window_"))
        n = model._window.values.shape[1]
        model._totals = Totals.from_arrays(part("totals_")) if model._settled else Totals.empty(n)
        return model

    def _analyse(self, upto: int) -> tuple[Learnt, Completion, Totals, int]:
        """Learn from the window; return that, the totals of the first `upto` rounds, and their stamp."""
        window = self._window.in_order()
        oldest = self._window.count - window.count
        rows = slice(self._settled - oldest, upto - oldest)
        stamp = int(window.stamps[rows][-1])
        counted = np.zeros(window.count)
        counted[rows] = 0.5 ** ((stamp - window.stamps[rows]) / self._half_life)
        fade = 0.5 ** (np.arange(window.count)[::-1] / max(self._half_life, _LEAST_HALF_LIFE))
        learnt = learn(window, fade)
        done = learnt.chosen.model.refined(learnt.sample).complete(learnt.sample, counted)
        faded = 0.5 ** ((stamp - self._stamp) / self._half_life)
        return learnt, done, self._totals.plus(summed(learnt, done, counted), faded), stamp
