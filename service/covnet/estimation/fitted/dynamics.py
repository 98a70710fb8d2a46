"""The model of space and time, and how it is learnt. `kalman` describes it for one group of sensors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .kalman import Layers
from .memory import SensorMemory
from .sample import LEAST_VARIANCE, Candidate, Completion, Indices, ScaledReadings, ratio, thinned
from .smoother import complete, gradient

_GROUP = 64  # The most sensors that are smoothed together. A round costs the cube of it.
_TWO_LAYERS = 48  # Up to so many sensors in all, a slow and a fast layer are affordable.
_LAYER_RATIO = 4.0  # The two layers are so many times slower and faster than the sensors' common decay.
_WORK = 2500  # Rounds × groups over the steps that follow the first guess, which is close already,
_MOST_STEPS = 4  # so that more steps than these gain nothing.
_TWO_LAYER_STEPS = 3  # The first guess gives two layers equal shares, so they need at least so many steps.
_SPREAD_WORK = 4e4  # The states' cubed sizes. Beyond it, the spread is taken from only a share of the rounds,
_LEAST_SHARE = 0.1  # but from no smaller a share than this, at which it is a minor cost.
_PRIOR_READINGS = 8.0  # A sensor with fewer readings than this moves its parameters less than halfway.
# A standard deviation grows at most so many times in one step. The direction of a step is only roughly right,
# so a larger one, which a faulty sensor may call for, would inflate its neighbours too.
_MOST_STRETCH = 4.0
_FIRST_CORRELATION = 0.8  # The first guess shrinks the correlations, which keeps it positive definite.
_CHANCE = 2.0  # Chance moves the log of an eigenvalue by about so many times √(sensors / readings).


@dataclass(frozen=True)
class Dynamics:
    """Groups of related sensors, each with parameters of its own."""

    groups: list[Indices]
    layers: list[Layers]

    @property
    def memory(self) -> float:
        """The sum of the slowest layer's autocorrelations over all lags, in rounds."""
        decay = max(float(np.abs(layers.decays).max()) for layers in self.layers)
        return (1 + decay) / (1 - decay)

    @property
    def step_variances(self) -> Floats:
        """(n,), the variance of each sensor's reading if the state in the round before were known."""
        variances = np.zeros(sum(map(len, self.groups)))
        for sensors, layers in zip(self.groups, self.layers, strict=True):
            variances[sensors] = np.append(1 - layers.decays**2, 1) @ layers.covariances.diagonal(0, 1, 2)
        return variances

    def renewal(self, gap: float) -> float:
        """Return the share of the field that is new after so many rounds."""
        decays = [
            np.abs(layers.decays).min() ** (1 / _LAYER_RATIO if len(layers.decays) > 1 else 1)
            for layers in self.layers
        ]
        return float(1 - np.mean(decays) ** gap)

    def carried_over(self, sample: ScaledReadings, change: Floats) -> "Dynamics":
        """Return a warm start for a later window, whose units are those of this model over `change`.

        The decays are chosen anew, and each layer keeps the covariance of its steps between readings. A
        sensor whose spread has jumped may be faulty, and has to earn its correlations again.
        """
        memory, gap, carried = SensorMemory.of(sample), _typical_gap(sample), []
        for sensors, layers in zip(self.groups, self.layers, strict=True):
            decays = _spread_out(memory.shared_by(sensors)[0], len(layers.decays))
            factors = np.append((1 - layers.decays ** (2 * gap)) / (1 - decays ** (2 * gap)), 1)
            typical = np.median(change[sensors])
            steady = np.abs(np.log(change[sensors] / typical)) < np.log(_MOST_STRETCH)
            units = np.where(steady, change[sensors], typical)
            linked = np.outer(steady, steady) | np.eye(len(sensors), dtype=bool)
            covariances = layers.covariances * factors[:, None, None] * np.outer(units, units) * linked
            carried.append(Layers(np.zeros(len(sensors)), decays, covariances))
        return Dynamics(self.groups, carried)

    def judged(self, sample: ScaledReadings) -> Candidate["Dynamics"]:
        """One pass both judges the model and, once that is done, lets it learn from the held-out rounds."""
        model, residuals, surprises = self.step(sample, sample.fade)
        return Candidate(model, sample.loss(residuals[sample.held_out]), surprises[sample.held_out])

    def step(
        self, sample: ScaledReadings, weights: Floats, share: float = 1.0
    ) -> tuple["Dynamics", Floats, Floats]:
        """Return better parameters, and the residuals and surprises under the present ones.

        `share` is how much of all the evidence these rounds are. The rest is taken to agree with the present
        parameters, so its found scores equal its expected ones. This is online EM (Cappé, 2011).
        """
        improved = []
        residuals, surprises = np.zeros((2, *sample.values.shape))
        for sensors, layers in zip(self.groups, self.layers, strict=True):
            part = sample.of_sensors(sensors)
            found, expected, filled, residuals[:, sensors], surprises[:, sensors] = gradient(
                layers, part, weights
            )
            readings, covariances = weights @ part.seen / share, []
            for each in zip(layers.covariances, expected + share * (found - expected), expected, strict=True):
                rescaled = _rescaled(*each, readings)
                covariances.append(rescaled + share * (_denoised(rescaled, readings.mean()) - rescaled))
            mean = layers.mean + share * (weights @ filled / weights.sum() - layers.mean)
            improved.append(Layers(mean, layers.decays, np.array(covariances)))
        return Dynamics(self.groups, improved), residuals, surprises

    def complete(self, sample: ScaledReadings, counted: Floats) -> Completion:
        """Fill in the sample. `counted` is each round's weight in the sums."""
        rounds, n = sample.values.shape
        filled, residuals, variances, surprises, innovations = np.zeros((5, rounds, n))
        mean, (spread, expected, covariance) = np.zeros(n), np.zeros((3, n, n))
        labels = np.zeros(n, dtype=np.intp)
        share = max(_SPREAD_WORK / sum(len(layers.stationary) ** 3 for layers in self.layers), _LEAST_SHARE)
        for sensors, layers in zip(self.groups, self.layers, strict=True):
            labels[sensors], block, own = sensors[0], np.ix_(sensors, sensors), sample.of_sensors(sensors)
            part = complete(layers, own, thinned(own, counted, share))[0]
            filled[:, sensors], residuals[:, sensors] = part.filled, part.residuals
            variances[:, sensors], surprises[:, sensors] = part.variances, part.surprises
            innovations[:, sensors] = part.innovations
            spread[block], expected[block], (mean[sensors], covariance[block]) = (
                part.spread,
                part.expected,
                part.forecast,
            )
        return Completion(
            filled, residuals, variances, spread, expected, (mean, covariance), surprises, innovations, labels
        )

    def posterior(self, sample: ScaledReadings) -> tuple[Floats, Floats]:
        """Return every cell's mean and variance given the readings."""
        (means, variances), ones = np.zeros((2, *sample.values.shape)), np.ones(len(sample.values))
        for sensors, layers in zip(self.groups, self.layers, strict=True):
            done, variances[:, sensors] = complete(layers, sample.of_sensors(sensors), ones)
            means[:, sensors] = done.filled
        return means, variances


def learn_dynamics(sample: ScaledReadings) -> Candidate[Dynamics] | None:
    """Return the model, with its loss and z-scores on the held-out readings.

    Return None if no round says anything about the next.
    """
    memory = SensorMemory.of(sample)
    if not memory.evident:
        return None
    n = sample.values.shape[1]
    gap = _typical_gap(sample)
    changes = _changes(sample, gap)
    groups = _split(changes, np.arange(n), -(-n // _GROUP))
    depth = 2 if n <= _TWO_LAYERS else 1
    model = Dynamics(groups, [_first_guess(memory, changes, group, gap, depth) for group in groups])
    least = _TWO_LAYER_STEPS if depth == 2 else 1
    for _ in range(np.clip(_WORK // (len(sample.values) * len(groups)), least, _MOST_STEPS)):
        model = model.step(sample, sample.training)[0]
    return model.judged(sample)


def _typical_gap(sample: ScaledReadings) -> int:
    """Return the rounds from one of a sensor's readings to the next, but at most an eighth of them all."""
    return min(round(sample.seen.size / max(int(sample.seen.sum()), 1)), len(sample.values) // 8)


def _spread_out(decay: float, depth: int) -> Floats:
    """Return the decays of so many layers, around the one that suits the sensors best."""
    powers = np.array([1 / _LAYER_RATIO, _LAYER_RATIO] if depth == 2 else [1.0])
    return np.asarray(np.sign(decay) * abs(decay) ** powers)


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
    decays = _spread_out(decay, depth)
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
    stretch = (
        inverse_root @ _of_eigenvalues(ratios, lambda each: np.sqrt(each.clip(max=_MOST_STRETCH**2))) @ root.T
    )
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
