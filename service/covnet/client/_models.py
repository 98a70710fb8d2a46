"""The data that has a class of its own: plans, matrices and a node's readings."""

from __future__ import annotations

import itertools
import math
import operator
from dataclasses import dataclass, fields
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from covnet.client.micronode import is_due, threshold
from covnet.limits import CLOCK_SLACK_SECONDS

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from numpy.typing import NDArray


class NodeReading(NamedTuple):
    sensor: str
    round: int
    value: float
    p: float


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
        sampling: How the sensors' coins relate: "independent", "together" or "staggered".
        seed: The number from which every node computes the same schedule.
        policy: How the budget is shared. Under "listen" every p is 1.
        round_to: Whether a time belongs to the round that last began ("start") or to the "nearest".
        auto_add: Whether an unknown sensor joins the network by sending a reading.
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
    sampling: str = "independent"
    seed: int = 0
    policy: str = "active"
    round_to: str = "start"
    auto_add: bool = False

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        """Read the API's reply, or what `to_dict` returned. What an older service omits gets a default."""
        known = {field.name: document[field.name] for field in fields(cls) if field.name in document}
        start = document["start_time"]
        known["start_time"] = datetime.fromisoformat(start) if start else None
        return cls(**known)

    def to_dict(self) -> dict[str, Any]:
        """The plan as the API gives it, ready to be saved as JSON."""
        start = self.start_time and self.start_time.isoformat().replace("+00:00", "Z")
        thresholds = None if self.sampling == "independent" else list(map(threshold, self.p))
        document = {field.name: getattr(self, field.name) for field in fields(self)}
        return document | {"start_time": start, "thresholds": thresholds}

    def due(self, sensor: str | int, round: int) -> bool:
        """Whether a sensor, given by its id or its position, is to be read in this round.

        The answer is always the same. Under "independent" sampling the coin is a hash of the seed, the
        sensor and the round.
        """
        position = self._position(sensor)
        return is_due(self.sampling, self.seed, position, operator.index(round), self.p[position])

    def next_due(self, sensor: str | int, round: int) -> int | None:
        """The first round from this one on in which a sensor is due, or None if its p is 0."""
        position = self._position(sensor)
        if not self.p[position]:
            return None
        return next(later for later in itertools.count(operator.index(round)) if self.due(position, later))

    def round_at(self, time: float) -> int:
        """The round to which the service assigns a Unix time."""
        start, period = self._clock()
        half = period / 2 if self.round_to == "nearest" else 0.0
        return math.floor((time - start + half + CLOCK_SLACK_SECONDS) / period)

    def time_of(self, round: int) -> float:
        """The Unix time at which a round begins."""
        start, period = self._clock()
        return start + round * period

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {sensor: position for position, sensor in enumerate(self.sensors)}

    def _position(self, sensor: str | int) -> int:
        position = self._positions.get(sensor, -1) if isinstance(sensor, str) else operator.index(sensor)
        if not 0 <= position < len(self.sensors):
            raise KeyError(f"the plan has no sensor {sensor!r}")
        return position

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

    @property
    def warnings(self) -> list[str]:
        """A sentence for each flagged sensor that may have spoiled this matrix, with the fix."""
        return list(self.details.get("warnings") or ())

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


def read_matrix(kind: str, document: dict[str, Any]) -> Matrix:
    import numpy as np

    arrays = {"values": document.pop(kind), "mean": document.pop("mean")}
    known = {name: document.pop(name) for name in ("sensors", "estimator", "rounds", "batches")}
    known |= {name: np.array(rows, dtype=np.float64) for name, rows in arrays.items()}
    known["values"] = known["values"].reshape(len(known["sensors"]), len(known["sensors"]))  # even with none
    return Matrix(**known, details=document)


def read_series(document: dict[str, Any]) -> pd.DataFrame:
    import numpy as np
    import pandas as pd

    rounds = pd.Index(document.pop("rounds"), dtype="int64", name="round")
    sensors = pd.Index(document.pop("sensors"), name="sensor")
    parts = {
        name: pd.DataFrame(
            np.array(document.pop(name), kind).reshape(len(rounds), len(sensors)), rounds, sensors
        )
        for name, kind in {"value": float, "sd": float, "observed": bool}.items()
    }
    frame = pd.concat(parts, axis=1)
    if (times := document.pop("times")) is not None:
        frame["time", ""] = pd.to_datetime(times, utc=True, format="ISO8601")
    frame.attrs.update(document)
    return frame
