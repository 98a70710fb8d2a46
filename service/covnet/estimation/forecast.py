"""The error that the same field would give under another plan, or another way of sampling."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Estimator, Flags, Floats
from .error_model import (
    SPAN,
    SensorErrors,
    clumped_noise,
    entry_error,
    product_spread,
    rough_share,
    true_size,
)
from .estimate import Estimate, sum_of_squares
from .sampling import Sampling

_LOSS_EVIDENCE = 3.0  # standard errors by which readings must fall short before they count as lost
_COUNT_VARIANCE = 0.3  # of the number of rounds that a schedule gives a sensor in one span
_MOST_SENSORS = 300  # the pairs of a larger network are represented by those of about this many
_GAUSSIAN_SPREAD = 2.0
_HEAVY_SPREAD = 20.0  # a sensor's tails count as heavy from here on,
_FEW_EVENTS = 30.0  # and a spread that rests on fewer readings than this is itself mostly chance
_MAJOR_SHARE = 0.2  # of the squared error; less cannot move a forecast much


@dataclass(frozen=True)
class Forecast:
    """What an estimate tells of the field. Errors here are squared, and relative to ‖Σ‖².

    Attributes:
        bias: the error that no number of rounds removes; for `unbiased`, what loss takes.
        now: the rest of the estimate's present error.
        used: which of the network's sensors the forecast is for. The other arrays are about those.
        delivered: the share of each one's readings that arrives.
        own_weights: the square of its variance, over ‖Σ‖².
        chosen: the sensors whose pairs stand for all.
        pair_weights: for each of those pairs, the Σ s_i²·s_j² / ‖Σ‖² of the pairs that it stands for.
        span: the rounds in each of the stretches between which `sensors.slow` was measured.
        rounds: the rounds so far, as fading has left them.
        opening: the share of them that the first batch has, which is sampled before there is a plan.
    """

    estimator: Estimator
    sampling: Sampling
    bias: float
    now: float
    used: Flags
    sensors: SensorErrors
    delivered: Floats
    own_weights: Floats
    chosen: Flags
    pair_weights: Floats
    r: Floats
    tails: Floats
    span: float
    rounds: float
    opening: float

    @classmethod
    def of(cls, estimate: Estimate, estimator: Estimator, sampling: Sampling, used: Flags) -> "Forecast":
        held, block = estimate._snapshot, np.ix_(used, used)
        covariance, sensors = estimate.covariance()[block], SensorErrors(*held.sensors[:, used])
        variances, error = covariance.diagonal(), sum_of_squares(estimate.standard_error()[block])
        size = true_size(sum_of_squares(covariance), error, sum_of_squares(variances))
        share = held.coverage[used]
        delivered = np.where(1 - share > _LOSS_EVIDENCE * share * np.sqrt(sensors.noise), share, 1.0)
        bias = 0.0
        if estimator == "unbiased":
            arrives = np.outer(delivered, delivered)
            np.fill_diagonal(arrives, delivered)
            bias = sum_of_squares(covariance * (1 - arrives)) / sum_of_squares(covariance)
            error = sum_of_squares(estimate.standard_error(estimator)[block])

        weights = _systematic_sample(variances) / np.sqrt(size)
        chosen = weights > 0
        pairs, deviation = np.ix_(chosen, chosen), np.sqrt(variances[chosen])
        pair_weights = np.outer(weights[chosen], weights[chosen])
        np.fill_diagonal(pair_weights, 0)
        return cls(
            *(estimator, sampling, bias, max(error / size - bias, 0.0), used, sensors, delivered),
            *(variances**2 / size, chosen, pair_weights),
            # A pair not yet seen is taken for independent.
            r=np.nan_to_num(covariance[pairs] / deviation / deviation[:, None]).clip(-1, 1),
            tails=np.nan_to_num(held.square(held.tails, in_units=False)[block][pairs], nan=1),
            span=min(estimate.rounds / estimate.batches, SPAN),
            rounds=estimate.effective_rounds,
            opening=min(estimate.rounds / estimate.batches / estimate.effective_rounds, 1)
            * 0.25 ** (estimate.rounds / held.half_life),
        )

    def without_timers(self) -> "Forecast":
        """Return the forecast for devices that give up their own timers, and send whenever a plan asks."""
        sensors = replace(self.sensors, spacing=self.sensors.spacing / self.delivered)
        return replace(self, bias=0.0, sensors=sensors, delivered=np.ones_like(self.delivered))

    @property
    def erratic(self) -> Flags:
        """The sensors whose few extreme readings make up much of the error, which is then mostly luck."""
        spread = self.sensors.spread
        rare = (spread > _HEAVY_SPREAD) & (self.rounds * self.delivered < _FEW_EVENTS * (spread + 1))
        stakes = self.own_weights * spread
        major = stakes[rare].sum() > _MAJOR_SHARE * (stakes.sum() + self.pair_weights.sum())
        return np.asarray(rare & major & (stakes > _MAJOR_SHARE * stakes.max(where=rare, initial=0)))

    def from_the_start(self, plan: Floats, uniform: Floats) -> float:
        """Return the error had the rounds so far been sampled by a network that had yet to find this plan.

        A plan favours a sensor only after it has seen it vary. That takes the first batch. If the variance
        comes from m rare events, such as glitches, it also takes until one of them is drawn, and until then
        Σ_k (1 − p)^k of them pass at the uniform p. The rounds over the kurtosis stand for m.
        """
        first = np.minimum(plan, uniform)
        p, events = first[self.used].clip(1e-12, 1), np.maximum(self.rounds / (self.sensors.spread + 1), 1)
        unaware = np.maximum((1 - (1 - p) ** events) / (p * events), self.opening)
        mean = plan.copy()  # harmonic, since an error grows as 1/p
        mean[self.used] = 1 / (unaware / p + (1 - unaware) / np.maximum(plan[self.used], 1e-12))
        return self.bias + self.one_round(mean) / self.rounds

    def one_round(self, plan: Floats) -> float:
        """Return the error of T rounds under this plan, times T."""
        p, sensors, regular = np.maximum(plan[self.used], 1e-12), self.sensors, self.sampling != "independent"
        excess, lost = 1 / p - 1, (1 / self.delivered - 1) / p
        growth = self._growth(1 / p)
        rough = np.clip(sensors.rough * growth, self._spiky(1 / p), 1) if regular else np.ones_like(p)
        # On a schedule, the count in a span is off by a reading or so. Gap weights make up for that.
        uneven = excess * np.minimum(_COUNT_VARIANCE / p / SPAN, 1) if regular else 0 * p
        gap_weighted = self.sampling == "together" and self.estimator == "normalized"
        error = sensors.spread * (excess * rough + lost + (0 if gap_weighted else uneven * sensors.slow))
        level = sensors.rough_level * growth
        own = replace(sensors, error=error, rough_level=level, spacing=1 / p, staggered=excess)[self.chosen]
        i, j, p_j, arrives = own[:, None], own, p[self.chosen], self.delivered[self.chosen]
        square = self.r**2

        pair_p = np.minimum.outer(p_j, p_j) if self.sampling == "together" else np.outer(p_j, p_j)
        arrives = np.outer(arrives, arrives)
        drawn, pair_lost = 1 / pair_p - 1, (1 / arrives - 1) / pair_p
        noise, of_count = drawn, drawn
        if self.sampling == "together":
            noise = drawn * rough_share(i, j)
            of_count = np.maximum.outer(uneven[self.chosen], uneven[self.chosen])
        elif self.sampling == "staggered":
            noise, of_count = clumped_noise(drawn, i, j), clumped_noise(drawn, i, j, slow=1.0)
        if self.estimator == "unbiased":
            # It also errs by r times the chance in the number of readings.
            pairs = product_spread(square, self.tails) * (noise + pair_lost) + square * (of_count + pair_lost)
            pairs *= arrives**2
            error = (error + (uneven if regular else excess) + lost) * self.delivered**2
        elif self.sampling == "together":
            # Each sensor loses readings of its own, so those count as they do on separate coins.
            losses = replace(own, error=(sensors.spread * lost)[self.chosen])
            pairs = product_spread(square, self.tails) * noise
            pairs += entry_error(square, self.tails, pair_lost, losses[:, None], losses, doubt=0.0)
        else:
            pairs = entry_error(square, self.tails, noise + pair_lost, i, j, doubt=0.0)
        return float(self.own_weights @ error + np.vdot(self.pair_weights, pairs))

    def _spiky(self, spacing: Floats) -> Floats:
        """Return the share of each sensor's spread that lies in events too brief for readings this far apart.

        Roughness is measured on only some readings, which may miss every spike, but `spread` and `slow` come
        from all. An event that lasts for k more rounds puts about k / span of its spread into `slow`.
        """
        heavy = (1 - _GAUSSIAN_SPREAD / self.sensors.spread).clip(0, 1)
        result: Floats = heavy * np.exp(-self.sensors.slow * self.span / spacing)
        return result

    def _growth(self, spacing: Floats) -> Floats:
        """Return the factor by which each sensor's roughness grows if its readings are this far apart.

        It is known at the spacing that was used. At half a span it is about the share that lies within
        spans, as it is for a random walk. A power law joins the two, and carries on beyond them.
        """
        rough, within = np.maximum(self.sensors.rough, 1e-9), np.maximum(1 - self.sensors.slow, 1e-9)
        known = np.nan_to_num(self.sensors.spacing, nan=self.span / 2)
        reach = np.log(self.span / 2 / known)
        power = np.where(reach > 0.5, np.log(within / rough) / np.maximum(reach, 0.5), 0).clip(0, 2)
        power = np.where((reach <= 0.5) & (spacing > known), 1, power)
        result: Floats = (spacing / known) ** power
        return result


def _systematic_sample(variances: Floats) -> Floats:
    """Return the variances; for a large network, their total shared among some, drawn in proportion to it."""
    if len(variances) <= _MOST_SENSORS:
        return variances
    step = variances.sum() / _MOST_SENSORS
    sampled: Floats = np.diff(np.round(np.cumsum(variances) / step), prepend=0) * step
    return sampled
