"""Sensors that report on change: each reading stands until the next, or until its `hold_seconds` are over."""

import numpy as np

from covnet import limits
from covnet.network.batch import HELD, REJECTED, Batch, Integers, Readings


def with_held_values(batch: Batch, standing: Readings, hold_rounds: Integers) -> tuple[Batch, Readings]:
    """Fill in the rounds for which a value stands.

    Args:
        standing: each such sensor's last reading before the batch.
        hold_rounds: for each sensor, the rounds that a reading stands for; 0 if it does not report on change.

    Returns:
        The filled batch, and each such sensor's last reading up to its end.
    """
    if not hold_rounds.any():
        return batch, Readings.joined([])
    batch = batch.without(HELD)
    sent = batch.without(REJECTED).readings
    known = Readings.joined([standing, sent])
    known = known.select(hold_rounds[known.sensor] > 0)
    known = known.select(np.lexsort((known.round, known.sensor)))
    is_last = np.diff(known.sensor, append=-1) != 0
    replaced = np.where(is_last, batch.last_round + 1, np.roll(known.round, -1))
    starts = np.maximum(known.round + 1, batch.first_round)
    counts = np.maximum(np.minimum(known.round + hold_rounds[known.sensor], replaced) - starts, 0)
    source = np.repeat(np.arange(len(counts)), counts)
    rounds = starts[source] + np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    held = Readings(
        rounds * limits.MAX_SENSORS + known.sensor[source], known.value[source], np.ones(len(source))
    )
    held = held.select(~batch.readings.compare(held)[0])  # a rejected reading leaves a gap
    filled = batch.merged(batch._replace(readings=held, marks=np.full(len(held.key), HELD, np.uint8)))
    return filled, known.select(is_last)
