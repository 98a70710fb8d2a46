"""Statistics of the steps in a column, which tell a time or a counter from a sensor. NaN is skipped."""

import numpy as np

from .table import Floats, Integers


def present(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _lower_median(values: Floats) -> float:
    """The median, or the lower of two middle values. `numpy.quantile` would take ten times as long."""
    return float(np.partition(values, middle := (len(values) - 1) // 2)[middle])


def typical_step(values: Floats) -> float | None:
    """The median distance between neighbours among the distinct values."""
    steps = np.diff(np.unique(present(values)))
    return float(f"{_lower_median(steps):.9g}") if steps.size else None


def regularity(values: Floats, tolerance: float = 0.01) -> float:
    """The share of the distinct values that lie one typical step after the one before."""
    step = typical_step(values)
    if step is None:
        return 0.0
    return float(np.mean(np.abs(np.diff(np.unique(present(values))) - step) <= tolerance * step))


def monotonicity(values: Floats) -> float:
    """The share of the changes between rows that go in the commoner direction; 0 for a constant column."""
    steps = np.diff(present(values))
    up, down = int((steps > 0).sum()), int((steps < 0).sum())
    return max(up, down) / max(up + down, 1)


def evenness(values: Floats, tolerance: float = 0.01) -> float:
    """The share of rows that lie one and the same step, not 0, after the row before."""
    steps = np.diff(present(values))
    step = _lower_median(steps) if steps.size else 0
    return float(np.mean(np.abs(steps - step) <= tolerance * abs(step))) if step else 0.0


def is_staircase(values: Floats) -> bool:
    """Whether the values climb in equal steps, and rest about equally long on each."""
    values = present(values)
    if monotonicity(values) < 1 or regularity(values) < 0.9:
        return False
    rests = np.diff(np.flatnonzero(np.diff(values)))
    return len(rests) >= 3 and bool(np.mean(np.abs(rests / np.median(rests) - 1) <= 0.25) >= 0.8)


def repeats(values: Floats) -> float:
    """The share of the values that an earlier row holds too."""
    values = present(values)
    return 1 - len(np.unique(values)) / len(values) if len(values) else 0.0


def takes_turns(codes: Integers) -> bool:
    """Whether each value comes back after about as many rows, as the nodes in a packet log do."""
    codes = codes[:50_000]
    order = np.argsort(codes, kind="stable")
    waits = np.diff(order)[np.diff(codes[order]) == 0]
    kinds = int(codes.max()) + 1
    if len(waits) < max(2 * kinds, 6):
        return False
    # If the values were independent draws, fewer than half of the waits would be in this range.
    prompt = np.mean((waits >= max(kinds / 2, 2)) & (waits <= 1.5 * kinds))
    return bool(prompt >= (0.7 if len(waits) > 50 else 0.95))
