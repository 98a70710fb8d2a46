"""The last guard. Where the fit and the running estimate cannot both be right, the latter stands."""

import numpy as np

from ..arrays import Floats
from .sample import Flags

_ERRORS = 4.0  # Standard errors of the running estimate that chance may put between the two.
_SLACK = 0.5  # Of s_i·s_j, allowed besides. The error bars of a sensor with few readings are rough.


def contradicted(fitted: Floats, running: Floats, standard_error: Floats) -> Flags:
    """Return the sensors whose fitted variance, or most of whose covariances, the readings rule out."""
    deviations = np.sqrt(running.diagonal())
    allowed = _ERRORS * standard_error + _SLACK * np.outer(deviations, deviations)
    apart = ~(np.abs(fitted - running) <= allowed) & (allowed > 0)
    return np.asarray(apart.diagonal() | (2 * apart.sum(axis=1) > (allowed > 0).sum(axis=1)))


def explanation(sensors: Flags) -> str:
    """Return the sentence for `Fit.fallback`."""
    positions = np.flatnonzero(sensors).tolist()
    named = ", ".join(map(str, positions[:8])) + (f" and {len(positions) - 8} more" if positions[8:] else "")
    return (
        f"the model contradicts the readings of the sensors at positions {named} (counted from 0), so their "
        "entries are the running estimate's; look for a fault in them, and reset them once it is mended"
    )
