"""The mathematics: arrays in, arrays out. It needs NumPy and SciPy, and no server."""

from .advice import Advice, advise, error_at_budget
from .algorithm import active_covariance
from .bound import Accuracy, assess, effective_rank
from .estimate import Estimate
from .fitted import FittedCovariance
from .matrices import correlation, nearest_psd, precision
from .moments import Moments
from .plan import solve_plan, uniform_plan
from .running import RunningCovariance

__all__ = [
    "Accuracy",
    "Advice",
    "Estimate",
    "FittedCovariance",
    "Moments",
    "RunningCovariance",
    "active_covariance",
    "advise",
    "assess",
    "correlation",
    "effective_rank",
    "error_at_budget",
    "nearest_psd",
    "precision",
    "solve_plan",
    "uniform_plan",
]
