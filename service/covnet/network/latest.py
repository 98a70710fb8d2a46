"""The readings of a network's latest rounds, closed or open, from which its field is filled in."""

from typing import NamedTuple

import numpy as np

from covnet.network.batch import REJECTED, Batch, Floats, Integers, Readings
from covnet.network.holding import with_held_values
from covnet.network.state import NetworkState


class LatestRounds(NamedTuple):
    rounds: Integers
    """Their numbers, rising. The rounds of skipped batches are left out."""
    values: Floats
    """Shape (rounds, sensors), with NaN where there is no reading."""


def latest_rounds(state: NetworkState) -> LatestRounds:
    """Up to `series_rounds` rounds, which end with the last that the network has reached."""
    most, batches = state.settings.series_rounds, list[Batch]()
    for batch in reversed([*state.folding.recent.batches, *_open_rounds(state)]):
        if most > 0:
            batches.insert(0, batch.without(REJECTED))
            most -= batch.rounds
    spans = [batch.first_round + np.arange(batch.rounds) for batch in batches]
    rounds = np.concatenate([np.empty(0, np.int64), *spans])[-state.settings.series_rounds :]
    readings = Readings.joined([state.open.late.readings, *(batch.readings for batch in batches)])
    readings = readings.select(np.isin(readings.round, rounds))
    values = np.full((len(rounds), len(state.settings.sensors)), np.nan)
    values[np.searchsorted(rounds, readings.round), readings.sensor] = readings.value
    return LatestRounds(rounds, values)


def _open_rounds(state: NetworkState) -> list[Batch]:
    """The open rounds that have been reached, as if they were one batch."""
    settings, pending, last = state.settings, state.open.pending, state.open.present
    first = max(state.open.next_round, last + 1 - settings.series_rounds)
    if not state.open.closed_batches:  # a network may start at any round
        first = max(first, pending.round_at(0)) if len(pending) else last + 1
    if last < first:
        return []
    earlier, through = pending.count_through(first - 1), pending.count_through(last)
    readings = pending.readings.select(slice(earlier, through))
    batch = Batch.of(first, last + 1 - first, len(settings.sensors), readings, settings.sampling)
    standing = Readings.joined([state.folding.standing, pending.readings.select(slice(earlier))])
    return [with_held_values(batch, standing, settings.hold_rounds)[0]]
