"""What a user decides about a network, validated once for the API and the coordinator."""

from collections import Counter
from datetime import UTC, datetime
from functools import cached_property
from math import floor, inf
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from covnet import limits
from covnet.estimation.sampling import MAX_SEED, Sampling
from covnet.network.times import YEAR_SECONDS, parse_time

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Probability = Annotated[Number, Field(ge=limits.MIN_P, le=1)]
Seconds = Annotated[Number, Field(ge=0, le=1e9)]
SensorId = Annotated[str, Field(min_length=1, max_length=limits.MAX_ID_LENGTH)]
Budget = Annotated[Number, Field(gt=0, description="Expected readings a round, each times its cost.")]
Switch = Annotated[bool, Field(strict=True)]
RoundNumber = Annotated[int, Field(strict=True, ge=0, le=limits.MAX_ROUND)]

_SERIES_ROUNDS, _SERIES_CELLS = 1024, 1_024_000
_LATE_BATCHES = 10  # the default of late_rounds


class SettingError(ValueError):
    """A setting that is well formed but cannot hold together with the others."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class StrictModel(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Sensor(StrictModel):
    """One sensor. Where only the id matters, a bare string will do."""

    id: SensorId
    min_p: Probability | None = Field(None, description="Its own floor, in place of the network's.")
    max_p: Probability = 1.0
    cost: Annotated[Number, Field(ge=1e-6, le=1e6)] = 1.0
    p: Probability | None = Field(None, description="Pins its probability.")
    unit: Annotated[str, Field(max_length=limits.MAX_ID_LENGTH)] | None = None
    x: Number | None = None
    y: Number | None = None
    valid: tuple[Number, Number] | None = Field(None, description="A reading outside [low, high] is invalid.")
    hold_seconds: Annotated[Seconds, Field(gt=0)] | None = Field(
        None, description="It reports on change, and its last value stands for this long."
    )
    retired: Switch = False

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        low, high = self.min_p or 0.0, self.max_p
        if low > high:
            raise SettingError("min_p", f"min_p {low:g} is above max_p {high:g}; lower it")
        if self.p is not None and not low <= self.p <= high:
            raise SettingError("p", f"choose a p between its min_p and max_p, {low:g} and {high:g}")
        if self.valid and self.valid[0] > self.valid[1]:
            raise SettingError("valid", "give the range as [low, high], with the lower limit first")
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


class Settings(StrictModel):
    """A network's settings. It needs `sensors` unless `auto_add` is set, and `budget` unless it listens."""

    sensors: Sensors = []
    budget: Budget | None = None
    batch_size: Annotated[int, Field(strict=True, ge=1, description="Rounds between plans.")] = 100
    estimator: Literal["normalized", "unbiased", "fitted"] = "normalized"
    mean: Literal["estimate", "zero"] = "estimate"
    policy: Literal["active", "uniform", "fixed", "listen"] = "active"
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
    round_to: Literal["start", "nearest"] | None = Field(
        None, description="Which round a time belongs to; `start`, or `nearest` in a network that listens."
    )
    late_rounds: RoundNumber | None = Field(
        None, description="How far behind a reading may arrive and still be folded; ten batches."
    )
    outliers: Literal["flag", "reject"] = Field("flag", description="`reject` also counts them as invalid.")
    sampling: Sampling = Field("independent", description="How the sensors' coins relate.")
    seed: Annotated[int, Field(strict=True, ge=0, le=MAX_SEED)] | None = Field(
        None, description="Sets the schedules of `together` and `staggered`; chosen at random."
    )
    auto_add: Switch = Field(False, description="An unknown sensor joins, instead of being refused.")
    hold_seconds: Annotated[Seconds, Field(gt=0)] | None = Field(
        None, description="In a network that listens, the `hold_seconds` of each sensor without its own."
    )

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
        tenth = (self.budget or 0) / (sum(sensor.cost for sensor in active) or 1) / 10
        return min(1.0, max(limits.MIN_P, float(f"{tenth:.14g}")))  # as a user would write it out

    @property
    def grace(self) -> float:
        if self.grace_seconds is not None:
            return self.grace_seconds
        return min(1e9, max(5.0, 2 * (self.period_seconds or 0.0)))

    @property
    def horizon(self) -> int:
        """`late_rounds`, or its default, which is smaller where ten batches would take too much memory."""
        if self.late_rounds is not None:
            return self.late_rounds
        return min(_LATE_BATCHES * self.batch_size, limits.MAX_BATCH_CELLS // max(len(self.sensors), 1))

    @property
    def series_rounds(self) -> int:
        """How many of the latest rounds can be filled in."""
        return min(_SERIES_ROUNDS, _SERIES_CELLS // max(len(self.sensors), 1))

    @property
    def rounding(self) -> Literal["start", "nearest"]:
        """`round_to`, or its default."""
        return self.round_to or ("nearest" if self.policy == "listen" else "start")

    @property
    def starts_at_first_reading(self) -> bool:
        """Whether the first batch counts from its first reading, since the network starts at any time."""
        return self.period_seconds is not None and self.start_time is None

    @property
    def running_estimator(self) -> Literal["normalized", "unbiased"]:
        """The estimator from which plans are solved."""
        return "unbiased" if self.estimator == "unbiased" else "normalized"

    @cached_property
    def valid_range(self) -> NDArray[np.float64]:
        """The sensors' lower limits and their upper limits, shape (2, n)."""
        return np.array([sensor.valid or (-inf, inf) for sensor in self.sensors]).reshape(-1, 2).T.copy()

    @cached_property
    def holds(self) -> NDArray[np.float64]:
        """For each sensor, the seconds that a reading stands for; 0 if none is held."""
        seconds = [sensor.hold_seconds or self.hold_seconds or 0.0 for sensor in self.sensors]
        return np.where([sensor.retired for sensor in self.sensors], 0.0, seconds)

    @cached_property
    def hold_rounds(self) -> NDArray[np.int64]:
        """For each sensor, the rounds that a reading stands for, with its own; 0 if none is held."""
        rounds = self.holds / (self.period_seconds or 1)
        return np.array(np.ceil(rounds * (1 - 1e-12)), np.int64)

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
        """The round that a Unix time belongs to; ValueError says why there is none."""
        if self.period_seconds is None:
            raise ValueError("this network has no period_seconds; give `round` instead")
        early = self.period_seconds / 2 if self.rounding == "nearest" else 0
        if (elapsed := time + early - self.start + limits.CLOCK_SLACK_SECONDS) < 0:
            raise ValueError(f"it is before the network's start_time, {self.start_time}; check the clock")
        return floor(elapsed / self.period_seconds)

    @cached_property
    def bounds(self) -> Bounds:
        def of(sensor: Sensor) -> tuple[float, float, float]:
            if sensor.retired:
                return 0.0, 0.0, sensor.cost
            low = sensor.min_p or min(self.floor, sensor.max_p)
            return sensor.p or low, sensor.p or sensor.max_p, sensor.cost

        return Bounds(*np.array([of(sensor) for sensor in self.sensors]).reshape(-1, 3).T.copy())

    def resolved(self) -> Self:
        """The settings with the defaults that are in force written out."""
        defaults = {"min_p": self.floor, "grace_seconds": self.grace, "late_rounds": self.horizon}
        return self.model_copy(update=defaults | {"round_to": self.rounding, "seed": self.seed or 0})

    def differences(self, existing: "Settings") -> list[str]:
        """The settings that keep a PUT of these from being a repeat of the one that made `existing`."""
        chosen: dict[str, Any] = {"seed": existing.seed} if self.seed is None else {}
        if self.auto_add and existing.sensors[: len(self.sensors)] == self.sensors:
            chosen["sensors"] = existing.sensors  # the others have joined since
        asked, held = Settings.model_validate(self.model_dump() | chosen).resolved(), existing.resolved()
        return [name for name in Settings.model_fields if getattr(asked, name) != getattr(held, name)]

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        refuse_repeats("sensors", self.ids)
        n = len(self.sensors)
        if not (n or self.auto_add):
            raise SettingError("sensors", "list at least 1 sensor, or set auto_add to let them join")
        if n and len(self.retired) == n:
            raise SettingError("sensors", "every sensor would be retired; keep one, or delete the network")
        if self.batch_size * n > limits.MAX_BATCH_CELLS:
            most = limits.MAX_BATCH_CELLS // n
            raise SettingError("batch_size", f"with {n} sensors, use a batch_size of at most {most}")
        if self.start_time is not None and self.period_seconds is None:
            raise SettingError("start_time", "start_time needs period_seconds; set it too")
        most = min(limits.MAX_LATE_CELLS // max(n, 1), limits.MAX_LATE_BATCHES * self.batch_size)
        if self.horizon > most:
            raise SettingError("late_rounds", f"with these sensors and this batch_size, use at most {most}")
        if self.period_seconds is None and (self.hold_seconds or self.hold_rounds.any()):
            field = "hold_seconds" if self.hold_seconds else "sensors"
            raise SettingError(field, "hold_seconds needs the network's period_seconds; set it too")
        if self.hold_seconds and self.policy != "listen":
            raise SettingError(
                "hold_seconds",
                "a sensor that follows a plan does not report on change; unset the network's hold_seconds, "
                "and give it to those sensors that still do",
            )
        if self.budget is None:
            if self.policy != "listen":
                raise SettingError("budget", "give the expected readings a round, or set policy to `listen`")
            return self
        low, high, cost = self.bounds
        affordable = inf if self.auto_add else high @ cost  # sensors that are yet to join may spend the rest
        if not low @ cost * (1 - 1e-9) <= self.budget <= affordable * (1 + 1e-9):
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


def refuse_repeats(field: str, ids: list[str]) -> None:
    for sensor, count in Counter(ids).items():
        if count > 1:
            raise SettingError(field, f"the id {sensor!r} is repeated; give each sensor a unique id")
