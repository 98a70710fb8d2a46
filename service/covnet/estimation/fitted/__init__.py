"""The `fitted` estimator: a model of space and time fills in what the silent sensors would have read."""

from .estimator import FittedCovariance
from .fit import Fit
from .model import FieldModel
from .parameters import FieldParameters

__all__ = ["FieldModel", "FieldParameters", "Fit", "FittedCovariance"]
