"""The screen that a network's batches pass through before they are folded."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Arrays, Floats, check_format
from .directions import find_directions
from .evidence import Evidence, Outliers, Shift
from .history import ORDINARY, OUTLIER, REAL, WINDOW, Booleans, History, Integers, Recent, Table
from .outliers import find_outliers
from .shifts import Jump, find_jumps, is_shared, lasting_runs

_FORMAT = 1  # of `to_arrays`
_PIECE = 128  # readings of one sensor that are judged together; a longer batch is cut into pieces
_MISPLACED = 4  # readings by which a change of scale may be placed too late
_SPOILED = 1.25  # times the variance without glitches, above which the running variance is not used


class _Findings(Table):
    """What has been found since each sensor was last reset."""

    outliers: Integers
    """The number of outliers that are no longer in the window."""
    outlier_round: Integers
    outlier_value: Floats
    """With `outlier_round`, the latest of those."""
    expected: Floats
    shift_round: Integers
    shift: Floats
    relative_variance: Floats
    """A shifted sensor's variance before its first shift, over the network's median variance at the time."""
    jumped: Floats
    """The round and the size of the last jump, whether or not it was shared."""
    period: Floats

    BLANK = {  # noqa: RUF012
        "outliers": 0,
        "outlier_round": -1,
        "outlier_value": np.nan,
        "expected": np.full(2, np.nan),
        "shift_round": -1,
        "shift": np.full(4, np.nan),
        "relative_variance": np.nan,
        "jumped": np.full(2, np.nan),
        "period": np.nan,
    }

    def count(self, recent: Recent, outliers: Iterable[Any]) -> None:
        """Record outliers whose verdict is final, each given by its sensor and its place in `recent`."""
        for sensor, place in outliers:
            self.outliers[sensor] += 1
            if recent.rounds[sensor, place] >= self.outlier_round[sensor]:
                self.outlier_round[sensor] = recent.rounds[sensor, place]
                self.outlier_value[sensor] = recent.values[sensor, place]


class GlitchScreen:
    """Judges each reading against its own sensor's other readings, and against the other sensors.

    It keeps 1.4 kB for each sensor, and its verdicts depend on nothing but the calls that it has had.

    >>> values = np.array([[20.0, 21, 22, 21, 20, 19] * 5, [21.0, 22, 23, 22, 21, 20] * 5]).T
    >>> values[17, 0] = -90
    >>> screen = GlitchScreen(2)
    >>> np.argwhere(screen.screen(0, values, np.ones_like(values))).tolist()
    [[17, 0]]
    >>> screen.evidence()[0].outlier
    Outliers(count=1, round=17, value=-90.0, low=19.0, high=22.0)
    """

    def __init__(self, n: int) -> None:
        if n < 1:
            raise ValueError(f"there must be at least one sensor, not {n}")
        self._history, self._findings = History(n), _Findings(n)

    def screen(self, first_round: int, values: ArrayLike, weights: ArrayLike) -> Booleans:
        """Learn from the next batch, and return which of its readings are outliers.

        Both arrays are (rounds, n), as is the result. A weight is 1/p, or 0 where there is no reading.
        """
        values, seen = self._checked(values, weights)
        history, outliers = self._history, np.zeros(seen.shape, dtype=bool)
        rounds = first_round + np.arange(len(seen))
        for piece in _pieces(seen):
            recent = history.followed_by(rounds[piece], values[piece], seen[piece])
            changed = self._mark(recent)
            self._note_directions(recent)
            shifts = self._unshared_jumps(recent)
            _report(recent, changed, first_round, outliers)
            if shifts:
                for jump in shifts:
                    self._start_again(recent, jump)
                changed += self._mark(recent)  # a glitch may follow the jump
                _report(recent, changed, first_round, outliers)
            if changed:
                leaving = np.arange(recent.values.shape[1]) < (recent.end - WINDOW)[:, None]
                self._findings.count(recent, np.argwhere(leaving & (recent.verdicts == OUTLIER)))
            history.settle(recent)
        return outliers

    def judge(self, values: ArrayLike, weights: ArrayLike, rounds: ArrayLike | None = None) -> Booleans:
        """Return which late readings are outliers. They count as evidence, but nothing is learned from them.

        Args:
            values: shape (rounds, n).
            weights: as for `screen`.
            rounds: the round of each row. Without it the rows are taken for the latest rounds screened.
        """
        values, seen = self._checked(values, weights)
        history, outliers = self._history, np.zeros(seen.shape, dtype=bool)
        if rounds is None:
            rounds = max(history.rounds.max() + 1 - len(seen), 0) + np.arange(len(seen))
        if (rounds := np.asarray(rounds, dtype=np.int64)).shape != (len(seen),):
            raise ValueError(f"rounds must have one entry for each of the {len(seen)} rows")
        for piece in _pieces(seen):
            recent = history.followed_by(rounds[piece], values[piece], seen[piece])
            changed = self._mark(recent)
            recent.verdicts[:, :WINDOW] = ORDINARY
            self._findings.count(recent, np.argwhere(recent.verdicts == OUTLIER))
            # A sensor that is always late would otherwise lose every reading after a jump.
            recent.verdicts[lasting_runs(recent, history.held == 0)] = ORDINARY
            for sensor in changed:
                late = recent.verdicts[sensor, WINDOW : recent.end[sensor]]
                outliers[piece][seen[piece, sensor], sensor] = late == OUTLIER
        return outliers

    def variances(self, running: ArrayLike) -> Floats:
        """Return the variances to plan with: `running`, except where a finding has inflated it.

        A sensor with outliers gets the variance of its other readings. A shifted one keeps the share that it
        had before, since its variance in a new unit says nothing of its importance; what it has shown since
        can raise that only as far as the network's median.
        """
        running, findings = np.array(running, dtype=np.float64), self._findings
        shifted = findings.shift_round >= 0
        found = shifted | (findings.outliers > 0) | (self._history.verdicts == OUTLIER).any(axis=1)
        if not found.any():
            return running
        sound = self._history.variances()
        typical = self._typical(sound)
        sound = np.where(
            shifted, np.fmax(findings.relative_variance * typical, np.minimum(sound, typical)), sound
        )
        return np.where(found & ~np.isnan(running) & ~(running <= _SPOILED * sound), sound, running)

    def evidence(self) -> list[Evidence]:
        """Return each sensor's findings."""
        history, findings = self._history, self._findings
        marked = history.verdicts == OUTLIER
        count = findings.outliers + marked.sum(axis=1)
        result = [Evidence()] * len(count)
        for i in np.flatnonzero((count > 0) | (findings.shift_round >= 0) | self._wraps):
            outlier = shift = None
            if count[i]:
                round, value = max(
                    [
                        (findings.outlier_round[i], findings.outlier_value[i]),
                        *zip(history.rounds[i, marked[i]], history.values[i, marked[i]], strict=True),
                    ]
                )
                outlier = Outliers(int(count[i]), int(round), float(value), *findings.expected[i].tolist())
            if findings.shift_round[i] >= 0:
                shift = Shift(int(findings.shift_round[i]), *findings.shift[i].tolist())
            result[i] = Evidence(outlier, shift, float(findings.period[i]) if self._wraps[i] else None)
        return result

    def add_sensors(self, count: int) -> None:
        """Append sensors that have no readings yet."""
        self._history.grow(count)
        self._findings.grow(count)

    def reset_sensors(self, positions: ArrayLike) -> None:
        """Forget these sensors' readings and findings."""
        for table in (self._history, self._findings):
            table.clear(np.asarray(positions, dtype=np.int64))

    def to_arrays(self) -> Arrays:
        """Return a copy of the whole state, from which `from_arrays` goes on bit for bit."""
        return {"format": np.array(_FORMAT)} | self._history.to_arrays() | self._findings.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "GlitchScreen":
        """Rebuild the state that `to_arrays` gave."""
        check_format(arrays, _FORMAT)
        screen = cls(len(arrays["held"]))
        for table in (screen._history, screen._findings):
            for name in table.BLANK:
                getattr(table, name)[:] = arrays[name]
        return screen

    def _checked(self, values: ArrayLike, weights: ArrayLike) -> tuple[Floats, Booleans]:
        values, seen = np.ascontiguousarray(values, dtype=np.float64), np.asarray(weights) > 0
        n = len(self._history.held)
        if values.shape[1:] != (n,) or seen.shape != values.shape:
            raise ValueError(
                f"values and weights must both have shape (rounds, {n}), not {values.shape} and {seen.shape}"
            )
        if not (finite := np.isfinite(values)).all() and (seen & ~finite).any():
            raise ValueError("a reading must be finite; give a weight of 0 where there is none")
        return values, seen

    def _mark(self, recent: Recent) -> list[int]:
        """Mark the outliers, and return the sensors whose verdicts may have changed."""
        ranges = find_outliers(self._history, recent)
        self._clear_directions(recent)
        for sensor, expected in ranges.items():
            if (recent.verdicts[sensor, WINDOW:] == OUTLIER).any() or not self._findings.outliers[sensor]:
                self._findings.expected[sensor] = expected
        return list(ranges)

    @property
    def _wraps(self) -> Booleans:
        return self._findings.period > 0

    def _note_directions(self, recent: Recent) -> None:
        """Find the sensors that wrap round, and withdraw what their wrapping was mistaken for."""
        findings = self._findings
        findings.period = find_directions(self._history, recent, known := findings.period)
        if not self._wraps.any():
            return
        new = np.isnan(known) & self._wraps
        findings.shift_round[new] = -1
        mistaken = new & (np.abs(findings.outlier_value) <= findings.period)
        findings.outliers[mistaken], findings.outlier_round[mistaken] = 0, -1
        self._clear_directions(recent)

    def _clear_directions(self, recent: Recent) -> None:
        if (rows := np.flatnonzero(self._wraps)).size:
            on_circle = np.abs(recent.values[rows]) <= self._findings.period[rows, None]
            recent.verdicts[rows] = np.where(on_circle, REAL, recent.verdicts[rows])

    def _unshared_jumps(self, recent: Recent) -> list[Jump]:
        """Accept the readings of each lasting jump, and return the jumps that no other sensor shares."""
        history, findings = self._history, self._findings
        jumps = [jump for jump in find_jumps(history, recent) if not self._wraps[jump.sensor]]
        for jump in jumps:
            findings.jumped[jump.sensor] = jump.shift.round, abs(jump.size)
        unshared = [jump for jump in jumps if not is_shared(history, recent, jump, findings.jumped)]
        for jump in jumps:
            shift, verdicts = jump.shift, recent.verdicts[jump.sensor]
            before = verdicts[recent.start[jump.sensor] : jump.place]
            if 2 * np.count_nonzero(before > REAL) > len(before):  # the old level was the rarer one
                before[:] = REAL
            off = np.abs(recent.values[jump.sensor, jump.place :] - shift.level_after)
            moved = abs(shift.level_after - shift.level_before) + 3 * shift.spread_after
            verdicts[jump.place :][off <= moved] = REAL  # a glitch among them is still one
            history.calmest[jump.sensor] = 0  # so that a shared calm is not found again
        return unshared

    def _start_again(self, recent: Recent, jump: Jump) -> None:
        """Record a shift, and judge the sensor from then on by its new readings."""
        history, findings, sensor = self._history, self._findings, jump.sensor
        if findings.shift_round[sensor] < 0:
            earlier = recent.sound()
            earlier[sensor, max(jump.place - _MISPLACED, 0) :] = np.nan
            variances = history.variances(earlier)
            findings.relative_variance[sensor] = variances[sensor] / self._typical(variances)
        findings.shift_round[sensor], *findings.shift[sensor] = astuple(jump.shift)
        earlier_outliers = np.flatnonzero(recent.verdicts[sensor, : jump.place] == OUTLIER)
        findings.count(recent, [(sensor, place) for place in earlier_outliers])
        history.restart(recent, sensor, jump.place)

    def _typical(self, variances: Floats) -> float:
        """Return the median variance of the sensors that have not shifted."""
        usable = variances[(variances > 0) & (self._findings.shift_round < 0)]
        return float(np.median(usable)) if usable.size else 1.0


def screen_recording(readings: ArrayLike) -> tuple[Booleans, list[Evidence]]:
    """Return the outliers of a whole recording, and each sensor's findings, in which a round is a row.

    Args:
        readings: shape (rounds, n), with NaN where there is no reading.
    """
    values = np.asarray(readings, dtype=np.float64)
    if values.ndim != 2:
        raise ValueError(f"readings must have shape (rounds, sensors), not {values.shape}")
    screen = GlitchScreen(values.shape[1])
    return screen.screen(0, values, np.isfinite(values)), screen.evidence()


def _report(recent: Recent, sensors: list[int], first_round: int, outliers: Booleans) -> None:
    """Copy these sensors' verdicts to a batch's result. Those on its earlier pieces may have changed too."""
    for sensor in sensors:
        span = recent.span(sensor)
        rows = recent.rounds[span] - first_round
        inside = (rows >= 0) & (rows < len(outliers))
        outliers[rows[inside], sensor] = recent.verdicts[span][inside] == OUTLIER


def _pieces(seen: Booleans) -> Iterator[slice]:
    """Cut a batch into runs of rounds in which the busiest sensor has about `_PIECE` readings at most."""
    busiest = seen.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(seen))).max()
    count = max(-(-int(busiest) // _PIECE), 1)
    length = max(-(-len(seen) // count), 1)
    return (slice(first, first + length) for first in range(0, len(seen), length))
