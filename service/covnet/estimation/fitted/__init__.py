"""The `fitted` estimator: a model of space and time fills in what the silent sensors would have read."""

from ._estimator import FittedCovariance
from ._fit import Fit
from ._model import FieldModel

__all__ = ["FieldModel", "Fit", "FittedCovariance"]
