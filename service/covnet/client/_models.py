"""The replies that have a class of their own: plans and matrices."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

from covnet.limits import CLOCK_SLACK_SECONDS

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The probability with which each sensor is to report.

    Attributes:
        version: Changes with each new plan. Compare it with `!=`, since a re-created network starts at 0.
        sensors: The ids, in an order that never changes.
        p: One probability a sensor; 0 for a retired one.
        next_round: The first round that was still open.
        period_seconds: The length of a round, where rounds follow the clock.
        start_time: When round 0 began, where rounds follow the clock.
        network_id: Tells this network from an earlier one of the same name.
    """

    version: int
    sensors: list[str]
    p: list[float]
    budget: float
    batch_size: int
    next_round: int
    period_seconds: float | None
    start_time: datetime | None
    network_id: str

    def round_at(self, time: float) -> int:
        """The round in which a Unix time falls."""
        start, period = self._clock()
        return math.floor((time - start + CLOCK_SLACK_SECONDS) / period)

    def time_of(self, round: int) -> float:
        """The Unix time at which a round begins."""
        start, period = self._clock()
        return start + round * period

    def _clock(self) -> tuple[float, float]:
        if self.period_seconds is None:
            raise ValueError("this network's rounds do not follow the clock: it has no period_seconds")
        return (self.start_time.timestamp() if self.start_time else 0.0), self.period_seconds


@dataclass(frozen=True, kw_only=True, eq=False)
class Matrix:
    """A covariance, correlation or precision matrix, labelled by sensor: `matrix["a", "b"]`.

    Attributes:
        sensors: The ids of the rows and of the columns.
        values: Shape (n, n); NaN where the service has no estimate.
        mean: Shape (n,); NaN for a sensor never heard.
        details: The rest of the reply, such as `stale`, `repaired`, `shrinkage` and `fit`.
    """

    sensors: list[str]
    values: NDArray[np.float64]
    mean: NDArray[np.float64]
    estimator: str
    rounds: int
    batches: int
    details: dict[str, Any]

    def __getitem__(self, pair: tuple[str, str]) -> float:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError('name two sensors, as in matrix["a", "b"], or use `values` or `to_frame()`')
        for sensor in pair:
            if sensor not in self.sensors:
                raise KeyError(sensor)
        row, column = map(self.sensors.index, pair)
        return float(self.values[row, column])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return self.values.__array__(dtype, copy=copy)

    def to_frame(self) -> pd.DataFrame:
        """The matrix as a pandas DataFrame, with the ids on both axes."""
        import pandas as pd

        return pd.DataFrame(self.values, index=self.sensors, columns=self.sensors)


def read_plan(document: dict[str, Any]) -> Plan:
    start = document["start_time"]
    known = {name: document[name] for name in Plan.__dataclass_fields__}
    known["start_time"] = datetime.fromisoformat(start) if start else None
    return Plan(**known)


def read_matrix(kind: str, document: dict[str, Any]) -> Matrix:
    import numpy as np

    arrays = {"values": document.pop(kind), "mean": document.pop("mean")}
    known = {name: document.pop(name) for name in ("sensors", "estimator", "rounds", "batches")}
    known |= {name: np.array(rows, dtype=np.float64) for name, rows in arrays.items()}
    return Matrix(**known, details=document)
