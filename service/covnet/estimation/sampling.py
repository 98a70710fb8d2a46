"""The ways of sampling: which sensors are due in a round, and how often a pair is seen.

In every round each sensor has a draw that is uniform on [0, 1), and it is due when the draw is under
its p. The ways differ only in where the draws come from:

    independent   the node's own random numbers       a pair is seen with probability p_i·p_j
    together      one schedule for all sensors        min(p_i, p_j)
    staggered     a schedule for each sensor          p_i·p_j

A schedule's draw is the round's number with its bits reversed (van der Corput's sequence), which
spreads the due rounds evenly at every p. That alone would be a plain timer, and would alias cycles.
So each binary digit of the draw is inverted by a hash that changes now and then; see `_digit`.

Devices compute the schedule themselves, so it must never change. docs/sampling.md defines it, and
docs/sampling-vectors.json holds test vectors.
"""

import math
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Floats, check_choice

Sampling: TypeAlias = Literal["independent", "together", "staggered"]
SAMPLINGS: tuple[Sampling, ...] = get_args(Sampling)
MAX_SEED = 2**32 - 1

_Mask: TypeAlias = NDArray[np.bool_]
_Word: TypeAlias = Any  # an int or an array of uint32: the same code serves one round and many

_WORD = 2**32 - 1
_DIGITS = 30  # of a draw, so that the threshold of p = 1 still fits a signed 32-bit integer
# Digit k keeps its phase for 2^(k + hold) rounds. A longer hold spaces the readings more evenly.
# A shorter one lets two staggered sensors meet sooner.
_HOLD = {"together": 5, "staggered": 4}

# How `check_schedule` weighs the evidence, in nats, that a sensor follows the shared schedule.
_DOUBT_PER_MISS = 4.0  # one stray reading is forgiven after three on the schedule, at p = 1/4
_MOST_DOUBT = 25.0  # a plain timer can stay in step with the schedule for 22 nats, but no longer
# A reading's p may have been rounded on its way: by half of the second decimal, but at most by 5%.
_P_ROUNDING, _P_RELATIVE_ROUNDING = 0.005, 0.05


def threshold(p: float) -> int:
    """Return ⌈p·2³⁰⌉, the integer that stands for p in `is_due` and `next_due`."""
    if not 0 <= p <= 1:
        raise ValueError(f"p must be from 0 to 1, not {p}")
    return math.ceil(p * (1 << _DIGITS))


def is_due(sampling: Sampling, seed: int, sensor: int, round: int, threshold: int) -> bool:
    """Return whether the sensor at this position in the plan, counted from 0, is due in this round.

    >>> [t for t in range(20) if is_due("together", 7, 0, t, threshold(0.25))]
    [0, 4, 8, 12, 16]
    """
    key, hold = _key(sampling, seed, int(sensor)), _HOLD[sampling]
    if threshold >> _DIGITS:
        return True
    for k in range(_DIGITS):
        # The first digit in which the draw and the threshold differ decides. That takes two on average.
        limit = threshold >> (_DIGITS - 1 - k) & 1
        if _digit(key, hold, int(round) & _WORD, k) != limit:
            return bool(limit)
    return False


def next_due(sampling: Sampling, seed: int, sensor: int, round: int, threshold: int) -> int | None:
    """Return the first round from `round` on in which the sensor is due, or None if its p is 0.

    A draw under the threshold starts with some number z of zeros. Each aligned span of 2^z rounds has
    exactly one such draw, and at least every other one of those is due. So this tries at most four rounds.
    """
    key, hold = _key(sampling, seed, int(sensor)), _HOLD[sampling]
    if threshold <= 0:
        return None
    zeros = max(_DIGITS - (threshold - 1).bit_length(), 0)
    span = int(round) >> zeros
    while True:
        candidate = span << zeros
        for k in reversed(range(zeros)):  # setting bit k inverts digit k, and changes no later digit
            candidate |= _digit(key, hold, candidate & _WORD, k) << k
        if candidate >= round and is_due(sampling, seed, sensor, candidate, threshold):
            return candidate
        span += 1


def draws(sampling: Sampling, seed: int, rounds: range, n: int) -> Floats:
    """Return the draws of n sensors in consecutive rounds, shape (rounds, n). `draws(...) < p` is who is due.

    `independent` has no schedule. For it this returns random numbers that depend on the seed and the
    first round, as a stand-in for the nodes' own.

    >>> (draws("together", 7, range(4), 2) < [0.25, 0.5]).tolist()
    [[True, True], [False, False], [False, True], [False, False]]
    """
    if sampling == "independent":
        return np.random.default_rng([seed, rounds.start]).random((len(rounds), n))
    keys = _key(sampling, seed, np.arange(n if sampling == "staggered" else 1, dtype=np.uint32))
    hold, t = _HOLD[sampling], np.arange(rounds.start, rounds.stop)
    # The hashes are constant within a block of 2^(hold + 1) rounds. So a draw is the draw of its block's
    # first round, XOR a pattern that depends only on the round's place in the block.
    block, place = np.divmod(t - (rounds.start & -(2 << hold)), 2 << hold)
    firsts, k = np.unique(t - place).astype(np.uint32), np.arange(_DIGITS, dtype=np.uint32)[:, None]
    digits = _digit(keys, hold, firsts[:, None, None], k)  # (blocks, digits, keys)
    first_draws = (digits << (_DIGITS - 1 - k)).sum(axis=1, dtype=np.uint32)
    low = k[: hold + 1]
    patterns = (((place ^ (place >> hold)) >> low & 1) << (_DIGITS - 1 - low)).sum(axis=0, dtype=np.uint32)
    return np.broadcast_to((first_draws[block] ^ patterns[:, None]) / 2**_DIGITS, (len(rounds), n))


def pair_probabilities(sampling: Sampling, p: ArrayLike) -> Floats:
    """Return the probability that sensors i and j are both due in a round, shape (n, n)."""
    check_choice("sampling", sampling, SAMPLINGS)
    p = np.asarray(p, dtype=np.float64)
    both: Floats = np.minimum.outer(p, p) if sampling == "together" else np.outer(p, p)
    np.fill_diagonal(both, p)
    return both


class ScheduleCheck(NamedTuple):
    """What `check_schedule` found in one batch.

    Attributes:
        together: Shape (rounds, n); True for a reading that was drawn on the shared schedule. A pair of
            such readings weighs 1/min(p_i, p_j), and any other pair 1/(p_i·p_j). None if there is none.
        off_schedule: Shape (n,); how many of each sensor's readings were taken when it was not due.
        doubt: Shape (n,); the record to pass to the next batch's check. It is infinite for a sensor that
            is not expected on the shared schedule.
    """

    together: _Mask | None
    off_schedule: NDArray[np.intp]
    doubt: Floats


def check_schedule(
    sampling: Sampling, seed: int, first_round: int, weights: Floats, doubt: ArrayLike = ()
) -> ScheduleCheck:
    """Find which readings of a batch follow the shared schedule, and count those that are off their own.

    A reading does not say how it was drawn, and a node that ignores the schedule is still due by chance,
    with probability p. So readings are judged in runs. A reading that was not due, a miss, ends a run and
    adds to the sensor's doubt. A run is on the shared schedule if its evidence, Σ log(1/p), covers the doubt.

    Args:
        sampling: the network's present way. After a change from `together`, a sensor counts as on the
            shared schedule until its first miss.
        seed: the network's.
        first_round: the round of the first row of `weights`.
        weights: shape (rounds, n); 1/p for a reading, and 0 for none.
        doubt: from the previous batch's check. Sensors beyond its end are new.
    """
    check_choice("sampling", sampling, SAMPLINGS)
    rounds, n = range(first_round, first_round + len(weights)), weights.shape[1]
    doubt = np.concatenate([doubt, np.full(n - np.size(doubt), np.inf)])
    together, off_schedule = None, np.zeros(n, dtype=np.intp)
    if sampling == "together":
        doubt[np.isinf(doubt)] = 0  # a sensor is taken to follow the schedule until it misses
    else:
        doubt[doubt > 0] = np.inf
    if sampling == "staggered":
        off_schedule = _misses(draws(sampling, seed, rounds, n), weights).sum(axis=0)
    if np.isfinite(doubt).any():
        misses = _misses(draws("together", seed, rounds, n), weights)
        together = (weights > 0) & ~misses
        if sampling == "together":
            off_schedule = misses.sum(axis=0)
            unsure = np.flatnonzero(off_schedule + doubt)
            if len(unsure):
                trusted, doubt[unsure] = _judge_runs(weights[:, unsure], misses[:, unsure], doubt[unsure])
                together[:, unsure] &= trusted
        else:
            left = np.logical_or.accumulate(misses, axis=0) | np.isinf(doubt)
            together &= ~left
            doubt[left[-1]] = np.inf
    return ScheduleCheck(together if together is not None and together.any() else None, off_schedule, doubt)


def _misses(draws: Floats, weights: Floats) -> _Mask:
    """Return which readings were not due, even allowing for a rounded p. Where the weight is 0, none is."""
    return ((draws - _P_ROUNDING) * weights >= 1) | (draws * weights >= 1 + _P_RELATIVE_ROUNDING)


def _judge_runs(weights: Floats, misses: _Mask, doubt: Floats) -> tuple[_Mask, Floats]:
    """Return which cells lie in a run whose evidence covers the doubt, and the doubt that is left."""
    earlier_misses = np.cumsum(misses, axis=0)
    run = earlier_misses + (len(weights) + 1) * np.arange(weights.shape[1])  # numbered across all sensors
    hits = (weights > 0) & ~misses
    evidence = np.bincount(run[hits], np.log(weights[hits]), minlength=run[-1, -1] + 1)[run]
    remaining = np.minimum(doubt + _DOUBT_PER_MISS * earlier_misses, _MOST_DOUBT) - evidence
    return remaining <= 0, np.maximum(remaining[-1], 0)


def _key(sampling: Sampling, seed: int, sensor: _Word) -> _Word:
    """Return the number that sets a schedule apart: one for the network, or one for each sensor."""
    check_choice("sampling", sampling, tuple(_HOLD))
    if not 0 <= seed <= MAX_SEED:
        raise ValueError(f"seed must be from 0 to {MAX_SEED}, not {seed}")
    stream = sensor + 1 if sampling == "staggered" else sensor * 0
    return _mix((stream + _mix(int(seed))) & _WORD)


def _digit(key: _Word, hold: int, round: _Word, k: _Word) -> _Word:
    """Return binary digit k of the round's draw. Digit 0 is worth 1/2.

    With t_k for bit k of the round, the digit is  t_k ⊕ t_(k+hold) ⊕ hash(key, k, the bits above those).
    The first term spaces the readings evenly, and the hash makes the draw uniform. The middle term
    inverts the digit for the second half of each hash's life, so that the two halves sample opposite
    phases of a short cycle and their errors cancel.
    """
    bits = round >> k
    return (bits ^ (bits >> hold) ^ _mix(key ^ ((bits >> (hold + 1)) * 32 + k))) & 1


def _mix(x: _Word) -> _Word:
    """Return the 32-bit finaliser of MurmurHash3, in which every bit depends on every bit of x."""
    x = (x ^ (x >> 16)) * 0x85EBCA6B & _WORD
    x = (x ^ (x >> 13)) * 0xC2B2AE35 & _WORD
    return x ^ (x >> 16)
