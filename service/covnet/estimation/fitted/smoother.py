"""The Kalman smoother for one group of sensors: what all the readings say about every round.

The backward pass is Durbin and Koopman's disturbance smoother, and r, N, u and D are their letters. It
inverts nothing larger than one round's readings, and it also gives the gradient of the likelihood.
"""

from collections.abc import Container, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .kalman import Innovation, Layers, StateEstimate, inverse, predict, update
from .sample import Completion, Indices, ScaledReadings, pair_weights, ratio

_Filtered = tuple[Indices, Innovation, StateEstimate | None]


class _Round(NamedTuple):
    """One round of the backward pass, in which m sensors were heard."""

    t: int
    heard: Indices
    innovation: Innovation
    predicted: StateEstimate | None  # the state before the update, if it was asked for
    u: Floats  # (m,), the readings multiplied by the inverse of the covariance of all readings
    d: Floats  # D, (m, m), this round's block of that inverse
    later: Floats  # N, from the later rounds alone
    big_n: Floats  # N, with this round


class Gradient(NamedTuple):
    """The gradient of the log-likelihood with respect to each covariance is (found − expected) / 2.

    Attributes:
        found, expected: (K + 1, n, n). For a layer they sum (1 − decay²)·r·rᵀ and (1 − decay²)·N over the
            rounds, and for the noise u·uᵀ and D.
        filled, residuals, surprises: as in `Completion`; a residual leaves out only its own reading.
    """

    found: Floats
    expected: Floats
    filled: Floats
    residuals: Floats
    surprises: Floats


def gradient(layers: Layers, sample: ScaledReadings, weights: Floats) -> Gradient:
    """Return the gradient, in which each round has a weight."""
    n, size = layers.observation.shape
    shares = weights * (1 - np.append(layers.decays, 0)[:, None] ** (2 * sample.steps))
    expected, rounds = np.zeros_like(layers.covariances), []
    of_noise, cells = expected[-1].ravel(), np.arange(n * n).reshape(n, n)
    blocks = [
        (total, slice(start, start + n)) for total, start in zip(expected, range(0, size, n), strict=False)
    ]
    for each, share in zip(
        _backward(layers, sample, _forward(layers, sample)), shares.T[::-1].tolist(), strict=True
    ):
        if share[-1]:
            for (total, block), weight in zip(blocks, share, strict=False):
                total += weight * each.big_n[block, block]
            of_noise[cells.take(each.heard, 0).take(each.heard, 1)] += share[-1] * each.d
        rounds.append(
            (each.u, each.d.diagonal(), each.innovation.scaled, each.innovation.precision.diagonal())
        )
    u, d, scaled, precision = _as_cells(sample, rounds)
    r, filled = _means(layers, sample, u)
    scores = np.concatenate([r, u[None]])
    found = scores.mT * shares[:, None] @ scores
    return Gradient(found, expected, filled, ratio(u, d), ratio(scaled, np.sqrt(precision)))


def complete(layers: Layers, sample: ScaledReadings, counted: Floats) -> tuple[Completion, Floats]:
    """Fill in the sample. `counted` is each round's weight in the sums.

    Also return the posterior variances, (rounds, n), in the rounds that count.
    """
    n, shared, rounds = len(layers.mean), sample.together.sum(axis=1).tolist(), []
    (spread, expected), uncertainty = np.zeros((2, n, n)), np.zeros(sample.values.shape)
    filtered = _forward(layers, sample, {*np.flatnonzero(counted).tolist(), len(counted) - 1})
    (mean, last), everyone = filtered[-1][2] or layers.prior(), layers.observation
    forecast = layers.mean + everyone @ mean, everyone @ last @ everyone.T + layers.covariances[-1]
    for each in _backward(layers, sample, filtered):
        # The residuals are L·u. L inverts the diagonal of D, or all of D to leave out the whole round.
        leave = inverse(each.d) if shared[each.t] else None
        variances = 1 / each.d.diagonal() if leave is None else leave.diagonal()
        residuals = variances * each.u if leave is None else leave.dot(each.u)
        precision, _, scaled, errors = each.innovation
        rounds.append((each.u, residuals, variances, scaled, precision.diagonal(), errors))
        if weight := counted[each.t]:
            posterior, half = _posterior(layers, sample, each, np.diag(variances) if leave is None else leave)
            spread += weight * posterior
            expected[each.heard] += weight * half
            uncertainty[each.t] = posterior.diagonal()
    u, residuals, variances, scaled, precision, errors = _as_cells(sample, rounds)
    cells = _means(layers, sample, u)[1], residuals, variances
    innovations = np.where(sample.together.any(axis=1, keepdims=True), errors, ratio(scaled, precision))
    filtering = forecast, ratio(scaled, np.sqrt(precision)), innovations
    return Completion(*cells, spread, expected + expected.T, *filtering), uncertainty


def _forward(layers: Layers, sample: ScaledReadings, wanted: Container[int] = ()) -> list[_Filtered]:
    """Run the filter. For each round, return who was heard, the innovation and, if wanted, the prediction."""
    times, sensors = np.nonzero(sample.seen)
    ends = np.searchsorted(times, np.arange(len(sample.steps) + 1)).tolist()
    readings, noise = (sample.values - layers.mean)[sample.seen], layers.covariances[-1]
    state, transition, filtered = layers.prior(), lru_cache(layers.transition), []
    nothing = Innovation(np.zeros((0, 0)), layers.observation[:0], np.zeros(0), np.zeros(0))
    for t, step in enumerate(sample.steps.tolist()):
        state = predicted = predict(state, transition(step))
        heard, innovation = sensors[ends[t] : ends[t + 1]], nothing
        if len(heard):
            observation, errors = layers.observation.take(heard, 0), noise.take(heard, 0).take(heard, 1)
            state, innovation = update(state, observation, errors, readings[ends[t] : ends[t + 1]])
        filtered.append((heard, innovation, predicted if t in wanted else None))
    return filtered


def _backward(layers: Layers, sample: ScaledReadings, filtered: list[_Filtered]) -> Iterator[_Round]:
    """Run the smoother from the last round to the first.

    With G = F⁻¹·Z·P, and with r and N carried back from the next round by T:

        u = F⁻¹·v − G·r,    D = F⁻¹ + G·N·Gᵀ
        r ← r + Zᵀ·u,       N ← N + Zᵀ·D·Z − Zᵀ·G·N − N·Gᵀ·Z
    """
    r, later = np.zeros(len(layers.stationary)), np.zeros_like(layers.stationary)
    transition, steps = lru_cache(layers.transition), sample.steps.tolist()
    for t in reversed(range(len(steps))):
        heard, innovation, predicted = filtered.pop()
        big_n, u, d = later, innovation.scaled, innovation.precision
        if len(heard):
            observation, gain = layers.observation.take(heard, 0), innovation.gain
            gain_n = gain.dot(later)
            u, d = u - gain.dot(r), d + gain_n.dot(gain.T)
            half = observation.T.dot((d / 2).dot(observation) - gain_n)
            big_n, r = half + half.T, r + u.dot(observation)
            big_n += later
        yield _Round(t, heard, innovation, predicted, u, d, later, big_n)
        decay, retained, _ = transition(steps[t])
        r, later = decay * r, retained * big_n


def _as_cells(sample: ScaledReadings, rounds: Sequence[tuple[Floats, ...]]) -> Floats:
    """Lay out the backward pass's figures for each reading as (figures, rounds, n), with 0 elsewhere."""
    cells = np.zeros((len(rounds[0]), *sample.values.shape))
    cells[:, sample.seen] = [np.concatenate(figures[::-1]) for figures in zip(*rounds, strict=True)]
    return cells


def _means(layers: Layers, sample: ScaledReadings, u: Floats) -> tuple[Floats, Floats]:
    """Return each layer's r, (K, rounds, n), and the readings with the posterior mean where there is none.

    That mean is Σ_s Cov(round t, round s)·u_s. For a layer, r sums the terms from t on, and `past` the rest.
    """
    decays = layers.decays[:, None] ** sample.steps[1:, None, None]
    sums = np.repeat(np.stack([u[::-1], u], axis=1)[:, :, None], len(layers.decays), axis=2)
    for decay, done, following in zip(np.stack([decays[::-1], decays], axis=1), sums, sums[1:], strict=False):
        following += decay * done
    r, past = sums[::-1, 0], sums[:, 1]
    both = (r + past - u[:, None]).swapaxes(0, 1)
    means = layers.mean + (both @ layers.covariances[:-1]).sum(axis=0) + u @ layers.covariances[-1]
    return r.swapaxes(0, 1), np.where(sample.seen, sample.values, means)


def _posterior(layers: Layers, sample: ScaledReadings, each: _Round, leave: Floats) -> tuple[Floats, Floats]:
    """Return a round's posterior covariance, and the heard sensors' rows of half its expected correction.

    The posterior covariance is the forecast's, less what this round's readings explain, less what the
    later readings explain. The residuals e = L·u have the covariance L·D·L.
    """
    assert each.predicted
    (precision, gain, *_), heard = each.innovation, each.heard
    cross = layers.observation.dot(each.predicted.covariance)
    prior = cross.dot(layers.observation.T) + layers.covariances[-1]
    with_readings = prior.take(heard, 1)
    with_future = cross - with_readings.dot(gain)
    from_now, from_future = with_readings.dot(precision), with_future.dot(each.later)
    posterior = prior - from_now.dot(with_readings.T) - from_future.dot(with_future.T)
    excess = sample.excess[each.t].take(heard)
    half = (excess[:, None] * leave).dot((from_now - from_future.dot(gain.T)).T)
    pairs = pair_weights(excess, sample.together[each.t].take(heard))
    half[:, heard] += pairs * leave.dot(each.d).dot(leave) / 2
    return posterior, half
