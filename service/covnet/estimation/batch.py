"""One batch of readings, and the factors w·y^k whose matrix products are its sums over pairs of sensors."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Flags, Floats, check_choice
from .caching import cached_property
from .error_model import SPAN
from .sampling import SAMPLINGS, Sampling
from .spacing import Spacing

MAX_ROUNDS = 2**24  # single precision counts exactly up to here
SINGLE_RANGE = 1e15  # two numbers below this have a product that single precision can hold
# Once it has freed a block of this size (8 MB), glibc keeps freed memory for reuse. Otherwise it returns
# each temporary to the system, and faulting them in again takes a third of a small fold.
_LARGE_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class SampledBatch:
    """A batch as it was given. The arrays have shape (rounds, n).

    Attributes:
        weights: 1/p for a reading, and 0 where there is none.
        together: marks the readings drawn on the network's shared coin; None if there are none.
    """

    values: Floats
    weights: Floats
    together: Flags | None
    sampling: Sampling

    @classmethod
    def checked(
        cls,
        n: int,
        values: ArrayLike,
        weights: ArrayLike,
        together: ArrayLike | None = None,
        sampling: Sampling | None = None,
    ) -> "SampledBatch":
        """Check the shapes of `Moments.fold`'s arguments, and fill in their defaults."""
        values, weights = np.asarray(values, dtype=np.float64), np.asarray(weights, dtype=np.float64)
        if values.shape[1:] != (n,) or weights.shape != values.shape or not 0 < len(values) <= MAX_ROUNDS:
            raise ValueError(
                f"values and weights must both have shape (rounds, {n}), with 1 to {MAX_ROUNDS} rounds, "
                f"not {values.shape} and {weights.shape}"
            )
        sampling = sampling or "independent"
        check_choice("sampling", sampling, SAMPLINGS)
        if together is None and sampling != "together":
            return cls(values, weights, None, sampling)
        marks = np.ones(n, dtype=bool) if together is None else np.array(together)
        if marks.dtype != bool or marks.shape not in ((n,), values.shape):
            raise ValueError(f"together must be a boolean array of shape ({n},) or {values.shape}")
        return cls(values, weights, np.broadcast_to(marks, values.shape) if marks.any() else None, sampling)

    @cached_property
    def seen(self) -> NDArray[np.float32]:
        """1 for a reading and 0 for none, in the type whose matrix product counts fastest."""
        return (self.weights > 0).astype(np.float32)

    @cached_property
    def readings(self) -> NDArray[np.int64]:
        """The number from each sensor."""
        return (np.ones(len(self.seen), dtype=np.float32) @ self.seen).astype(np.int64)

    @cached_property
    def spacing(self) -> Spacing:
        return Spacing.of(self.weights, self.together)


@dataclass(frozen=True, eq=False)
class FramedBatch:
    """A batch in the sensors' frames, y = (x − shift) / scale.

    Attributes:
        powers: w, w·y and w·y², each of shape (rounds, n).
        spans: their sums over each stretch of about `SPAN` rounds, shape (3, stretches, n).
        own: their sums over all the rounds, shape (3, n).
    """

    given: SampledBatch
    y: Floats
    powers: tuple[Floats, Floats, Floats]
    spans: Floats
    own: Floats

    @classmethod
    def of(cls, given: SampledBatch, shift: Floats, scale: Floats) -> "FramedBatch":
        """Put a batch in these frames, refusing one that could not be folded."""
        np.empty(_LARGE_BLOCK)  # freed at once; see above
        rounds = len(given.values)
        length = ceil(rounds / max(round(rounds / SPAN), 1))  # so that the stretches are about equal
        # NaN and infinity show in the sums, so they are refused without a pass of their own.
        with np.errstate(invalid="ignore", over="ignore"):
            y = given.values - shift
            if (scale != 1).any():
                y *= 1 / scale
            first = given.weights * y
            powers = given.weights, first, first * y
            spans = np.array([_span_sums(power, length) for power in powers])
            own = spans.sum(axis=1)
        if not np.isfinite(own).all():
            raise ValueError("values and weights must be finite; give 0 in both for a missing reading")
        if (own[0] < given.readings * (1 - 1e-9)).any():
            raise ValueError("weights must be 1/p, which is at least 1, and not p itself")
        return cls(given, y, powers, spans, own)

    @cached_property
    def higher_sums(self) -> Floats:
        """Σ w·y³ and Σ w·y⁴, shape (2, n)."""
        _, first, second = self.powers
        if self.weighting.steady:  # then w·y² is as good a factor as y², and is at hand
            return np.array([_column_dots(first, second), _column_dots(second, second)]) / self.weighting.mean
        squares = np.square(self.y)
        return np.array([_column_dots(first, squares), _column_dots(second, squares)])

    @cached_property
    def gap_sums(self) -> Floats:
        """`own`, with gap weights in place of w."""
        return self.given.spacing.gap_sums(self.y)

    @cached_property
    def weighting(self) -> "Weighting":
        return Weighting.of(self.given.weights, self.own[0], self.given.readings)

    def centred_squares(self, mean_squares: Floats) -> NDArray[np.float32]:
        """Return w·(y² / mean_squares − 1) in single precision, which is enough for error bars and faster."""
        weights, _, second = self.powers
        if self.own[2].max() < SINGLE_RANGE and mean_squares.min() > 1 / SINGLE_RANGE:
            squares = second.astype(np.float32)
            squares *= (1 / mean_squares).astype(np.float32)
        else:
            squares = (second / mean_squares).astype(np.float32)
        squares -= weights.astype(np.float32)
        return squares

    def runs(self, centred_squares: NDArray[np.float32] | None) -> Iterator["Run"]:
        """Split the batch into runs of rounds in each of which a pair's weight is w_i·w_j times a constant.

        Two readings on the shared coin are drawn with probability min(p_i, p_j), so their weight is
        w_i·w_j·max(p_i, p_j). With p replaced by 1 for a reading on its own coin, this holds for any pair.
        """
        given = self.given
        if given.together is None:
            yield Run(given.seen, self.powers, centred_squares, self.weighting, None)
            return
        # On a shared coin most rounds have no reading at all.
        rounds = np.flatnonzero(given.seen.any(axis=1))
        shared_weights = np.where(given.together[rounds], given.weights[rounds], given.seen[rounds])
        for run in _constant_runs(shared_weights):
            rows = rounds[run]
            seen, powers = given.seen[rows], tuple(power[rows] for power in self.powers)
            weighting = Weighting.of(powers[0], powers[0].sum(axis=0), seen.sum(axis=0))
            shared_p = 1 / np.maximum(shared_weights[run].max(axis=0), 1)
            yield Run(
                seen, powers, None if centred_squares is None else centred_squares[rows], weighting, shared_p
            )


class Weighting(NamedTuple):
    """Whether each sensor has one weight throughout some rounds, and each one's Σ w² / Σ w over them."""

    steady: bool
    mean: Floats

    @classmethod
    def of(cls, weights: Floats, total: Floats, readings: NDArray[Any]) -> "Weighting":
        largest = np.maximum(weights.max(axis=0), 1)
        if (total >= readings * largest * (1 - 1e-13)).all():
            return cls(True, largest)
        return cls(False, np.maximum(_column_dots(weights, weights) / np.maximum(total, 1), 1))


class Run(NamedTuple):
    """Rounds whose sums over pairs are matrix products. The factors have shape (rounds, n).

    Attributes:
        centred_squares: None without error bars.
        shared_p: the p of each sensor on the shared coin, and 1 for the others; None if there are none.
    """

    seen: NDArray[np.float32]
    powers: tuple[Floats, ...]
    centred_squares: NDArray[np.float32] | None
    weighting: Weighting
    shared_p: Floats | None


def _column_dots(left: NDArray[Any], right: NDArray[Any]) -> Floats:
    dots: Floats = np.einsum("ti,ti->i", left, right)
    return dots


def _span_sums(terms: Floats, length: int) -> Floats:
    """Return the sums of each `length` consecutive rows, and of the rows left over."""
    whole = len(terms) - len(terms) % length
    sums = np.ones(length) @ terms[:whole].reshape(-1, length, terms.shape[1])
    return sums if whole == len(terms) else np.vstack([sums, terms[whole:].sum(axis=0)])


def _constant_runs(weights: Floats) -> Iterator[slice]:
    """Yield consecutive rows, as many at a time as have only one value besides 0 in each column."""
    start, held = 0, np.zeros(weights.shape[1])
    if ((weights != 0) & (weights != weights.max(axis=0, initial=0))).any():
        for index, row in enumerate(weights):
            if (held * row * (held - row)).any():
                yield slice(start, index)
                start, held = index, row
            held = np.maximum(held, row)
    if len(weights):
        yield slice(start, len(weights))
