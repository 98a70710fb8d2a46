"""What the model says at one moment."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays, Floats, check_format
from .parameters import FieldParameters
from .sample import part, prefixed

_FORMAT = 2  # Format 1 lacked the standard errors and the parameters.


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `FieldModel.fit` returns. A sensor that has never reported is NaN throughout.

    Attributes:
        rounds: the number of rounds folded.
        batches: the number of batches folded.
        first_round: the first round folded; None before any.
        last_round: the last round folded, which the field describes; None before any.
        mean: shape (n,).
        covariance: shape (n, n), positive semi-definite.
        rank: the number of patterns that the sensors were found to share.
        temporal: whether a round was found to say something about the next.
        fallback: None, or why `mean` and `covariance` are the running estimate's, for all sensors or for
            those that it names.
        value: shape (n,); each sensor's reading in the last round, or its prediction if it was silent.
        sd: shape (n,); the standard deviation of `value`'s error, 0 for a reading.
        observed: shape (n,); whether `value` is a reading.
        surprise: shape (n,); a reading's z-score against what the other sensors and the past
            predicted. NaN for a silent sensor.
        standard_error: shape (n, n); of each entry of `covariance`, against having had every reading.
        parameters: the learnt model, which can fill in further rounds.

    The last two are None before any round, and in a fit that was stored without them.
    """

    rounds: int
    batches: int
    first_round: int | None
    last_round: int | None
    mean: Floats
    covariance: Floats
    rank: int
    temporal: bool
    fallback: str | None
    value: Floats
    sd: Floats
    observed: NDArray[np.bool_]
    surprise: Floats
    standard_error: Floats | None = None
    parameters: FieldParameters | None = None

    @property
    def relative_error(self) -> float | None:
        """The estimated relative error of `covariance` in the Frobenius norm; None while it is unknown."""
        if self.standard_error is None or np.isnan(self.standard_error).all():
            return None
        error, size = (np.nansum(each**2) for each in (self.standard_error, self.covariance))
        return float(np.sqrt(error / size)) if size else None

    @classmethod
    def empty(cls, n: int) -> "Fit":
        """Return the fit to no rounds at all."""
        mean, value, sd, surprise = np.full((4, n), np.nan)
        covariance, observed = np.full((n, n), np.nan), np.zeros(n, dtype=bool)
        reason = "too few readings: no batch has closed yet"
        return cls(0, 0, None, None, mean, covariance, 0, False, reason, value, sd, observed, surprise)

    def to_arrays(self) -> Arrays:
        """Return a copy as plain arrays, for `from_arrays`."""
        values = {field.name: getattr(self, field.name) for field in fields(self)[:-1]}
        arrays = {name: np.array(value) for name, value in values.items() if value is not None}
        learnt = self.parameters.to_arrays() if self.parameters else {}
        return {"format": np.array(_FORMAT), **arrays, **prefixed(parameters=learnt)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Fit":
        """Rebuild the fit that `to_arrays` gave."""
        if arrays.get("format") != 1:
            check_format(arrays, _FORMAT)
        values: dict[str, Any] = dict.fromkeys(field.name for field in fields(cls))
        for name in values.keys() & arrays.keys():
            values[name] = arrays[name].copy() if arrays[name].ndim else arrays[name].item()
        if learnt := part(arrays, "parameters"):
            values["parameters"] = FieldParameters.from_arrays(learnt)
        return cls(**values)
