"""The running estimators in scikit-learn's style."""

from typing import get_args

from .arrays import Estimator, Floats, Mean, check_choice
from .base import CovarianceEstimator
from .estimate import Estimate
from .matrices import precision
from .moments import Moments
from .sampling import Sampling


class RunningCovariance(CovarianceEstimator):
    """The covariance of readings with gaps, in memory that does not grow with the rounds.

    Args:
        estimator: "normalized" is the correlation over the rounds that a pair shares, times the two
            standard deviations; "unbiased" is the paper's, and needs the true `p`.
        mean: "estimate", or "zero" if the mean is known to be.
        half_life: the number of later rounds after which a reading counts half.
        sampling: how the readings were drawn: "independent", or on the schedule "together" or "staggered",
            for which the rows must be consecutive rounds.

    >>> nan = float("nan")
    >>> model = RunningCovariance().fit([[1, 2], [3, nan], [5, 6], [7, 4]], p=[1, 0.5])
    >>> model.location_.tolist(), model.covariance_.round(2).tolist()
    ([4.0, 4.0], [[5.0, 2.39], [2.39, 2.67]])
    """

    _estimate: Estimate | None

    def __init__(
        self,
        *,
        estimator: Estimator = "normalized",
        mean: Mean = "estimate",
        half_life: float | None = None,
        sampling: Sampling = "independent",
    ) -> None:
        self.estimator = estimator
        self.mean = mean
        self.half_life = half_life
        self.sampling = sampling

    @property
    def estimate_(self) -> Estimate:
        """The estimate, as `assess` and `advise` take it."""
        self._check_fitted()
        if self._estimate is None:
            self._estimate = self._moments.estimate()
        return self._estimate

    @property
    def location_(self) -> Floats:
        """The mean, shape (n,); NaN for a sensor without readings."""
        return self.estimate_.mean

    @property
    def covariance_(self) -> Floats:
        """The estimated covariance, shape (n, n). It may be indefinite; see `nearest_psd`."""
        return self.estimate_.covariance(self._estimator)

    @property
    def standard_error_(self) -> Floats:
        """Each entry's standard error against having had every reading."""
        return self.estimate_.standard_error(self._estimator)

    def _invert(self) -> tuple[Floats, float]:
        rounds = self.estimate_.effective_rounds
        return precision(self.covariance_, standard_error=self.standard_error_, rounds=rounds)

    def _start(self, n: int) -> None:
        check_choice("estimator", self.estimator, get_args(Estimator))
        self._moments = Moments(n, mean=self.mean, half_life=self.half_life)
        self._estimator = self.estimator

    def _fold(self, values: Floats, weights: Floats) -> None:
        self._estimate = None
        self._moments.fold(values, weights, sampling=self._sampling)
