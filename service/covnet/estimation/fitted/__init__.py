"""The `fitted` estimator: a model of space and time fills in what the silent sensors would have read."""

from .estimator import FittedCovariance
from .fit import Fit
from .model import FieldModel

__all__ = ["FieldModel", "Fit", "FittedCovariance"]
