"""Lasting jumps of a sensor's level or scale, and whether other sensors made them too."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Floats
from .evidence import Shift
from .history import REAL, STRETCH, WINDOW, Booleans, History, Integers, Recent, bounds, quantiles, runs_from
from .neighbours import Neighbours

LASTING = 12
"""A change lasts once it holds for this many readings of a stretch."""
_STRAYS = 5  # readings of a stretch outside the known range, before a sensor is looked at
_LEAST_JUMP = 0.5  # of the known range
_YOUNG = 30  # after k readings a jump must be 30/k ranges larger, as the range is not yet known
_ABRUPT = 4.0  # times the usual step from one reading to the next
_SCALE_JUMP = 4.0
_COMPARABLE = 4.0  # a witness may jump this many times less than the suspect
_FEW_WITNESSES = 4  # among so few other sensors one witness is enough; otherwise it takes two
_NORMAL_IQR = 1.349


@dataclass(frozen=True)
class Jump:
    sensor: int
    place: int
    """Where the first reading after the jump stands in `Recent`."""
    kind: Literal["level", "scale"]
    size: float
    """The change of level in known ranges, or the logarithm of the ratio of the spreads."""
    shift: Shift


def lasting_runs(recent: Recent, young: Booleans) -> Booleans:
    """Return the sensors whose latest stretch, or whose very first one, is mostly outliers or doubtful."""
    marked = recent.verdicts > REAL
    if not marked.any():
        return np.zeros(len(marked), dtype=bool)
    first = runs_from(marked, np.minimum(recent.start, marked.shape[1] - STRETCH), STRETCH)
    last = runs_from(marked, recent.end - STRETCH, STRETCH)
    runs: Booleans = (last.sum(axis=1) >= LASTING) | (young & (first.sum(axis=1) >= LASTING))
    return runs


def find_jumps(history: History, recent: Recent) -> list[Jump]:
    """Return the lasting jumps among the recent readings, and note each sensor's calmest stretch."""
    enough = recent.end - recent.start >= 2 * LASTING
    oldest = np.minimum(recent.start, WINDOW)
    first = runs_from(recent.values, oldest, LASTING)
    first[runs_from(recent.verdicts, oldest, LASTING) > REAL] = np.nan
    last = runs_from(recent.values, recent.end - STRETCH, STRETCH)
    (first_low, first_high), (last_low, last_high) = bounds(first), bounds(last)
    history.calmest = np.fmin(history.calmest, np.where(enough, first_high - first_low, np.nan))

    settled_low, settled_high = history.range
    low, high = np.fmin(settled_low, first_low), np.fmax(settled_high, first_high)
    if (rows := np.flatnonzero((recent.verdicts == REAL).any(axis=1))).size:
        cleared = np.where(recent.verdicts[rows] == REAL, recent.values[rows], np.nan)
        low[rows], high[rows] = bounds(low[rows, None], high[rows, None], cleared)
    strays = ((last < low[:, None]) | (last > high[:, None])) @ np.ones(STRETCH)
    strayed = (strays >= LASTING) | ((strays >= _STRAYS) & (last_high - last_low > 2 * (high - low)))
    if (rows := np.flatnonzero(strayed & enough)).size:  # a trend strays too, but in small steps
        steps = np.fmax.reduce(np.abs(np.diff(recent.values[rows])), axis=1)
        strayed[rows] = steps > _least_jump(history.settled[rows] + WINDOW) * (high - low)[rows]
    shrunk = (last_high > last_low) & (_SCALE_JUMP * (last_high - last_low) < history.calmest)
    runs = lasting_runs(recent, history.settled == 0)
    suspects = np.flatnonzero(runs | (enough & (strayed | shrunk))).tolist()
    found = (_locate(history, recent, sensor, run=runs[sensor], shrunk=shrunk[sensor]) for sensor in suspects)
    return [jump for jump in found if jump]


def is_shared(history: History, recent: Recent, jump: Jump, jumped: Floats) -> bool:
    """Whether other sensors changed as this one did, or have been where it has gone.

    Args:
        jumped: the round and the size of each sensor's last jump. A sensor that is read often has long
            dropped an event from its window by the time that a rarely read one has confirmed it.
    """
    round, previous = jump.shift.round, recent.rounds[jump.sensor, jump.place - 1]
    values = recent.sound()
    before = np.where(recent.rounds <= previous, values, np.nan)
    after = np.where(recent.rounds >= round, recent.values, np.nan)
    low, high = bounds(history.extremes, before)
    neighbours, shift = Neighbours(recent, low, high), jump.shift
    if jump.size > 0 and all(
        neighbours.reach(jump.sensor, shift.level_after + side * shift.spread_after, slack=1)
        for side in ((0,) if jump.kind == "level" else (-1, 1))
    ):
        return True
    was = quantiles(np.sort(_nearest(before[:, ::-1])), 0.25, 0.5, 0.75)
    now = quantiles(np.sort(_nearest(after)), 0.25, 0.5, 0.75)
    able = (np.count_nonzero(after == after, axis=1) >= 3) & (high > low)
    with np.errstate(divide="ignore", invalid="ignore"):
        if jump.kind == "level":
            size = np.abs(now[1] - was[1]) / (high - low) * ((now[1] < low) | (now[1] > high))
            witnesses = size >= max(jump.size / _COMPARABLE, _LEAST_JUMP / 2)
        else:
            witnesses = np.log((now[2] - now[0]) / (was[2] - was[0])) / jump.size >= 2 / 3
    gap = round - previous
    at_once = (jumped[:, 0] >= previous - gap) & (jumped[:, 0] <= round + gap)
    witnesses = (witnesses & able) | (at_once & (jumped[:, 1] * _COMPARABLE >= abs(jump.size)))
    witnesses[jump.sensor] = able[jump.sensor] = False
    return bool(witnesses.sum() >= (1 if (able | witnesses).sum() <= _FEW_WITNESSES else 2))


def _nearest(values: Floats) -> Floats:
    """Keep only the first `LASTING` values of each row."""
    return np.where((values == values).cumsum(axis=1) <= LASTING, values, np.nan)


def _least_jump(readings: Integers | np.int64) -> Floats | np.float64:
    return _LEAST_JUMP + _YOUNG / readings


def _locate(history: History, recent: Recent, sensor: int, *, run: bool, shrunk: bool) -> Jump | None:
    """Return a suspect's jump, if it is abrupt and has lasted."""
    span = recent.span(sensor)
    values, verdicts = recent.values[span], recent.verdicts[span]
    marked = verdicts > REAL
    for split in [_best_split(marked.astype(np.float64))] if run else _splits(values, shrunk):
        before, after = values[:split], values[split:]
        if not run:
            before = before[verdicts[:split] <= REAL]
            if min(len(before), len(after)) < LASTING or (verdicts[split : split + LASTING] == REAL).all():
                continue
        known = np.append(history.extremes[sensor, : history.settled[sensor]], before)
        low, high = known.min(), known.max()
        shift = Shift(int(recent.rounds[span][split]), *_describe(before[-2 * STRETCH :]), *_describe(after))
        place, moved = int(recent.start[sensor]) + split, abs(shift.level_after - shift.level_before)
        least = _least_jump(history.settled[sensor] + len(before)) * (high - low)
        if run:  # a run of outliers is a jump for certain, and only its kind is in question
            of_level = moved >= shift.spread_after or not shift.spread_before
        else:
            of_level = _level_jumped(known, before, after, least=max(least, moved / 2))
        if of_level:
            return Jump(sensor, place, "level", moved / (high - low) if high > low else np.inf, shift)
        if shift.spread_before and shift.spread_after:
            size = float(np.log(shift.spread_after / shift.spread_before))
            strays = np.count_nonzero((after < low) | (after > high)) / len(after)
            unheard_of = shrunk if size < 0 else strays >= _STRAYS / STRETCH
            if run or (unheard_of and _scale_jumped(before, after, size)):
                return Jump(sensor, place, "scale", size, shift)
    return None


def _level_jumped(known: Floats, before: Floats, after: Floats, least: float) -> bool:
    levels = np.unique(known)
    if len(levels) < 3:  # a switch, or a sensor that has not moved yet
        return False
    latest = after[-STRETCH:]
    outside = max(np.count_nonzero(latest < levels[0]), np.count_nonzero(latest > levels[-1]))
    usual_step = max(_median(np.abs(np.diff(before[-2 * STRETCH :]))), np.diff(levels).min())
    step = min(abs(_median(after[:3]) - _median(before[-3:])), abs(after[0] - before[-1]))
    return bool(outside >= LASTING and step >= max(least, _ABRUPT * usual_step))


def _scale_jumped(before: Floats, after: Floats, size: float) -> bool:
    """Whether the steps from reading to reading changed with the spread, which they do not in a trend."""
    was, now = (_median(np.abs(np.diff(side))) for side in (before[-2 * STRETCH :], after))
    if len(after) < 2 * LASTING or len(before) < 2 * LASTING or not (was and now):
        return False
    return bool(min(abs(size), np.log(now / was) * np.sign(size)) >= np.log(_SCALE_JUMP))


def _splits(values: Floats, shrunk: bool) -> Iterator[int]:
    """Yield the likeliest places for a change of level and for a change of scale."""
    ordered = np.sort(values)
    # Clipping keeps a few glitches from drawing the split to themselves.
    yield _best_split(values.clip(ordered[LASTING // 2], ordered[-1 - LASTING // 2]))
    calm = values[-STRETCH:] if shrunk else values[:STRETCH]
    level, spread = _describe(calm)
    if spread:
        yield _best_split(np.log(np.abs(values - level) + spread))


def _best_split(series: Floats) -> int:
    """Return the length of the first part, when two constants are fitted by least squares."""
    length = np.arange(1, len(series))
    return int(np.argmax((series - series.mean()).cumsum()[:-1] ** 2 / (length * length[::-1]))) + 1


def _describe(values: Floats) -> tuple[float, float]:
    ordered, quarter = np.sort(values), len(values) // 4
    return _median(ordered), float(ordered[-1 - quarter] - ordered[quarter]) / _NORMAL_IQR


def _median(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2])
