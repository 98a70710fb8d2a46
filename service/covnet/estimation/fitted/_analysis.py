"""From a window of readings to a model, and from the model to sums and the field."""

import numpy as np

from ..arrays import Floats
from . import _field
from ._dynamics import learn_dynamics
from ._factors import Factors, learn_factors
from ._sample import Completion, Sample, ratio
from ._totals import Stretch
from ._window import Window

_LEAST_ROUNDS = 40
_LEAST_READINGS = 8  # of a sensor, on average
_EVIDENCE = 3.0  # nats by which time must beat space alone
_RECENT = 4  # a fault may have lasted for the last 1/4 of the window
_UNLEARNING = 4  # steps of EM on the rounds before that


class Analysis:
    """Learns both models from a window, keeps the one that predicts held-out rounds better, and applies it.

    Args:
        window: with the oldest round first.
        fade: each round's weight in learning.
        counted: each round's weight in `stretch`.

    Attributes:
        rank: of the model of space.
        temporal: whether the model of space and time won.
        shortfall: None, or why the model is no more than each sensor's mean and variance.
    """

    def __init__(self, window: Window, fade: Floats, counted: Floats) -> None:
        self._window, self._counted = window, counted
        seen, weights = window.weights > 0, window.weights * fade[:, None]
        self._readings = seen.sum(axis=0)
        # A reading, not a mean: a constant sensor's deviations are then exactly 0.
        self._shift = window.values[seen.argmax(axis=0), np.arange(seen.shape[1])]
        deviations = window.values - self._shift
        self._offset = ratio((weights * deviations).sum(axis=0), weights.sum(axis=0))
        deviations = (deviations - self._offset) * seen
        scale = np.sqrt(ratio((weights * deviations**2).sum(axis=0), weights.sum(axis=0)))
        self._varying = np.flatnonzero(scale)
        self._scale = scale[self._varying]
        steps = np.diff(window.numbers, prepend=window.numbers[0] - 1).astype(np.float64)
        values = deviations[:, self._varying] / self._scale
        self._sample = sample = Sample(values, window.weights[:, self._varying], steps, fade)

        n = len(self._varying)
        enough = (
            len(values) >= _LEAST_ROUNDS and sample.training @ sample.seen.sum(axis=1) > _LEAST_READINGS * n
        )
        dynamics = learn_dynamics(sample) if enough else None
        if enough:
            self._factors, spatial = learn_factors(sample, dynamics.loss if dynamics else np.inf)
        else:
            self._factors = Factors.none(n)
            spatial = self._factors.judged(sample)
        self._chosen = dynamics if dynamics and dynamics.loss < spatial.loss - _EVIDENCE else spatial
        self._completion = self._chosen.model.refined(sample).complete(sample, counted)

        self.rank, self.temporal = self._factors.rank, self._chosen is dynamics
        self.shortfall: str | None = None
        if not enough and (n or len(values) < _LEAST_ROUNDS or not seen.any()):
            self.shortfall = (
                f"too few readings: a model needs {_LEAST_ROUNDS} rounds, and 10 readings a sensor"
            )
        elif not (self.rank or self.temporal):
            self.shortfall = (
                "no structure found: neither other sensors nor the past clearly predict a reading"
            )

    def stretch(self) -> Stretch:
        """Return the sums over the counted rounds."""
        done, counted = self._completion, self._counted
        centre = counted @ done.filled / counted.sum()
        filled = done.filled - centre
        scatter = filled.T * counted @ filled + self._spread(done)
        correction, noise = self._correction(done, filled, scatter)
        lost = self._lost_between_groups(scatter, correction)
        scatter, correction = scatter + lost, correction - lost

        mean = self._offset.copy()
        mean[self._varying] += centre * self._scale
        return Stretch(
            self._readings > 0,
            float(counted.sum()),
            self._shift + mean,
            self._in_own_units(scatter),
            self._in_own_units(correction),
            noise,
            structured=self.shortfall is None,
        )

    def field(self) -> tuple[Floats, Floats, Floats]:
        """Return the last round's values, their sd and the surprises; NaN where the window cannot tell."""
        sample, varying = self._sample, self._varying
        last, held_out = (sample.values[-1], sample.seen[-1]), sample.seen[sample.held_out]
        mean, covariance = self._completion.forecast
        covariance = covariance * _field.calibration(self._chosen.surprises[held_out]) ** 2
        filled, deviations = _field.fill(mean, covariance, *last)
        scores = _field.surprise(mean, covariance, *last)
        if self.rank:
            scores = _field.with_lasting_faults(scores, self._surprise_in_space())

        value, sd = np.where(self._readings, self._offset, np.nan), np.where(self._readings > 1, 0.0, np.nan)
        surprise, readings = np.zeros_like(value), self._readings[varying]
        # A mean and a variance taken from few readings are themselves uncertain.
        doubt = np.sqrt((readings + 1) / np.maximum(readings - 3, 0.1))
        value[varying] += filled * self._scale
        sd[varying], surprise[varying] = deviations * self._scale * doubt, scores / doubt
        seen = self._window.weights[-1] > 0
        value = np.where(seen, self._window.values[-1], self._shift + value)
        return value, np.where(seen, 0.0, sd), np.where(seen, surprise, np.nan)

    def _surprise_in_space(self) -> Floats:
        """Return the last round's z-scores against the other sensors alone."""
        sample, done, rounds = self._sample, self._completion, len(self._counted)
        cut = rounds - rounds // _RECENT
        if self.temporal:
            # In a drifting field the others can tell the time, and so predict a fault that was learnt.
            factors = self._factors.improved(sample, sample.fade * (np.arange(rounds) < cut), _UNLEARNING)
            moments, record = factors.moments, factors.surprises(sample)
        else:
            moments, record = done.forecast, ratio(done.residuals, np.sqrt(done.variances))
        scores = _field.surprise(*moments, sample.values[-1], sample.seen[-1])
        return _field.against_record(scores, record, sample.seen, cut)

    def _spread(self, done: Completion) -> Floats:
        """Return the posterior covariances, scaled for how the silent rounds differ from those learnt from.

        The plan favours a sensor while it is lively, so its readings are not a fair sample of its rounds.
        """

        def misfit(cells: Floats) -> Floats:
            return ratio(
                (cells * done.residuals**2).sum(axis=0) + prior,
                (cells * done.variances).sum(axis=0) + prior,
                1,
            )

        prior = _LEAST_READINGS * ratio(done.variances.sum(axis=0), self._sample.seen.sum(axis=0))
        scale = np.sqrt(
            misfit(self._sample.excess * self._counted[:, None]) / misfit(self._sample.fade[:, None])
        )
        spread: Floats = done.spread * np.outer(scale, scale)
        return spread

    def _correction(self, done: Completion, filled: Floats, scatter: Floats) -> tuple[Floats, float]:
        """Return what turns the scatter into the model-assisted unbiased estimate, and its noise."""
        counted, excess = self._counted, self._sample.excess
        unbiased = filled + excess * done.residuals
        own = excess * done.residuals * (2 * filled - done.residuals)
        drift = counted @ unbiased
        correction = unbiased.T * counted @ unbiased - done.overlap + done.spread - scatter
        silent = counted @ (excess * done.variances) - done.spread.diagonal()
        np.fill_diagonal(correction, counted @ (filled**2 + own) - silent - scatter.diagonal())
        correction -= np.outer(drift, drift) / counted.sum()

        squares = self._scale**2
        norms = (
            (unbiased**2 @ squares) ** 2
            - 2 * ((unbiased * filled) @ squares) ** 2
            + (filled**2 @ squares) ** 2
        )
        norms += (own**2 - (unbiased**2 - filled**2) ** 2) @ squares**2
        # The factors have soaked up the noise in their own directions.
        left = 1.0 if self.temporal or not self.rank else max((1 - self.rank / len(squares)) ** 2, 0.5)
        return correction, left * float(counted**2 @ np.maximum(norms, 0))

    def _lost_between_groups(self, scatter: Floats, correction: Floats) -> Floats:
        """Return the part of the correction that only scales the covariances between groups.

        What a group cannot tell of a pattern that all share is missing from those, and is in no spread.
        """
        groups, unit = self._completion.groups, self._scale**2
        between = scatter * (groups[:, None] != groups)
        lost: Floats = between * ratio(unit @ (between * correction) @ unit, unit @ between**2 @ unit)
        return lost

    def _in_own_units(self, matrix: Floats) -> Floats:
        full = np.zeros((len(self._shift), len(self._shift)))
        full[np.ix_(self._varying, self._varying)] = (
            (matrix + matrix.T) / 2 * np.outer(self._scale, self._scale)
        )
        return full
