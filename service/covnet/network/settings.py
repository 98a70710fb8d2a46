"""What a user decides about a network, validated once for the API and the coordinator."""

from collections import Counter
from datetime import UTC, datetime
from functools import cached_property
from math import floor
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from covnet import limits
from covnet.network.times import YEAR_SECONDS, parse_time

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Probability = Annotated[Number, Field(ge=limits.MIN_P, le=1)]
Seconds = Annotated[Number, Field(ge=0, le=1e9)]
SensorId = Annotated[str, Field(min_length=1, max_length=limits.MAX_ID_LENGTH)]
Budget = Annotated[Number, Field(gt=0, description="Expected readings a round, each times its cost.")]


class SettingError(ValueError):
    """A setting that is well formed but cannot hold together with the others."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Sensor(_Strict):
    """One sensor. Where only the id matters, a bare string will do."""

    id: SensorId
    min_p: Probability | None = Field(None, description="Its own floor, in place of the network's.")
    max_p: Probability = 1.0
    cost: Annotated[Number, Field(ge=1e-6, le=1e6)] = 1.0
    p: Probability | None = Field(None, description="Pins its probability.")
    unit: Annotated[str, Field(max_length=limits.MAX_ID_LENGTH)] | None = None
    x: Number | None = None
    y: Number | None = None
    retired: Annotated[bool, Field(strict=True)] = False

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        low, high = self.min_p or 0.0, self.max_p
        if low > high:
            raise SettingError("min_p", f"min_p {low:g} is above max_p {high:g}; lower it")
        if self.p is not None and not low <= self.p <= high:
            raise SettingError("p", f"choose a p between its min_p and max_p, {low:g} and {high:g}")
        return self


def _sensor_from_id(given: Any) -> Any:
    if isinstance(given, int | float | list) or given is None:
        raise ValueError('give a sensor as a string, such as "7", or as an object with an "id"')
    return {"id": given} if isinstance(given, str) else given


def _start_time(given: Any) -> Any:
    if isinstance(given, datetime):
        return given
    return datetime.fromtimestamp(0 if given == 0 and given is not False else parse_time(given), UTC)


Sensors = Annotated[
    list[Annotated[Sensor, BeforeValidator(_sensor_from_id, json_schema_input_type=SensorId | Sensor)]],
    Field(max_length=limits.MAX_SENSORS),
]
StartTime = Annotated[datetime, BeforeValidator(_start_time, json_schema_input_type=str | float)]


class Bounds(NamedTuple):
    """Each sensor's limits on p, and its cost. A retired sensor has both limits at 0."""

    low: NDArray[np.float64]
    high: NDArray[np.float64]
    cost: NDArray[np.float64]


class Settings(_Strict):
    """A network's settings. Only `sensors` and `budget` are required."""

    sensors: Annotated[Sensors, Field(min_length=1)]
    budget: Budget
    batch_size: Annotated[int, Field(strict=True, ge=1, description="Rounds between plans.")] = 100
    estimator: Literal["normalized", "unbiased"] = "normalized"
    mean: Literal["estimate", "zero"] = "estimate"
    policy: Literal["active", "uniform", "fixed"] = "active"
    min_p: Probability | None = Field(None, description="The floor on p; a tenth of the even share.")
    half_life: Annotated[Number, Field(ge=1, le=limits.MAX_ROUND)] | None = Field(
        None, description="Rounds after which a reading weighs half; without it, nothing fades."
    )
    grace_seconds: Seconds | None = Field(
        None, description="How long a batch waits for stragglers; 5, or two periods if that is longer."
    )
    silence_seconds: Annotated[Seconds, Field(gt=0)] | None = Field(
        None, description="Time unheard before a sensor is silent; three batches' time, at least 60."
    )
    period_seconds: Annotated[Seconds, Field(ge=0.001)] | None = Field(
        None, description="The length of a round, for networks that run on the clock."
    )
    start_time: StartTime | None = Field(None, description="When round 0 starts; the Unix epoch.")

    @cached_property
    def ids(self) -> list[str]:
        return [sensor.id for sensor in self.sensors]

    @cached_property
    def index(self) -> dict[str, int]:
        return {sensor: i for i, sensor in enumerate(self.ids)}

    @cached_property
    def encoded_index(self) -> dict[bytes, int]:
        return {sensor.encode(): i for sensor, i in self.index.items()}

    @cached_property
    def retired(self) -> frozenset[int]:
        return frozenset(i for i, sensor in enumerate(self.sensors) if sensor.retired)

    @cached_property
    def floor(self) -> float:
        """`min_p`, or its default, which follows the budget."""
        if self.min_p is not None:
            return self.min_p
        active = [sensor for sensor in self.sensors if not sensor.retired]
        tenth = self.budget / sum(sensor.cost for sensor in active) / 10
        return min(1.0, max(limits.MIN_P, float(f"{tenth:.14g}")))  # as a user would write it out

    @property
    def grace(self) -> float:
        if self.grace_seconds is not None:
            return self.grace_seconds
        return min(1e9, max(5.0, 2 * (self.period_seconds or 0.0)))

    @property
    def start(self) -> float:
        """The Unix time at which round 0 starts."""
        return self.start_time.timestamp() if self.start_time else 0.0

    def mistakes_time(self, round: Any, now: Any) -> Any:
        """Whether a far-off round, or each of an array, is the present in Unix seconds or milliseconds."""
        if self.period_seconds is None:
            return False
        is_now = (abs(round - now) < YEAR_SECONDS) | (abs(round / 1000 - now) < YEAR_SECONDS)
        return is_now & (self.start + round * self.period_seconds > now + YEAR_SECONDS)

    def round_at(self, time: float) -> int:
        """The round that a Unix time falls in; ValueError says why there is none."""
        if self.period_seconds is None:
            raise ValueError("this network has no period_seconds; give `round` instead")
        if (elapsed := time - self.start + limits.CLOCK_SLACK_SECONDS) < 0:
            raise ValueError(f"it is before the network's start_time, {self.start_time}; check the clock")
        return floor(elapsed / self.period_seconds)

    @cached_property
    def bounds(self) -> Bounds:
        def of(sensor: Sensor) -> tuple[float, float, float]:
            if sensor.retired:
                return 0.0, 0.0, sensor.cost
            low = sensor.min_p or min(self.floor, sensor.max_p)
            return sensor.p or low, sensor.p or sensor.max_p, sensor.cost

        return Bounds(*np.array([of(sensor) for sensor in self.sensors]).T.copy())

    def resolved(self) -> Self:
        """The settings with the defaults that are in force written out."""
        return self.model_copy(update={"min_p": self.floor, "grace_seconds": self.grace})

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        _refuse_repeats("sensors", self.ids)
        n = len(self.sensors)
        if len(self.retired) == n:
            raise SettingError("sensors", "every sensor would be retired; keep one, or delete the network")
        if self.batch_size * n > limits.MAX_BATCH_CELLS:
            most = limits.MAX_BATCH_CELLS // n
            raise SettingError("batch_size", f"with {n} sensors, use a batch_size of at most {most}")
        if self.start_time is not None and self.period_seconds is None:
            raise SettingError("start_time", "start_time needs period_seconds; set it too")
        low, high, cost = self.bounds
        if not low @ cost * (1 - 1e-9) <= self.budget <= high @ cost * (1 + 1e-9):
            raise SettingError("budget", f"a budget of {self.budget:.12g} cannot be met: {self._budgets()}")
        return self

    def _budgets(self) -> str:
        """The budgets that these sensors can meet, in words."""
        low, high, cost = self.bounds
        if self.min_p is None:
            # The default floor falls with the budget. Each step gains a digit of where the two meet.
            follows = np.array([not (sensor.retired or sensor.p or sensor.min_p) for sensor in self.sensors])
            whole = cost[high > 0].sum()
            for _ in range(40):
                low = np.where(follows, np.clip(low @ cost / whole / 10, limits.MIN_P, high), low)
        least, most = f"{low @ cost:.12g}", f"{high @ cost:.12g}"
        if least == most:
            return f"the sensors' p and bounds allow only {most}; choose that, or change them"
        return (
            f"choose one from {least} (every sensor at its min_p) to {most} (every sensor at its max_p), "
            "or change those bounds"
        )


class Change(_Strict):
    """A change to a running network. Adding a retired sensor's id brings it back."""

    budget: Budget | None = None
    add_sensors: Sensors = []
    retire_sensors: Annotated[list[SensorId], Field(max_length=limits.MAX_SENSORS)] = []

    def applied_to(self, settings: Settings) -> Settings:
        """New settings in which every sensor keeps its place."""
        _refuse_repeats("add_sensors", [sensor.id for sensor in self.add_sensors])
        sensors = {sensor.id: sensor for sensor in settings.sensors}
        for sensor in self.add_sensors:
            known = sensors.get(sensor.id)
            if known is not None and not known.retired:
                raise SettingError("add_sensors", f"{sensor.id!r} is in the network already; leave it out")
            given = sensor.model_dump(exclude_unset=True)
            earlier = known.model_dump(exclude={"retired"}) if known else {}
            sensors[sensor.id] = Sensor.model_validate(earlier | given)
        for name in self.retire_sensors:
            if name not in sensors:
                raise SettingError("retire_sensors", f"there is no sensor {name!r}; use an id from `sensors`")
            sensors[name] = sensors[name].model_copy(update={"retired": True})
        changed = {"sensors": list(sensors.values()), "budget": self.budget or settings.budget}
        return Settings.model_validate(settings.model_dump() | changed)


def _refuse_repeats(field: str, ids: list[str]) -> None:
    for sensor, count in Counter(ids).items():
        if count > 1:
            raise SettingError(field, f"the id {sensor!r} is repeated; give each sensor a unique id")
