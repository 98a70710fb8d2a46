"""What the other sensors say of a suspect: whether they have been there, or were there at the time."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..caching import cached_property
from .history import Booleans, Integers, Recent, quantiles

_PEER_REACH = 2.0  # times the distance that similar sensors have gone
_MANY_PEERS, _BEYOND_PEERS = 8, 4.0
_SAME_LEVEL = 0.15  # medians that differ by less than this share probably measure one quantity
_LOUD = 4.0  # times the third quartile of a sensor's distances: 4.6 standard deviations, for normal readings
_COMPARABLE = 10.0  # a witness may feel an event this many times less than the suspect
_TWIN_ROUNDS, _TWIN_CORRELATION = 12, 0.85  # which unrelated normal noise shows about once in 2,000 tries
_TWIN_PLACES = 64  # on each side of a sensor in the network's list, so that the search does not grow with n
_CHANCE_EACH, _CHANCE_MOST = 0.002, 0.1  # loud readings expected by chance, where none has been seen


@dataclass
class Neighbours:
    """A network's recent readings. `low` and `high` bound each sensor's unsuspected readings."""

    recent: Recent
    low: Floats
    high: Floats

    def reach(self, sensor: int, value: float, slack: float = _PEER_REACH) -> bool:
        """Whether two sensors that usually read as this one does have gone about as far as `value`."""
        first, median, third = self.recent.quartiles
        low, high, level = self.low[sensor], self.high[sensor], abs(median[sensor])
        alike = (first >= low) & (third <= high)
        if level > high - low:  # a level near zero says nothing about the kind of quantity
            alike |= np.abs(median - median[sensor]) <= _SAME_LEVEL * level
        alike[sensor] = False
        distance = value - median[sensor]
        reached = (self.high if distance > 0 else self.low)[alike] - median[sensor]
        return bool(np.count_nonzero(slack * reached * np.sign(distance) >= abs(distance)) >= 2)

    def limit(self, sensor: int, radius: float) -> float:
        """Return a distance from the median that is far beyond the tails of many similar sensors.

        Alone, a sensor whose readings have gone `radius` from its median may not show where its tails end.
        The result is infinite if too few others at its level have gone as far.
        """
        median = self.recent.quartiles[1]
        radii = np.maximum(self.high - median, median - self.low)
        alike = (np.abs(median - median[sensor]) < radius / 2) & (radii >= radius)
        alike[sensor] = False
        # The farthest of them may have a glitch of its own.
        return float(_BEYOND_PEERS * np.sort(radii[alike])[-2]) if alike.sum() >= _MANY_PEERS else math.inf

    def contradicted(self, sensor: int, far: Booleans) -> Booleans:
        """Return which of a sensor's `far` readings were taken while a twin of it stayed in its range.

        A twin is a sensor that has closely followed, or mirrored, this one's other readings. The correlation
        is of readings clipped to their quartiles, so that one shared event does not make twins.
        """
        recent, near = self.recent, slice(max(sensor - _TWIN_PLACES, 0), sensor + _TWIN_PLACES + 1)
        first, median, third = recent.quartiles[:, near, None]
        places = np.arange(recent.start[sensor], recent.end[sensor])
        places = places[np.argsort(recent.rounds[sensor, places])]
        rounds = recent.rounds[sensor, places]
        column = rounds.searchsorted(recent.rounds[near]).clip(max=len(rounds) - 1)
        read = (rounds[column] == recent.rounds[near]) & ~np.isnan(recent.values[near])
        values = np.full(read.shape, np.nan)  # each sensor's, at the places of this one's readings
        values[np.nonzero(read)[0], places[column[read]]] = recent.values[near][read]

        shared = ~np.isnan(values) & ~far
        count, clipped = shared.sum(axis=1, keepdims=True), values.clip(first, third) - median
        x, y = np.where(shared, clipped[sensor - near.start], 0), np.where(shared, clipped, 0)
        x, y = ((part - part.sum(axis=1, keepdims=True) / count.clip(min=1)) * shared for part in (x, y))
        twins = np.vecdot(x, y) ** 2 > _TWIN_CORRELATION**2 * np.vecdot(x, x) * np.vecdot(y, y)
        twins &= count[:, 0] >= _TWIN_ROUNDS
        distance = np.abs(values - median)
        calm = distance <= _PEER_REACH * distance.max(axis=1, where=shared, initial=0, keepdims=True)
        contradicted: Booleans = far & calm[twins].any(axis=0)
        return contradicted

    def coincidence(self, sensor: int, place: int) -> float:
        """Return the probability that chance gives as many other sensors a loud reading at the same time."""
        recent, (who, when, loudness) = self.recent, self._loud
        rounds = recent.rounds[recent.span(sensor)]
        duration = int(rounds.max() - rounds.min()) + 1
        near, round = max(duration // len(rounds) // 2, 1), recent.rounds[sensor, place]
        comparable = (who != sensor) & (loudness * _COMPARABLE >= self._loudness[sensor, place])
        witnesses = np.unique(who[comparable & (np.abs(when - round) <= near)])
        if not witnesses.size:
            return 1.0
        # How often the others are loud while this sensor is quiet shows how likely a coincidence is.
        elsewhen, own = when[comparable & (when >= rounds.min())], np.append(when[who == sensor], round)
        others = np.count_nonzero((np.abs(elsewhen[:, None] - own) > near).all(axis=1))
        readers = (len(self.low) - 1) * min((2 * near + 1) * len(rounds) / duration, 1)
        expected = others * (2 * near + 1) / duration + min(_CHANCE_EACH * readers, _CHANCE_MOST)
        if (k := len(witnesses)) <= expected:
            return 1.0
        # The tail of a Poisson distribution, bounded by a geometric series.
        return math.exp(k * math.log(expected) - expected - math.lgamma(k + 1)) / (1 - expected / (k + 1))

    @cached_property
    def _loudness(self) -> Floats:
        """Each reading's distance from its sensor's median, in units of the usual distance."""
        distance = np.abs(self.recent.values - self.recent.quartiles[1][:, None])
        usual = quantiles(np.sort(distance), 0.75)[0]
        # A sensor that has been calm of late is not loud merely for moving within its known range.
        # Nor do many suspects make it usual to be far off.
        known = self.high - self.low
        usual = np.clip(usual, known / (2 * _LOUD), known)
        loudness: Floats = distance / np.where(usual > 0, usual, np.nan)[:, None]
        return loudness

    @cached_property
    def _loud(self) -> tuple[Integers, Integers, Floats]:
        loud = self._loudness > _LOUD
        return np.nonzero(loud)[0], self.recent.rounds[loud], self._loudness[loud]
