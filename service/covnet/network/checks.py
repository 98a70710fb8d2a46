"""Which readings of a stream are invalid, and why."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covnet import limits
from covnet.network.batch import Floats, Integers, Mask
from covnet.network.closing import OpenRounds
from covnet.network.reports import InvalidEntry
from covnet.network.times import YEAR_SECONDS

YEAR_AHEAD = (
    "the round is over a year ahead of the clock and of the network; check the sender's clock and unit"
)
OUT_OF_RANGE = "value is outside the sensor's `valid` range; check the sensor, or widen the range"


def is_credible(rounds: OpenRounds, round: int | Integers, at: int | Integers) -> Mask:
    """Whether each round may be true, given the time in Unix milliseconds at which it arrived."""
    settings = rounds.settings
    if (period := settings.period_seconds) is None:
        return np.ones(np.shape(round), dtype=bool)
    now = at / 1000
    if not rounds.closed_batches:  # a network may start at any time
        dated = now > YEAR_SECONDS  # a sender may number its entries itself, and their ids are no times
        return np.asarray(np.logical_not(dated & settings.mistakes_time(round, now)))
    current = np.maximum((now - settings.start) / period, rounds.next_round)
    return np.asarray(round <= current + YEAR_SECONDS / period + settings.batch_size)


def check_readings(
    rounds: OpenRounds, sensor: Integers, round: Integers, value: Floats, p: Floats, times: Integers
) -> dict[str, Mask]:
    """For each rule, the reason to give if it is broken, and which readings keep it."""
    settings = rounds.settings
    checks = {
        "sensor must be a position in the plan's sensors": sensor < len(settings.sensors),
        f"round must be from 0 to {limits.MAX_ROUND}": (round >= 0) & (round <= limits.MAX_ROUND),
        YEAR_AHEAD: is_credible(rounds, round, times),
        f"value must be finite and within ±{limits.MAX_VALUE:g}": np.abs(value) <= limits.MAX_VALUE,
        f"p must be from {limits.MIN_P:g} to 1, and a retired sensor must state it": (
            (p >= limits.MIN_P * (1 - 1e-9)) & (p <= 1)
        ),
    }
    if np.isfinite(settings.valid_range).any():
        low, high = settings.valid_range.take(sensor, axis=1, mode="clip")
        checks[OUT_OF_RANGE] = (low <= value) & (value <= high)
    if rounds.progress.reset_before.any():
        reason = "the sensor was reset after this round; send only its readings since then"
        checks[reason] = round >= rounds.progress.reset_before.take(sensor, mode="clip")
    return checks


def describe(reasons: list[str], ids: list[str], *columns: NDArray[Any]) -> Iterator[InvalidEntry]:
    """The reports for invalid readings, given as the columns sensor, round, value and p."""
    for reason, i, *rest in zip(reasons, *columns, strict=True):
        name = ids[i] if i < len(ids) else f"#{i}"
        yield InvalidEntry(reason=reason, entry="sensor {} round {} value {} p {}".format(name, *rest))
