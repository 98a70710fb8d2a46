"""What the estimators in scikit-learn's style share. It does not need scikit-learn."""

from abc import ABC, abstractmethod
from inspect import signature
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from covnet.limits import MAX_VALUE, MIN_P

from .arrays import Floats, check_choice
from .sampling import SAMPLINGS, Sampling

_BATCH = 1024  # rounds folded at once, which bounds the working memory
_BATCHES_A_HALF_LIFE = 16  # the rounds of one batch fade together


class CovarianceEstimator(ABC):
    """Takes arrays or frames with NaN for a gap. A subclass keeps its options under their own names."""

    half_life: float | None
    sampling: Sampling = "independent"
    n_features_in_: int
    n_samples_seen_: int
    _inverse: tuple[Floats, float] | None

    def fit(self, X: ArrayLike, y: None = None, *, p: ArrayLike = 1.0) -> Self:
        """Forget what was seen, and learn from X. The arguments are `partial_fit`'s."""
        return self._learn(X, p, afresh=True)

    def partial_fit(self, X: ArrayLike, y: None = None, *, p: ArrayLike = 1.0) -> Self:
        """Learn from further rounds.

        Args:
            X: shape (rounds, n), with NaN where a sensor has no reading.
            y: ignored; it is there for scikit-learn's pipelines.
            p: the probability with which each reading was drawn: a scalar, (n,) or (rounds, n).
        """
        return self._learn(X, p, afresh=not hasattr(self, "n_features_in_"))

    @property
    def precision_(self) -> Floats:
        """The inverse of the covariance, shrunk as `precision` does."""
        return self._inverted()[0]

    @property
    def shrinkage_(self) -> float:
        """The shrinkage behind `precision_`."""
        return self._inverted()[1]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's options."""
        return {name: getattr(self, name) for name in signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change options; they take effect at the next `fit`."""
        if unknown := params.keys() - self.get_params().keys():
            raise ValueError(f"there is no option {min(unknown)!r}; choose from {list(self.get_params())}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.get_params().items())
        return f"{type(self).__name__}({options})"

    @abstractmethod
    def _start(self, n: int) -> None:
        """Make an empty state for n sensors."""

    @abstractmethod
    def _fold(self, values: Floats, weights: Floats) -> None:
        """Add one batch; both arrays are 0 where there is no reading."""

    @abstractmethod
    def _invert(self) -> tuple[Floats, float]:
        """Return the precision and its shrinkage."""

    def _inverted(self) -> tuple[Floats, float]:
        self._check_fitted()
        self._inverse = self._inverse or self._invert()
        return self._inverse

    def _check_fitted(self) -> None:
        if not hasattr(self, "n_features_in_"):
            raise AttributeError(f"this {type(self).__name__} has seen no data; call fit or partial_fit")

    def _learn(self, X: ArrayLike, p: ArrayLike, *, afresh: bool) -> Self:
        values, weights = _readings(X, p)
        names = np.asarray(X.columns, dtype=object) if hasattr(X, "columns") else None
        n = values.shape[1]
        if afresh:
            check_choice("sampling", self.sampling, SAMPLINGS)
            self._sampling = self.sampling
            self._start(n)
            self._batch = int(min(_BATCH, max(1, (self.half_life or np.inf) / _BATCHES_A_HALF_LIFE)))
            self.n_features_in_, self.n_samples_seen_ = n, 0
            vars(self).pop("feature_names_in_", None)
            if names is not None:
                self.feature_names_in_ = names
        elif n != self.n_features_in_:
            raise ValueError(f"X has {n} columns, not {self.n_features_in_} as before; `fit` starts afresh")
        elif names is not None and list(names) != list(getattr(self, "feature_names_in_", names)):
            raise ValueError("X's columns differ from the first ones; pass X[estimator.feature_names_in_]")
        self._inverse = None
        for start in range(0, len(values), self._batch):
            self._fold(values[start : start + self._batch], weights[start : start + self._batch])
        self.n_samples_seen_ += len(values)
        return self


def _readings(X: Any, p: ArrayLike) -> tuple[Floats, Floats]:
    """Return values and weights, refusing what could not be folded."""
    try:
        if hasattr(X, "isna"):  # pandas' own missing values do not convert by themselves
            X = X.to_numpy(na_value=np.nan, dtype=object if X.isna().to_numpy().any() else None)
        given = np.ma.asarray(X)
        if given.dtype.kind in "cmM":
            raise TypeError(f"it holds {given.dtype}")
        values = np.ma.filled(given.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"X must hold real numbers only; drop its time and text columns ({error})") from None
    if values.ndim != 2 or not values.size:
        raise ValueError(f"X must have a row a round and a column a sensor, not shape {values.shape}")
    if (np.abs(values) > MAX_VALUE).any():
        raise ValueError(f"X must lie within ±{MAX_VALUE:g}; write NaN for a missing reading")
    seen, given_p = ~np.isnan(values), np.asarray(p, dtype=np.float64)
    if given_p.shape not in ((), values.shape[1:], values.shape):
        raise ValueError(f"p must be a number or have shape {values.shape[1:]} or {values.shape}")
    drawn = np.where(seen, given_p, 1.0)
    if not ((drawn >= MIN_P) & (drawn <= 1)).all():
        raise ValueError(f"p must be from {MIN_P:g} to 1 wherever X has a reading")
    return np.where(seen, values, 0.0), seen / drawn
