"""The model behind scikit-learn's interface."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Mean
from ._model import FieldModel


class FittedCovariance:
    """The `fitted` estimator for a table whose rows are consecutive rounds, with NaN for silence."""

    def __init__(self, *, mean: Mean = "estimate", half_life: float | None = None) -> None:
        self.mean = mean
        self.half_life = half_life
        self._model: FieldModel | None = None

    def fit(self, X: ArrayLike, y: None = None, *, p: ArrayLike = 1.0) -> Self:
        self._model = None
        return self.partial_fit(X, p=p)

    def partial_fit(self, X: ArrayLike, y: None = None, *, p: ArrayLike = 1.0) -> Self:
        table = np.asarray(X, dtype=np.float64)
        if self._model is None:
            self._model = FieldModel(table.shape[1], mean=self.mean, half_life=self.half_life)
        seen = ~np.isnan(table)
        self._model.fold(self._model.rounds, np.where(seen, table, 0.0), seen / np.asarray(p))
        self.fit_ = self._model.fit()
        self.location_, self.covariance_ = self.fit_.mean, self.fit_.covariance
        return self
