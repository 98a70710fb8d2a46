"""The Kalman smoother for one group of sensors: what all the readings say about every round.

The backward pass is Durbin and Koopman's disturbance smoother, and r, N, u and D are their letters. It
inverts nothing larger than one round's readings, and it also gives the gradient of the likelihood.

Python is slow at stepping through rounds. So the rounds are cut into lanes, which advance side by side
along the first axis of every array. A lane starts and ends a margin beyond the rounds that it owns.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from ..arrays import Floats
from .kalman import Innovation, Layers, StateEstimate, predict, update
from .sample import Completion, Flags, Indices, ScaledReadings, ratio

_LANE_CELLS = 2**15  # The state covariances of the lanes that run together stay within the CPU's cache.
_LONGEST_LANE = 512  # Rounds. The filter's output is kept for a whole lane, so this bounds the memory.
# A lane's margin, in typical gaps between a sensor's readings. A gradient needs less accuracy than a result.
_LEARNING_MARGIN = 4
_FINAL_MARGIN = 12


# Lanes that run together, as arrays of shape (steps, lanes): the round at each step, whether that round
# exists, and whether the lane owns it.
_Lanes = tuple[Indices, Flags, Flags]
# One step of the forward pass: Z, the innovation, and each sensor's covariance with the state before
# the update, which is left empty if the round does not count.
_Filtered = tuple[Floats, Innovation, Floats]


class Smoothing:
    """One pass over a sample, which `run` makes. All results but `states` and `r` are 0 for silence.

    Args:
        learning: each round's weight in the gradient.
        counted: each round's weight in the completion's sums.

    Attributes:
        states: (rounds, n), the posterior mean of the sum of the layers.
        r: (rounds, K·n).
        u: (rounds, n), the readings multiplied by the inverse of their joint covariance.
        precisions: (rounds, n), the diagonal of D, which is also the diagonal of that inverse.
        surprises: (rounds, n), each reading's z-score against the past and the rest of its round.
        expected: (K + 1, n, n), the weighted sums of each layer's block of N, and last that of D.
    """

    def __init__(self, layers: Layers, sample: ScaledReadings, learning: Floats, counted: Floats) -> None:
        rounds, n = sample.values.shape
        self._layers, self._sample, self._learning, self._counted = layers, sample, learning, counted
        self.states, self.u, self.precisions, self.surprises = np.zeros((4, rounds, n))
        self.r, self.expected = np.zeros((rounds, len(layers.decays) * n)), np.zeros_like(layers.covariances)
        self._spread, self._overlap = np.zeros((2, n, n))

    def run(self) -> Self:
        """Filter forwards and smooth backwards, over all the lanes."""
        (rounds, n), seen = self.u.shape, self._sample.seen
        gaps = _FINAL_MARGIN if self._counted.any() else _LEARNING_MARGIN
        for rows, inside, own in _cut(rounds, int(gaps / seen.mean()), self.r.shape[1]):
            # A lane with fewer readings than the others is padded with dummy sensors, numbered from n on.
            sensors = np.sort(np.arange(n) + n * ~(seen[rows] & inside[..., None]), axis=-1)
            self._backward(rows, own, sensors, self._forward(rows, own, sensors))
        return self

    def residuals(self) -> Floats:
        """Return each reading less its prediction from all other readings, which is u_i / D_ii."""
        return ratio(self.u, self.precisions)

    def filled(self) -> Floats:
        """Return the readings, with the posterior mean where there is none."""
        means = self._layers.mean + self.states + self.u @ self._layers.covariances[-1]
        return np.where(self._sample.seen, self._sample.values, means)

    def found(self) -> Floats:
        """Return the squared scores, (K + 1, n, n). The likelihood's gradient is (found − expected) / 2:

        a layer:     Σ_t weight_t·(1 − decay²)·(r_t·r_tᵀ − N_t) / 2
        the noise:   Σ_t weight_t·(u_t·u_tᵀ − D_t) / 2
        """
        scores = np.array([*np.hsplit(self.r, len(self._layers.decays)), self.u])
        return np.asarray(scores.mT * self._score_weights()[:, None] @ scores)

    def completion(self) -> Completion:
        cells = self.filled(), self.residuals(), ratio(np.ones(1), self.precisions)
        return Completion(*cells, self._spread, self._overlap, self._forecast)

    def _score_weights(self) -> Floats:
        """Return each round's weight in the score of each covariance, (K + 1, rounds)."""
        kept: Floats = np.append(self._layers.decays, 0)[:, None] ** (2 * self._sample.steps)
        return self._learning * (1 - kept)

    def _forward(self, rows: Indices, own: Flags, sensors: Indices) -> list[_Filtered]:
        """Run the filter, and keep the forecast of the last round."""
        layers, sample, n, everyone = self._layers, self._sample, self.u.shape[1], self._layers.observation
        # A dummy sensor reads 0, has a noise of its own, and does not see the state.
        observations, noise = np.pad(everyone, ((0, n), (0, 0))), np.eye(2 * n)
        noise[:n, :n] = layers.covariances[-1]
        deviations = np.pad(sample.values[rows] - layers.mean, ((0, 0), (0, 0), (0, n)))
        readings = np.take_along_axis(deviations, sensors, axis=-1)[..., None]
        transitions, wanted = self._transitions(rows), np.count_nonzero(self._counted[rows] * own, axis=1)
        last = {int(t): int(lane) for t, lane in np.argwhere(own & (rows == len(self.u) - 1))}

        start = np.tile(layers.stationary, (rows.shape[1], 1, 1))
        state, steps = StateEstimate(np.zeros((*start.shape[:2], 1)), start), []
        for t, m in enumerate((sensors < n).sum(axis=-1).max(axis=-1).tolist()):
            state = predict(state, transitions[t], layers.stationary)
            if t in last:
                ahead = everyone @ state.covariance[last[t]] @ everyone.T + layers.covariances[-1]
                self._forecast = layers.mean + everyone @ state.mean[last[t], :, 0], ahead
            cross, heard = everyone @ state.covariance if wanted[t] else everyone[:0], sensors[t, :, :m]
            observation, errors = observations[heard], noise.take(2 * n * heard[..., None] + heard[:, None])
            state, innovation = update(state, observation, errors, readings[t, :, :m])
            steps.append((observation, innovation, cross))
        return steps

    def _backward(self, rows: Indices, own: Flags, sensors: Indices, steps: list[_Filtered]) -> None:
        """Run the smoother from the last step to the first, and keep the results of the rounds owned.

        With G = F⁻¹·Z·P, and with r and N carried back from the next round:

            u = F⁻¹·v − G·r,    D = F⁻¹ + G·N·Gᵀ
            r ← r + Zᵀ·u,       N ← N + Zᵀ·D·Z − Zᵀ·G·N − N·Gᵀ·Z
        """
        layers, (_, lanes, n), depth = self._layers, sensors.shape, len(self._layers.decays)
        transitions, weights = self._transitions(rows), self._score_weights()[:, rows] * own
        every_r, found = np.zeros((len(rows), lanes, depth * n, 1)), np.ones((4, *sensors.shape))
        r, big_n = every_r[0].copy(), np.zeros((lanes, depth * n, depth * n))
        for t, learns in reversed(list(enumerate(weights[-1].sum(axis=1)))):
            observation, (precision, gain, scaled), cross = step = steps.pop()
            u, gain_n = scaled - gain @ r, gain @ big_n
            d = precision + gain_n @ gain.mT
            own_d, own_precision = d.diagonal(0, 1, 2), precision.diagonal(0, 1, 2)
            found[:, t, :, : u.shape[1]] = u[..., 0], own_d, scaled[..., 0], own_precision
            if cross.size:
                self._add_spread(step, big_n, d, rows[t], self._counted[rows[t]] * own[t])
            d_z = d @ observation
            half = observation.mT @ (d_z / 2 - gain_n)
            big_n += half
            big_n += half.mT
            every_r[t] = r + observation.mT @ u
            if learns:
                sums = (weights[:-1, t] @ big_n.reshape(lanes, -1)).reshape(depth, depth, n, depth, n)
                self.expected[:-1] += np.einsum("kkikj->kij", sums)
                picks = (observation[..., :n] * weights[-1, t, :, None, None]).reshape(-1, n)
                self.expected[-1] += picks.T @ d_z.reshape(-1, depth * n)[:, :n]
            r = transitions[t] * every_r[t]
            big_n *= transitions[t] * transitions[t].mT

        found[2] /= np.sqrt(found[3])
        for target, source in zip((self.u, self.precisions, self.surprises), found, strict=False):
            padded = np.zeros((np.count_nonzero(own), 2 * n))
            np.put_along_axis(padded, sensors[own], source[own], axis=1)
            target[rows[own]] = padded[:, :n]
        # The smoothed state follows from r: α̂_t = T·α̂_{t−1} + (S − T·S·T)·r_t.
        states = every_r[..., 0] @ layers.stationary
        decays = layers.transition(self._sample.steps[rows])[..., 0]
        states[1:] *= 1 - decays[1:] ** 2
        for t in range(1, len(rows)):
            states[t] += decays[t] * states[t - 1]
        self.r[rows[own]], self.states[rows[own]] = every_r[own, :, 0], states[own] @ layers.observation.T

    def _transitions(self, rows: Indices) -> list[Floats]:
        """Return T for each step. Where no lane has a gap they share one, which is quicker to apply."""
        steps, usual = self._sample.steps[rows], self._layers.transition(1)
        return [usual if max(each) == 1 else self._layers.transition(each) for each in steps.tolist()]

    def _add_spread(self, step: _Filtered, big_n: Floats, d: Floats, rows: Indices, weights: Floats) -> None:
        """Add one step's terms to the spread and the overlap, which `Completion` defines.

        The posterior covariance is the forecast's, less what this round's readings explain, less what the
        later readings explain.
        """
        layers, (observation, (precision, gain, _), cross) = self._layers, step
        picks = observation[..., : len(layers.mean)]
        prior = cross @ layers.observation.T + layers.covariances[-1]
        with_readings = prior @ picks.mT
        with_future = cross - with_readings @ gain
        from_now, from_future = with_readings @ precision, with_future @ big_n
        posterior = prior - from_now @ with_readings.mT - from_future @ with_future.mT
        self._spread += np.tensordot(weights, posterior, 1)
        pull = picks * self._sample.excess[rows, None] / d.diagonal(0, 1, 2)[..., None]
        half = np.tensordot(weights, (from_now - from_future @ gain.mT + pull.mT @ d / 2) @ pull, 1)
        self._overlap += half + half.T


def _cut(rounds: int, margin: int, size: int) -> Iterator[_Lanes]:
    """Cut the rounds into lanes that are at least four margins long, for a state of the given size."""
    together = max(_LANE_CELLS // size**2, 1)
    count = max(min(rounds // (4 * margin), max(together, rounds // _LONGEST_LANE)), 1)
    length, margin = -(-rounds // count), margin * (count > 1)
    offsets = np.arange(-margin, length + margin)[:, None]
    for starts in np.array_split(length * np.arange(count), -(-count // together)):
        rows = offsets + starts
        inside = (rows >= 0) & (rows < rounds)
        yield rows.clip(0, rounds - 1), inside, inside & (offsets >= 0) & (offsets < length)
