"""The model of space alone: every round is mean + Λ·f + noise, with independent factors f and noises."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..arrays import Floats
from .sample import Candidate, Completion, Flags, Indices, ScaledReadings, pair_weights, ratio, thinned

_MAX_RANK = 64  # A step of EM costs the square of the rank.
_MAX_WORK = 2e10  # Rounds × sensors × rank², the cost of a step of EM. It limits a huge network's rank.
_REFINING_WORK = 2e9  # The same measure, over all the steps that refine the winner.
_SPREAD_WORK = 5e6  # Sensors² × rank. Beyond it, the spread is taken from only a share of the rounds.
_CHUNK = 256  # Rounds handled at once, which bounds the memory.
_LEAST_NOISE = 1e-6  # Two identical sensors would otherwise have no noise, and an infinite precision.
_PRIOR_READINGS = 2.0  # A sensor's noise leans to the typical one as if by so many readings.
_EVIDENCE = 6.0  # Nats by which factors must beat none. Several ranks are tried, so chance has several tries.
_TIE = 2.0  # Nats within which two ranks count as equally good, and the lower wins.
_WEAKEST = 0.05  # A new factor's least signal-to-noise ratio. EM could not move a factor that started at 0.


@dataclass(frozen=True)
class Factors:
    """The parameters: mean (n,), loadings Λ (n, rank) and the noises' variances (n,)."""

    mean: Floats
    loadings: Floats
    noise: Floats

    @classmethod
    def none(cls, n: int) -> "Factors":
        """Return the model in which no sensor says anything about another."""
        return cls(np.zeros(n), np.zeros((n, 0)), np.ones(n))

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def moments(self) -> tuple[Floats, Floats]:
        """A round's mean and covariance."""
        return self.mean, self.loadings @ self.loadings.T + np.diag(self.noise)

    def judged(self, sample: ScaledReadings) -> Candidate["Factors"]:
        _, residuals, variances = self._predict(sample.values[sample.held_out], sample.seen[sample.held_out])
        return Candidate(self, sample.loss(residuals), ratio(residuals, np.sqrt(variances)))

    def surprises(self, sample: ScaledReadings) -> Floats:
        """Return each reading's z-score against the rest of its round."""
        _, residuals, variances = self._predict(sample.values, sample.seen)
        return ratio(residuals, np.sqrt(variances))

    def refined(self, sample: ScaledReadings) -> "Factors":
        steps = np.clip(_REFINING_WORK / (sample.values.size * self.rank**2), 2, 8)
        return self.improved(sample, sample.fade, int(steps))

    def improved(self, sample: ScaledReadings, weights: Floats, steps: int) -> "Factors":
        model = self
        for _ in range(steps):
            model = model._step(sample, weights)
        return model

    def grown(self, sample: ScaledReadings, rank: int) -> "Factors":
        """Add the leading patterns of what the present factors leave unexplained."""
        n, count = len(self.mean), rank - self.rank
        weights = sample.training
        scores = self.surprises(sample) * np.sqrt(weights * weights.sum())[:, None]
        scores /= weights @ sample.seen + 1
        own = (scores**2).sum(axis=0)[:, None]
        # Subspace iteration finds the leading eigenvectors of the scores' correlations, diagonal aside.
        basis = np.random.default_rng(0).standard_normal((n, min(n, count + 10)))
        for _ in range(4):
            basis = np.linalg.qr(scores.T @ (scores @ basis) + (1 - own) * basis)[0]
        strengths, vectors = np.linalg.eigh(basis.T @ (scores.T @ (scores @ basis) - own * basis))
        new = basis @ vectors[:, -count:] * np.sqrt(np.maximum(strengths[-count:], _WEAKEST))
        return Factors(self.mean, np.hstack([self.loadings, new * np.sqrt(self.noise)[:, None]]), self.noise)

    def truncated(self, rank: int) -> "Factors":
        """Turn all but the strongest factors, which `_step` puts last, into noise."""
        weak, strong = np.hsplit(self.loadings, [self.rank - rank])
        return Factors(self.mean, strong, self.noise + (weak**2).sum(axis=1))

    def complete(self, sample: ScaledReadings, counted: Floats) -> Completion:
        """Fill in the sample. `counted` is each round's weight in the sums."""
        n, rank = self.loadings.shape
        means, residuals, variances = self._predict(sample.values, sample.seen)
        surprises, shared = ratio(residuals, np.sqrt(variances)), sample.together.sum(axis=1) > 0
        weights = thinned(sample, counted, _SPREAD_WORK / (n * n * rank + 1))
        spread, expected = np.zeros((n, n)), np.zeros((n, n))
        for rows in _chunks(np.flatnonzero(weights), max(_CHUNK * 2**12 // (n * rank + 1), 1)):
            _, covariances = self._posterior(sample.values[rows], sample.seen[rows])
            roots = np.linalg.cholesky(covariances * weights[rows, None, None]).mT @ self.loadings.T
            silent = ~sample.seen[rows]
            pull = sample.excess[rows] * variances[rows] / self.noise * ~shared[rows, None]
            for total, side in ((spread, silent), (expected, silent - pull)):
                stacked = (roots * side[:, None]).reshape(len(rows) * rank, n)
                total += stacked.T @ stacked
        expected = spread - expected
        spread += np.diag(self.noise * (counted @ ~sample.seen))

        # The other rounds say nothing here, so a round that is left out whole is predicted by the mean.
        mean, covariance = self.moments
        residuals[shared] = (sample.values - mean)[shared] * sample.seen[shared]
        variances[shared] = covariance.diagonal() * sample.seen[shared]
        excess = (counted * shared) @ sample.excess
        pairs = excess[:, None] + excess
        for t in np.flatnonzero(counted * shared):
            heard = np.flatnonzero(sample.seen[t])
            pairs[np.ix_(heard, heard)] += counted[t] * pair_weights(
                sample.excess[t, heard], sample.together[t, heard]
            )
        filled = np.where(sample.seen, sample.values, means)
        return Completion(
            filled, residuals, variances, spread, expected + pairs * covariance, (mean, covariance), surprises
        )

    def posterior(self, sample: ScaledReadings) -> tuple[Floats, Floats]:
        """Return the mean and variance, given the readings, of every cell that has none."""
        means, leverage = self._signal(sample.values, sample.seen)
        return means, leverage + self.noise

    @cached_property
    def _outer(self) -> Floats:
        """The lower triangle of each sensor's λ·λᵀ, where λ is its row of the loadings."""
        left, right, _ = _packing(self.rank)
        return self.loadings.take(left, axis=1) * self.loadings.take(right, axis=1)

    def _posterior(self, values: Floats, seen: Flags) -> tuple[Floats, Floats]:
        """Return the factors' means (rounds, rank) and covariances (rounds, rank, rank).

        Over the sensors that reported, with Ψ the noises' diagonal covariance:

            covariance = (I + Λᵀ·Ψ⁻¹·Λ)⁻¹,    mean = covariance·Λᵀ·Ψ⁻¹·(y − the sensors' means)
        """
        precisions = seen / self.noise
        information = (precisions @ self._outer).take(_packing(self.rank)[2], axis=1)
        information += np.eye(self.rank)
        covariances = np.linalg.inv(information).astype(np.float64, copy=False)
        evidence = ((values - self.mean) * precisions) @ self.loadings
        return (covariances @ evidence[..., None])[..., 0], covariances

    def _signal(self, values: Floats, seen: Flags) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of mean + Λ·f, in every cell."""
        left, right, _ = _packing(self.rank)
        means, leverage = np.empty_like(values), np.empty_like(values)
        for rows in _chunks(np.arange(len(values)), _CHUNK):
            factors, covariances = self._posterior(values[rows], seen[rows])
            means[rows] = self.mean + factors @ self.loadings.T
            leverage[rows] = (covariances[:, left, right] * (2 - (left == right))) @ self._outer.T
        return means, leverage

    def _predict(self, values: Floats, seen: Flags) -> tuple[Floats, Floats, Floats]:
        """Return the posterior means, and the readings' leave-one-out residuals and their variances."""
        means, leverage = self._signal(values, seen)
        inflation = seen / np.maximum(1 - leverage / self.noise, _LEAST_NOISE)
        return means, (values - means) * inflation, self.noise * inflation

    def _step(self, sample: ScaledReadings, weights: Floats) -> "Factors":
        """Take a step of EM, in which each sensor is regressed on the factors in the rounds it reported."""
        n, rank = self.loadings.shape
        left, right, square = _packing(rank + 1)
        # Without 1/p, a time in which the plan favoured a sensor would count for too much.
        unit = ratio(weights @ sample.weights, weights @ sample.weights**2)
        gram, cross, overall = np.zeros((n, len(left))), np.zeros((n, rank + 1)), np.zeros(len(left))
        for rows in _chunks(np.flatnonzero(weights), _CHUNK):
            factors, covariances = self._posterior(sample.values[rows], sample.seen[rows])
            factors = np.hstack([factors, np.ones((len(rows), 1))])
            products = factors.take(left, axis=1) * factors.take(right, axis=1)
            inner = len(left) - rank - 1
            products[:, :inner] += covariances[:, left[:inner], right[:inner]]
            cells = sample.weights[rows] * unit * weights[rows, None]
            gram += cells.T @ products
            cross += (cells * sample.values[rows]).T @ factors
            overall += weights[rows] @ products
        gram, overall = gram.take(square, axis=1), overall[square] / weights.sum()
        counts = gram[:, -1, -1]

        # Each factor's loadings have a prior of their own size, so a needless factor shrinks away.
        prior = (self.loadings**2 + (self.noise / (counts + 1))[:, None]).mean(axis=0)
        ridge = self.noise[:, None, None] * np.diag(np.append(1 / prior, 1))
        solved = np.linalg.solve(gram + ridge, cross[..., None])[..., 0]
        squares = weights @ (sample.weights * sample.values**2) * unit
        squares += (solved * ((gram @ solved[..., None])[..., 0] - 2 * cross)).sum(axis=1)
        typical = np.median(ratio(squares, counts, 1))
        noise = np.maximum((squares + _PRIOR_READINGS * typical) / (counts + _PRIOR_READINGS), _LEAST_NOISE)

        # Moving the factors' own mean and covariance into the parameters saves EM most of its steps.
        loadings, centre = solved[:, :-1], overall[-1, :-1]
        mean = solved[:, -1] + loadings @ centre
        loadings = loadings @ np.linalg.cholesky(overall[:-1, :-1] - np.outer(centre, centre))
        return Factors(mean, loadings @ np.linalg.eigh(loadings.T / noise @ loadings)[1], noise)


def learn_factors(sample: ScaledReadings, rival: float) -> Candidate[Factors]:
    """Return the factors of the best rank, and their record on the held-out rounds.

    The rank doubles for as long as the held-out loss falls, and then the ranks in between are tried. The
    search stops early if it cannot reach `rival`, which is the loss of the model of space and time.
    """
    n = sample.values.shape[1]
    limit = min(n - 1, _MAX_RANK, int((_MAX_WORK / sample.values.size) ** 0.5))
    model = Factors.none(n)
    best = last = model.judged(sample)
    rank, misses, needed = 0, 0, _EVIDENCE
    while rank < limit and misses < (2 if rank < 16 else 1):
        rank = min(max(2 * rank, 1), limit)
        steps = 4 if sample.values.size * rank**2 < _REFINING_WORK / 20 else 2
        model = model.grown(sample, rank).improved(sample, sample.training, steps)
        before, last = last, model.judged(sample)
        misses += 1
        if last.loss < best.loss - needed:
            best, misses, needed = last, 0, 0.0
        if rank >= 8 and last.loss - rival > 4 * abs(before.loss - last.loss):
            break
    chosen = best.model
    for rank in range(max(chosen.rank // 4, 1), chosen.rank, max(chosen.rank // 16, 1)):
        if (last := chosen.truncated(rank).judged(sample)).loss < best.loss + _TIE:
            return last
    return best


@cache
def _packing(size: int) -> tuple[Indices, Indices, Indices]:
    """Return the rows and columns of a lower triangle, and each entry of the square's place in it."""
    left, right = np.tril_indices(size)
    square = np.empty((size, size), dtype=np.intp)
    square[left, right] = square[right, left] = np.arange(len(left))
    return left, right, square


def _chunks(rows: Indices, size: int) -> Iterator[Indices]:
    return (rows[start : start + size] for start in range(0, len(rows), size))
