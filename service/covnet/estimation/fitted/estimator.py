"""The `fitted` estimator in scikit-learn's style."""

from copy import deepcopy

import numpy as np

from ..arrays import Floats, Mean
from ..base import CovarianceEstimator
from ..matrices import precision
from ..sampling import Sampling
from .fit import Fit
from .model import FieldModel

_BATCH = 100  # Rounds folded at a time. The model learns only between batches.


class FittedCovariance(CovarianceEstimator):
    """The covariance of readings with gaps, from a model of space and time. Rows are consecutive rounds.

    The result does not depend on how the rows are divided among the calls of `partial_fit`.

    Args:
        mean: "estimate", or "zero" if the mean is known to be.
        half_life: the number of later rounds after which a reading counts half.
        sampling: how the readings were drawn: "independent", "together" or "staggered".

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> walks = rng.normal(size=(400, 3)).cumsum(axis=0)
    >>> model = FittedCovariance().fit(np.where(rng.random(walks.shape) < 0.25, walks, np.nan), p=0.25)
    >>> model.fit_.temporal, bool(np.abs(model.covariance_.diagonal() / walks.var(axis=0) - 1).max() < 0.1)
    (True, True)
    """

    _fit: Fit | None

    def __init__(
        self, *, mean: Mean = "estimate", half_life: float | None = None, sampling: Sampling = "independent"
    ) -> None:
        self.mean = mean
        self.half_life = half_life
        self.sampling = sampling

    @property
    def fit_(self) -> Fit:
        """All that the model says, the last round's field included. It is worked out when first read."""
        self._check_fitted()
        if self._fit is None:
            model = self._model
            if self._open.shape[1]:
                model = deepcopy(model)
                model.fold(model.rounds, *self._open, sampling=self._sampling)
            self._fit = model.fit()
        return self._fit

    @property
    def location_(self) -> Floats:
        """The mean, shape (n,); NaN for a sensor without readings."""
        return self.fit_.mean

    @property
    def covariance_(self) -> Floats:
        """Shape (n, n), positive semi-definite."""
        return self.fit_.covariance

    @property
    def standard_error_(self) -> Floats:
        """Each entry's standard error against having had every reading, shape (n, n)."""
        assert self.fit_.standard_error is not None
        return self.fit_.standard_error

    @property
    def relative_error_(self) -> float | None:
        """The estimated relative error in the Frobenius norm; None while there is no variance."""
        return self.fit_.relative_error

    def _invert(self) -> tuple[Floats, float]:
        return precision(self.covariance_, rounds=self.fit_.rounds)

    def _start(self, n: int) -> None:
        self._model = FieldModel(n, mean=self.mean, half_life=self.half_life)
        self._open = np.zeros((2, 0, n))  # the values and weights of a batch that is not yet full

    def _fold(self, values: Floats, weights: Floats) -> None:
        self._fit, self._open = None, np.concatenate([self._open, [values, weights]], axis=1)
        while self._open.shape[1] >= (size := min(self._batch, _BATCH)):
            full, self._open = np.split(self._open, [size], axis=1)
            self._model.fold(self._model.rounds, *full, sampling=self._sampling)
