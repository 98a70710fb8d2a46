"""The Kalman smoother for one group of sensors.

A round is mean + s₁ + … + s_K + noise. Each layer s_k is a first-order autoregression with one decay
and a full covariance between the sensors; the noise has a full covariance too, and no memory.

The backward pass is Durbin and Koopman's disturbance smoother, and r, N, u and D are their letters. It
inverts nothing larger than one round's readings, and gives the likelihood's gradient for free.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ._sample import Completion, Flags, Indices, Sample, ratio

_LANE_CELLS = 2**15  # in the state covariances of the lanes that run together, to stay within the cache
_LEARNING_MARGIN = 4  # a sensor's typical gaps between readings, by which the lanes overlap
_FINAL_MARGIN = 12


@dataclass(frozen=True)
class Layers:
    """The parameters: mean (n,), decays (K,), and covariances (K + 1, n, n), of which the noise's is last."""

    mean: Floats
    decays: Floats
    covariances: Floats


class _Step(NamedTuple):
    """What the filter leaves for the backward pass; the first axis is the lane."""

    sensors: Indices  # those that reported, which pick the rows Z of the observation matrix
    inverse: Floats  # F⁻¹: the precision of the readings given the past
    gain: Floats  # F⁻¹·Z·P
    scaled: Floats  # F⁻¹·v, for the innovations v
    decay: Floats  # what the step into this round multiplied the state's covariance by
    cross: Floats | None  # the covariance of every sensor with the state, where the spread is wanted


class Smoothing:
    """One pass over a sample.

    Python is slow at stepping through rounds, so they are cut into lanes that advance side by side. A
    lane starts and ends a margin beyond the rounds that it answers for.

    Args:
        learning: each round's weight in the gradient.
        counted: each round's weight in the spread; None where no completion is wanted.
    """

    def __init__(
        self, layers: Layers, sample: Sample, learning: Floats, counted: Floats | None = None
    ) -> None:
        rounds, n = sample.values.shape
        depth = len(layers.decays)
        self._layers, self._sample, self._learning = layers, sample, learning
        self._counted = np.zeros(rounds) if counted is None else counted
        self._blocks = [slice(k * n, (k + 1) * n) for k in range(depth)]
        self._stationary = np.zeros((depth * n, depth * n))
        for block, covariance in zip(self._blocks, layers.covariances, strict=False):
            self._stationary[block, block] = covariance
        # The last row, of zeros, pads a lane that has fewer readings than its neighbours.
        self._observation = np.tile(np.eye(n + 1, n), depth)
        self._decay = (layers.decays ** sample.steps[:, None]).repeat(n, axis=1)

        self._states, self._r = np.zeros((rounds, n)), np.zeros((rounds, depth * n))
        self._u, self._precisions, self.surprises = np.zeros((3, rounds, n))
        self._n_sums = np.zeros((depth, depth * n, depth * n))
        self._d_sum, self._spread, self._overlap = np.zeros((3, n, n))
        gaps = _LEARNING_MARGIN if counted is None else _FINAL_MARGIN
        for rows, inside, own in _lanes(rounds, int(gaps / sample.seen.mean()), depth * n):
            self._run(rows, inside, own)

    @property
    def residuals(self) -> Floats:
        return ratio(self._u, self._precisions)

    @property
    def filled(self) -> Floats:
        means = self._layers.mean + self._states + self._u @ self._layers.covariances[-1]
        return np.where(self._sample.seen, self._sample.values, means)

    def scores(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield, for each covariance, the two matrices whose difference is the likelihood's gradient."""
        weights = self._learning[:, None] * (1 - self._decay**2)
        for block, expected in zip(self._blocks, self._n_sums, strict=True):
            yield (self._r[:, block] * weights[:, block]).T @ self._r[:, block], expected[block, block]
        yield self._u.T * self._learning @ self._u, self._d_sum

    def completion(self) -> Completion:
        variances = ratio(np.ones(1), self._precisions)
        groups = np.zeros(len(self._spread), dtype=np.intp)
        return Completion(
            self.filled, self.residuals, variances, self._spread, self._overlap, self._forecast, groups
        )

    def _run(self, rows: Indices, inside: Flags, own: Flags) -> None:
        n = len(self._layers.mean)
        seen = self._sample.seen[rows] & inside[..., None]
        sensors = np.sort(np.where(seen, np.arange(n), n), axis=-1)[..., : seen.sum(axis=-1).max()]
        r, packed = self._backward(self._forward(rows, sensors, own), rows, own)
        self._r[rows[own]] = r[own]
        for target, source in zip((self._u, self._precisions, self.surprises), packed, strict=True):
            padded = np.zeros((np.count_nonzero(own), n + 1))
            np.put_along_axis(padded, sensors[own], source[own][:, : sensors.shape[-1]], axis=1)
            target[rows[own]] = padded[:, :n]

        states, decays = r @ self._stationary, self._decay[rows]
        states[1:] *= 1 - decays[1:] ** 2
        for t in range(1, len(rows)):
            states[t] += decays[t] * states[t - 1]
        self._states[rows[own]] = states[own] @ self._observation[:n].T

    def _forward(self, rows: Indices, sensors: Indices, own: Flags) -> list[_Step]:
        mean, noise, n = self._layers.mean, self._layers.covariances[-1], len(self._layers.mean)
        everyone, lanes = self._observation[:n], rows.shape[1]
        deviations = np.pad(self._sample.values[rows] - mean, ((0, 0), (0, 0), (0, 1)))
        readings = np.take_along_axis(deviations, sensors, axis=-1)[..., None]
        widths = (sensors < n).sum(axis=-1).max(axis=-1).tolist()
        padding, identity = (sensors == n)[..., None], np.eye(n)
        decays, usual = self._decay[rows][..., None], (self._sample.steps[rows] == 1).all(axis=1)
        usual_decay = np.outer(*[self._layers.decays.repeat(n)] * 2)
        usual_drive = self._stationary * (1 - usual_decay)
        last = own & (rows == len(self._counted) - 1)
        ends, wanted = last.sum(axis=1), (self._counted[rows] * own).sum(axis=1)

        state, covariance = (
            np.zeros((lanes, len(self._stationary), 1)),
            np.tile(self._stationary, (lanes, 1, 1)),
        )
        steps, scratch = [], np.empty_like(covariance)
        for t, m in enumerate(widths):
            decay = usual_decay if usual[t] else decays[t] * decays[t].mT
            state *= decays[t]
            covariance *= decay
            covariance += usual_drive if usual[t] else self._stationary * (1 - decay)
            if ends[t]:
                lane = int(last[t].argmax())
                ahead = everyone @ covariance[lane] @ everyone.T + noise
                self._forecast = mean + everyone @ state[lane, :, 0], ahead

            picks = self._observation[sensors[t, :, :m]]
            shared = picks @ covariance
            summed = picks[..., :n] @ noise
            for block in self._blocks:
                summed += shared[..., block]
            variance = summed @ picks[..., :n].mT
            inverse = np.linalg.inv((variance + variance.mT) / 2 + identity[:m, :m] * padding[t, :, :m])
            gain, scaled = inverse @ shared, inverse @ (readings[t, :, :m] - picks @ state)
            cross = everyone @ covariance if wanted[t] else None
            steps.append(_Step(sensors[t, :, :m], inverse, gain, scaled, decay, cross))
            state += shared.mT @ scaled
            covariance -= np.matmul(shared.mT, gain, out=scratch)
        return steps

    def _backward(self, steps: list[_Step], rows: Indices, own: Flags) -> tuple[Floats, Floats]:
        """Return each step's r, and its readings' u, diagonal of D and surprises."""
        n, size, lanes = len(self._layers.mean), len(self._stationary), rows.shape[1]
        decays, learning, counted = self._decay[rows], self._learning[rows] * own, self._counted[rows] * own
        layer_weights, learns = learning[..., None] * (1 - decays[..., ::n] ** 2), learning.sum(axis=1)
        every_r, packed = np.zeros((len(rows), lanes, size)), np.ones((4, len(rows), lanes, n))
        r, (big_n, half) = np.zeros((lanes, size, 1)), np.zeros((2, lanes, size, size))
        for t in reversed(range(len(rows))):
            step = steps.pop()
            picks = self._observation[step.sensors]
            u, gain_n = step.scaled - step.gain @ r, step.gain @ big_n
            d = step.inverse + gain_n @ step.gain.mT
            own_d, own_inverse = d.diagonal(0, 1, 2), step.inverse.diagonal(0, 1, 2)
            packed[:, t, :, : u.shape[1]] = u[..., 0], own_d, step.scaled[..., 0], own_inverse
            if step.cross is not None:
                self._add_spread(step, step.cross, big_n, d, rows[t], counted[t])

            spread_d = d @ picks
            np.matmul(picks.mT, spread_d / 2 - gain_n, out=half)
            r += picks.mT @ u
            big_n += half
            big_n += half.mT
            every_r[t] = r[..., 0]
            if learns[t]:
                self._n_sums += (layer_weights[t].T @ big_n.reshape(lanes, -1)).reshape(-1, size, size)
                weighted = (picks[..., :n] * learning[t, :, None, None]).reshape(-1, n)
                self._d_sum += weighted.T @ spread_d.reshape(-1, size)[:, :n]
            r *= decays[t, ..., None]
            big_n *= step.decay
        packed[2] /= np.sqrt(packed[3])
        return every_r, packed[:3]

    def _add_spread(
        self, step: _Step, cross: Floats, big_n: Floats, d: Floats, rows: Indices, weights: Floats
    ) -> None:
        n = len(self._layers.mean)
        picks = self._observation[step.sensors]
        prior = cross @ self._observation[:n].T + self._layers.covariances[-1]
        with_readings = prior @ picks[..., :n].mT
        with_future = cross - with_readings @ step.gain
        from_now, from_future = with_readings @ step.inverse, with_future @ big_n
        posterior = prior - from_now @ with_readings.mT - from_future @ with_future.mT
        self._spread += np.tensordot(weights, posterior, 1)
        pull = picks[..., :n] * self._sample.excess[rows, None] / d.diagonal(0, 1, 2)[..., None]
        half = np.tensordot(weights, (from_now - from_future @ step.gain.mT + pull.mT @ d / 2) @ pull, 1)
        self._overlap += half + half.T


def _lanes(rounds: int, margin: int, size: int) -> Iterator[tuple[Indices, Flags, Flags]]:
    """Yield (steps, lanes) arrays: the round of each, whether it exists, and whether the lane owns it."""
    together = max(_LANE_CELLS // size**2, 1)
    count = max(min(rounds // (4 * margin), max(together, rounds // 512)), 1)
    length, margin = -(-rounds // count), margin * (count > 1)
    offsets = np.arange(-margin, length + margin)[:, None]
    for starts in np.array_split(length * np.arange(count), -(-count // together)):
        rows = offsets + starts
        inside = (rows >= 0) & (rows < rounds)
        yield rows.clip(0, rounds - 1), inside, inside & (offsets >= 0) & (offsets < length)
