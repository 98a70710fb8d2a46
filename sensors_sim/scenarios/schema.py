"""What a scenario file may say. docs/simulator.md describes each key."""

from typing import Annotated, Any, Literal, Self

from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from covnet.estimation.sampling import Sampling
from covnet.limits import MAX_ROUND, MAX_SENSORS
from sensors_sim.scenarios.budget import Budget

_Positive = Annotated[float, Field(gt=0, le=1e12)]
_Amount = Annotated[float, Field(ge=0, le=1e12)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Round = Annotated[int, Field(ge=0, le=MAX_ROUND)]
_Lag = Annotated[int, Field(ge=0, le=1000)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class NetworkSpec(_Table):
    """The service's settings of the same names."""

    budget: Annotated[Budget, PlainValidator(Budget.parse)] = Budget(25, percent=True)
    batch_size: int = Field(default=100, ge=1)
    policy: Literal["active", "uniform"] = "active"
    sampling: Sampling = "independent"
    estimator: Literal["normalized", "unbiased", "fitted"] = "normalized"
    min_p: Annotated[float, Field(gt=0, le=1)] | None = None
    half_life: _Positive | None = None


class SensorsSpec(_Table):
    count: int = Field(default=30, ge=1, le=MAX_SENSORS)
    layout: Literal["grid", "scattered"] = "grid"
    prefix: str = "sensor"
    unit: str | None = None


class FieldSpec(_Table):
    mean: float = Field(default=0, ge=-1e12, le=1e12)
    sd: _Positive = 1
    sd_spread: float = Field(default=0.3, ge=0, le=3)
    kernel: Literal["exponential", "gaussian"] = "exponential"
    length: float = Field(default=0.5, ge=1e-6)
    noise: _Share = 0.05
    persistence: float = Field(default=0, ge=0, le=500)
    lively: int = Field(default=0, ge=0)
    lively_gain: float = Field(default=10, gt=0, le=1e6)
    cycle_rounds: int = Field(default=288, ge=3)
    cycle_amplitude: _Amount = 0


class ChangeSpec(FieldSpec):
    """A new regime. The keys that it leaves out keep their values."""

    round: int = Field(ge=1)


class RecordingSpec(_Table):
    """A file, and `replay`'s flags of the same names."""

    path: str
    missing: list[str | float] = []
    ignore: list[str | int] = []
    keep: list[str | int] = []
    sensor_column: str | int | None = None
    value_column: str | int | None = None
    round_column: str | int | None = None
    time_column: str | int | None = None
    period: _Positive | None = None
    hold: float | None = None
    layout: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    table: str | int | None = None


class LinkSpec(_Table):
    loss: _Share = 0
    burst_loss: float = Field(default=0, ge=0, le=0.5)
    burst_rounds: float = Field(default=20, ge=1)
    delay: _Lag = 0
    duplicates: _Share = 0


class NodesSpec(_Table):
    stale_plans: _Share = 0
    clock_skew: _Lag = 0


class BatterySpec(_Table):
    capacity: _Positive | None = None
    idle: _Amount = 0.5
    reading: _Amount = 1
    message: _Positive = 10

    def cost(self, rounds: NDArray[Any], readings: NDArray[Any], messages: NDArray[Any]) -> NDArray[Any]:
        cost: NDArray[Any] = self.idle * rounds + self.reading * readings + self.message * messages
        return cost


class OutageSpec(_Table):
    sensors: list[str]
    round: _Round
    rounds: int = Field(default=MAX_ROUND, ge=1, le=MAX_ROUND)


class JoinSpec(_Table):
    sensors: list[str]
    round: _Round


class Scenario(_Table):
    description: str = ""
    rounds: int | None = Field(default=None, ge=1, le=MAX_ROUND)
    period_seconds: float = Field(default=0.02, ge=0.001, le=86_400)
    network: NetworkSpec = NetworkSpec()
    sensors: SensorsSpec = SensorsSpec()
    field: FieldSpec = FieldSpec()
    changes: list[ChangeSpec] = []
    recording: RecordingSpec | None = None
    link: LinkSpec = LinkSpec()
    nodes: NodesSpec = NodesSpec()
    battery: BatterySpec = BatterySpec()
    outages: list[OutageSpec] = []
    joins: list[JoinSpec] = []

    @property
    def lag(self) -> int:
        """The most rounds by which a reading can reach the gateway after the round that it names."""
        return self.link.delay + self.nodes.clock_skew

    def with_network(self, **settings: object) -> Self:
        """Return a copy with these network settings changed. A setting given as None is left as it is."""
        given = {key: value for key, value in settings.items() if value is not None}
        return self.model_copy(update={"network": self.network.model_copy(update=given)})

    def regimes(self) -> dict[int, FieldSpec]:
        """Return each regime of the field, keyed by its first round."""
        regimes = {0: (field := self.field)}
        for change in self.changes:
            field = field.model_copy(update=change.model_dump(exclude_unset=True, exclude={"round"}))
            regimes[change.round] = field
        return regimes

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        if self.recording and (clash := self.model_fields_set & {"sensors", "field", "changes"}):
            raise ValueError(
                f"{min(clash)}: a recording brings its own sensors and field; remove one of the two"
            )
        rounds = [change.round for change in self.changes]
        if rounds != sorted(set(rounds)):
            raise ValueError("changes: list them in order, each with a later round than the one before")
        for key, field in [("field", self.field), *(("changes", change) for change in self.changes)]:
            if field.lively > self.sensors.count:
                raise ValueError(f"{key}.lively: give at most sensors.count, which is {self.sensors.count}")
        return self
