"""Short cycles in the readings, which are taken out before the models see them.

A schedule reads a sensor at the same phase of a short cycle for many rounds on end. The cycle then looks
like a level that jumps now and then, and a smoother would fill in the other phases with that level.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .sample import Flags, Indices, ratio

_LONGEST = 12  # Typical gaps between readings. A longer cycle is followed well enough without help.
_LEAST_REPEATS = 4  # of a cycle within the window
_MOST_CYCLES = 3  # A cycle and two of its harmonics.
_SCANNED = 16  # So many sensors, spread over the network, choose the periods. The scan costs by the sensor.
_FINENESS = 16  # Frequencies tried for each that the window resolves, so that the phase holds beyond it.
_LEAST_SHARE = 0.05  # Of the squared changes between readings, which a cycle must explain to matter,
_LEAST_GAIN = 30.0  # and the χ² on two degrees of freedom that it must reach, to be no accident.


@dataclass(frozen=True)
class Cycles:
    """Sine waves that the sensors share, each sensor with its own amplitude and phase.

    Attributes:
        origin: the round in which every cosine peaks.
        periods: (k,), in rounds.
        amplitudes: (k, 2, n), of each sensor's cosine and sine.
    """

    origin: int
    periods: Floats
    amplitudes: Floats

    @classmethod
    def none(cls, n: int) -> "Cycles":
        return cls(0, np.zeros(0), np.zeros((0, 2, n)))

    @classmethod
    def of(cls, rounds: NDArray[np.int64], values: Floats, seen: Flags) -> "Cycles":
        """Find the cycles in readings of shape (rounds, n), strongest first."""
        # Rounds before a long gap are left out, since the phase may not have held across it.
        recent = rounds > rounds[-1] - 2 * len(rounds)
        rounds, values, seen = rounds[recent], values[recent], seen[recent]
        cycles = replace(cls.none(seen.shape[1]), origin=int(rounds[0]))
        varying, times = np.flatnonzero((values * seen).any(axis=0)), rounds - rounds[0]
        for _ in range(_MOST_CYCLES if len(varying) else 0):
            left, scanned = values - cycles.at(rounds), varying[:: -(-len(varying) // _SCANNED)]
            longest = min(_LONGEST / seen[:, varying].mean(), len(rounds) / _LEAST_REPEATS)
            if not (period := _Changes.of(times, left[:, scanned], seen[:, scanned]).period(longest)):
                break
            amplitudes = np.vstack([cycles.amplitudes, _Changes.of(times, left, seen).wave(period)[0][None]])
            cycles = cls(cycles.origin, np.append(cycles.periods, period), amplitudes)
        return cycles

    def at(self, rounds: NDArray[np.int64]) -> Floats:
        """Return the sum of the waves in the rounds with these numbers, (rounds, n)."""
        total = np.zeros((len(rounds), self.amplitudes.shape[2]))
        for period, amplitudes in zip(self.periods, self.amplitudes, strict=True):
            total += _waves(rounds - self.origin, period).T @ amplitudes
        return total


@dataclass(frozen=True)
class _Changes:
    """The changes from each reading to its sensor's next. A slow drift hardly shows in them."""

    sensors: Indices
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    sizes: Floats
    counts: Indices

    @classmethod
    def of(cls, times: NDArray[np.int64], values: Floats, seen: Flags) -> "_Changes":
        sensors, rows = np.nonzero(seen.T)
        same, counts = np.diff(sensors) == 0, np.maximum(seen.sum(axis=0) - 1, 0)
        sizes = np.diff(values[rows, sensors])[same]
        return cls(sensors[1:][same], times[rows][:-1][same], times[rows][1:][same], sizes, counts)

    def period(self, longest: float) -> float | None:
        """Return the period of the wave that explains the most, if it explains enough.

        The least-squares fit at every frequency at once is nearly the ratio of two Fourier transforms.
        """
        if longest < 2 or self.counts.mean() < _LEAST_GAIN:
            return None
        span = int(self.ends.max()) + 1
        pulses, gaps = np.zeros((2, len(self.counts), span))
        pulses[self.sensors, self.ends] += self.sizes
        pulses[self.sensors, self.starts] -= self.sizes
        np.add.at(gaps, (self.sensors, self.ends - self.starts), 1)
        size = _FINENESS << span.bit_length() - 1
        energy = self.counts[:, None] + 1 - np.fft.rfft(gaps, size).real
        weights = ratio(self.counts.astype(np.float64), self._total(self.sizes**2))
        gains = weights @ (np.abs(np.fft.rfft(pulses, size)) ** 2 / energy)
        first = int(size / longest)
        found = size / (first + int(gains[first:].argmax()))
        # Most cycles are whole numbers of rounds, and those keep their phase for ever.
        whole, best = (float(np.mean(self.wave(each)[1] * self.counts)) for each in (round(found), found))
        if max(whole, best) < max(_LEAST_GAIN, _LEAST_SHARE * float(self.counts.mean())):
            return None
        return found if best > whole + _LEAST_GAIN / 4 else round(found)

    def wave(self, period: float) -> tuple[Floats, Floats]:
        """Fit one wave by least squares. Return its amplitudes, (2, n), and the share that it explains."""
        cosine, sine = _waves(self.ends, period) - _waves(self.starts, period)
        # One imagined change of 0 keeps a wave at 0 if the readings never saw its phase move.
        cc, cs, ss = self._total(cosine**2) + 1, self._total(cosine * sine), self._total(sine**2) + 1
        c, s = self._total(cosine * self.sizes), self._total(sine * self.sizes)
        amplitudes = np.array([ss * c - cs * s, cc * s - cs * c]) / (cc * ss - cs**2)
        share = ratio(amplitudes[0] * c + amplitudes[1] * s, self._total(self.sizes**2))
        # Chance alone gives a χ² of 2, so a sensor without the cycle gets next to none of it.
        return amplitudes * (1 - 2 / np.maximum(share * self.counts, 2)), share

    def _total(self, terms: Floats) -> Floats:
        return np.bincount(self.sensors, terms, len(self.counts)).astype(np.float64)


def _waves(times: NDArray[np.int64], period: float) -> Floats:
    """Return the cosine and the sine at these times, (2, times)."""
    angles = 2 * np.pi / period * (times % period)
    return np.array([np.cos(angles), np.sin(angles)])
