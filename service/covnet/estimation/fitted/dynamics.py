"""The model of space and time, and how it is learnt. `kalman` describes it for one group of sensors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .kalman import Layers
from .memory import SensorMemory
from .sample import LEAST_VARIANCE, Candidate, Completion, Indices, ScaledReadings, ratio, thinned
from .smoother import Smoothing

_GROUP = 64  # The most sensors that are smoothed together. A round costs the cube of it.
_TWO_LAYERS = 48  # Up to so many sensors in all, a slow and a fast layer are affordable.
_LAYER_RATIO = 4.0  # The two layers are so many times slower and faster than the sensors' common decay.
_WORK = 4e7  # Rounds × the states' squared sizes, over one stage of learning: about two CPU seconds.
_SPREAD_WORK = 1e8  # Rounds × a state's cubed size. Beyond it, the spread is taken from a sample of rounds.
_PRIOR_READINGS = 8.0  # A sensor with fewer readings than this moves its parameters less than halfway.
_FIRST_CORRELATION = 0.8  # The first guess shrinks the correlations, which keeps it positive definite.
_CHANCE = 1.5  # Chance moves the log of an eigenvalue by about so many times √(sensors / readings).


@dataclass(frozen=True)
class Dynamics:
    """Groups of related sensors, each with parameters of its own."""

    groups: list[Indices]
    layers: list[Layers]

    def refined(self, sample: ScaledReadings) -> "Dynamics":
        return self.improved(sample, sample.fade, self.affordable_steps(sample) // 2)

    def affordable_steps(self, sample: ScaledReadings) -> int:
        work = len(sample.values) * sum((len(one.decays) * len(one.mean)) ** 2 for one in self.layers)
        return int(np.clip(_WORK / work, 1, 6))

    def improved(self, sample: ScaledReadings, weights: Floats, steps: int) -> "Dynamics":
        model = self
        for _ in range(steps):
            model = model.step(sample, weights)[0]
        return model

    def step(self, sample: ScaledReadings, weights: Floats) -> tuple["Dynamics", Floats, Floats]:
        """Return better parameters, and the residuals and surprises under the present ones."""
        improved = []
        residuals, surprises = np.zeros((2, *sample.values.shape))
        for sensors, layers in zip(self.groups, self.layers, strict=True):
            part = sample.of_sensors(sensors)
            smoothing = Smoothing(layers, part, weights, 0 * weights).run()
            residuals[:, sensors], surprises[:, sensors] = smoothing.residuals(), smoothing.surprises
            readings = weights @ part.seen
            scores = zip(layers.covariances, smoothing.found(), smoothing.expected, strict=True)
            covariances = [_denoised(_rescaled(*each, readings), readings.mean()) for each in scores]
            mean = weights @ smoothing.filled() / weights.sum()
            improved.append(Layers(mean, layers.decays, np.array(covariances)))
        return Dynamics(self.groups, improved), residuals, surprises

    def complete(self, sample: ScaledReadings, counted: Floats) -> Completion:
        rounds, n = sample.values.shape
        filled, residuals, variances = np.zeros((3, rounds, n))
        mean, (spread, overlap, covariance) = np.zeros(n), np.zeros((3, n, n))
        labels = np.zeros(n, dtype=np.intp)
        for sensors, layers in zip(self.groups, self.layers, strict=True):
            labels[sensors] = sensors[0]
            size, block = len(layers.decays) * len(sensors), np.ix_(sensors, sensors)
            weights = thinned(counted, max(int(_SPREAD_WORK / size**3 / len(self.groups)), 128))
            part = Smoothing(layers, sample.of_sensors(sensors), 0 * weights, weights).run().completion()
            filled[:, sensors], residuals[:, sensors] = part.filled, part.residuals
            variances[:, sensors], spread[block], overlap[block] = part.variances, part.spread, part.overlap
            mean[sensors], covariance[block] = part.forecast
        return Completion(filled, residuals, variances, spread, overlap, (mean, covariance), labels)


def learn_dynamics(sample: ScaledReadings) -> Candidate | None:
    """Return the model with its held-out record; None if no round says anything about the next."""
    memory = SensorMemory.of(sample)
    if not memory.evident:
        return None
    n = sample.values.shape[1]
    gap = min(round(1 / sample.seen.mean()), len(sample.values) // 8)
    changes = _changes(sample, gap)
    groups = _split(changes, np.arange(n), -(-n // _GROUP))
    depth = 2 if n <= _TWO_LAYERS else 1
    model = Dynamics(groups, [_first_guess(memory, changes, group, gap, depth) for group in groups])
    model = model.improved(sample, sample.training, model.affordable_steps(sample))
    # One pass both judges the model and, once that is done, lets it learn from the held-out rounds.
    model, residuals, surprises = model.step(sample, sample.fade)
    return Candidate(model, sample.loss(residuals[sample.held_out]), surprises[sample.held_out])


def _changes(sample: ScaledReadings, gap: int) -> Floats:
    """Return each sensor's interpolated changes over `gap` rounds, as a column of unit length."""
    rounds = np.arange(len(sample.values))
    series = zip(sample.values.T, sample.seen.T, strict=True)
    lines = np.column_stack([np.interp(rounds, rounds[seen], y[seen]) for y, seen in series])
    weights = np.minimum(sample.training[gap:], sample.training[:-gap])
    changes = (lines[gap:] - lines[:-gap]) * np.sqrt(weights)[:, None]
    return ratio(changes, np.linalg.norm(changes, axis=0))


def _split(changes: Floats, sensors: Indices, count: int) -> list[Indices]:
    """Cut the sensors into equal groups by spectral bisection, keeping those that move together."""
    if count == 1:
        return [np.sort(sensors)]
    affinity = (changes[:, sensors].T @ changes[:, sensors]) ** 4
    np.fill_diagonal(affinity, 0)
    degrees = affinity.sum(axis=1)
    scale = (degrees + degrees.mean() / 10 + LEAST_VARIANCE) ** -0.5
    order = sensors[np.argsort(np.linalg.eigh(affinity * np.outer(scale, scale))[1][:, -2] * scale)]
    cut = len(sensors) * (count // 2) // count
    return _split(changes, order[:cut], count // 2) + _split(changes, order[cut:], count - count // 2)


def _first_guess(memory: SensorMemory, changes: Floats, sensors: Indices, gap: int, depth: int) -> Layers:
    """Take the variances from the sensors alone, and the correlations from their changes."""
    decay, signal, noise = memory.shared_by(sensors)
    correlation = _FIRST_CORRELATION * changes[:, sensors].T @ changes[:, sensors]
    np.fill_diagonal(correlation, 1)
    powers = np.array([1 / _LAYER_RATIO, _LAYER_RATIO] if depth == 2 else [1.0])
    decays = np.sign(decay) * abs(decay) ** powers
    # The steps multiply, so a variance that started at 0 would stay there.
    drive = signal * (1 - decay ** (2 * gap))
    drive, noise = np.maximum(drive, noise / 5), np.maximum(noise, drive / 20)
    deviations = np.sqrt([*(drive / depth / (1 - decays[:, None] ** (2 * gap))), noise])
    return Layers(np.zeros(len(sensors)), decays, correlation * deviations[:, None] * deviations[..., None])


def _rescaled(covariance: Floats, found: Floats, expected: Floats, readings: Floats) -> Floats:
    """Stretch a covariance in each direction by the ratio of the scores found to those expected.

    This is MacKay's update for a variance, in matrix form. It has EM's fixed points, but EM moves a
    covariance only by the share of it that the readings reveal, and needs tens of passes.

    The result is A·covariance·Aᵀ, where A solves Aᵀ·expected·A = found.
    """
    own = np.where(expected.diagonal() > 0, expected.diagonal(), 1)
    unit = np.sqrt(np.outer(own, own))
    damping = np.diag(_PRIOR_READINGS / np.maximum(readings, 1))
    values, vectors = np.linalg.eigh(expected / unit + damping)
    root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
    ratios = inverse_root.T @ (found / unit + damping) @ inverse_root
    stretch = inverse_root @ _of_eigenvalues(ratios, np.sqrt) @ root.T
    rescaled: Floats = stretch @ (covariance * unit) @ stretch.T / unit
    return (rescaled + rescaled.T) / 2 + LEAST_VARIANCE * np.diag(1 + rescaled.diagonal())


def _denoised(covariance: Floats, readings: float) -> Floats:
    """Shrink the correlations that so few readings could show by chance. The variances stay."""
    n = len(covariance)
    own = np.linalg.inv(covariance).diagonal() ** -0.5
    unit = np.outer(own, own)

    def flatten(values: Floats) -> Floats:
        logs = np.log(values / np.median(values))
        flattened: Floats = np.median(values) * np.exp(logs**3 / (logs**2 + _CHANCE**2 * n / (readings + 1)))
        return flattened

    result = _of_eigenvalues(covariance / unit, flatten) * unit
    scale = np.sqrt(covariance.diagonal() / result.diagonal())
    denoised: Floats = result * np.outer(scale, scale)
    return denoised


def _of_eigenvalues(matrix: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    result: Floats = vectors * function(np.maximum(values, LEAST_VARIANCE**2 * values[-1])) @ vectors.T
    return result
