"""The replies, as the OpenAPI document describes them. Large ones are encoded without these classes."""

from datetime import datetime
from typing import Annotated, Literal

from fastapi import Path, Query
from pydantic import BaseModel, ConfigDict, Field

from covnet import limits
from covnet.estimation.sampling import Sampling
from covnet.network.reports import BatchReport, InvalidEntry, LateReading, Status
from covnet.network.settings import Settings
from covnet.store.tokens import Grant, Role

Name = Annotated[str, Path(pattern=limits.NETWORK_NAME, openapi_examples={"lab": {"value": "lab"}})]
Wait = Annotated[float, Query(ge=0, le=limits.MAX_WAIT_SECONDS, description="The longest wait, in seconds.")]
FitWait = Annotated[
    float,
    Field(ge=0, le=limits.MAX_WAIT_SECONDS, description="Seconds to wait for `fitted` to cover every round."),
]
RunningEstimator = Literal["normalized", "unbiased"]
Estimator = Literal[RunningEstimator, "fitted"]
Vector = list[float | None]
Rows = list[Vector]

_STALE = "This may miss accepted readings: the coordinator is away, or it or the fitted model is behind."
_WARNINGS = "What may have spoiled the estimate, such as a flagged sensor, and what to do."


class NetworkReply(Status):
    name: str
    settings: Settings
    plan_version: int
    backlog: int = Field(description="Readings POSTed that are not yet in the counters.")
    coordinator: str | None = Field(description="The one that last took the network.")
    error: str | None = Field(description="Why the network is halted, if it is.")


class NetworkSummary(BaseModel):
    """A network that cannot be read has only a name and an error."""

    name: str
    sensors: int | None = None
    budget: float | None = None
    policy: str | None = None
    rounds: int | None = None
    batches: int | None = None
    plan_version: int | None = None
    error: str | None


class NetworkList(BaseModel):
    networks: list[NetworkSummary]


class Receipt(BaseModel):
    accepted: int = Field(description="Readings stored.")
    plan_version: int = Field(description="Fetch the plan when this differs from the version that you hold.")
    late: int = Field(0, description="Those of them that came too late to be folded. Given only if above 0.")
    left_out: int = Field(0, description="Values not stored, such as those of new sensors beyond the limit.")
    warnings: list[str] = Field([], description="Why they were left out, where that needs attention.")


class FitSummary(BaseModel):
    first_round: int | None
    last_round: int | None
    rank: int
    temporal: bool = Field(description="Whether a round says anything about the next.")
    skipped_rounds: int = Field(description="Closed rounds that came too fast for the model.")


class MatrixReply(BaseModel):
    sensors: list[str]
    estimator: Estimator
    rounds: int = Field(description="The rounds that this estimate covers.")
    batches: int
    stale: bool = Field(description=_STALE)
    lost_entries: int = Field(description="Stream entries that Redis lost before they were folded.")
    repaired: bool = Field(description="Whether `psd=true` had to change the matrix.")
    shrinkage: float | None = Field(description="For precision: how far towards the diagonal, from 0 to 1.")
    fit: FitSummary | None
    fallback: str | None = Field(description="Why `fitted` gives the running estimate, if it does.")
    warnings: list[str] = Field(description=_WARNINGS)
    mean: Vector


class Covariance(MatrixReply):
    covariance: Rows


class Correlation(MatrixReply):
    correlation: Rows


class Precision(MatrixReply):
    precision: Rows


class AdviceBasis(BaseModel):
    """What the advice assumes. It is always for a running estimator, as the bound is."""

    estimator: RunningEstimator
    sampling: Sampling


class AccuracyReply(BaseModel):
    sensors: list[str]
    estimator: Estimator
    rounds: int
    batches: int
    stale: bool = Field(description=_STALE)
    relative_error: float | None = Field(description="Estimated, against having had every reading.")
    effective_rank: float | None
    h_norm: float | None
    bound: float | None = Field(description="Theorem 1's bound on the error's norm.")
    relative_bound: float | None
    bound_probability: float
    gamma: float
    sigma: float
    warnings: list[str] = Field(description=_WARNINGS)
    fallback: str | None = Field(None, description="Why `fitted` gives the running estimate, if it does.")
    advice_for: AdviceBasis | None = None
    budget: float | None = None
    error_at_budget: float | None = Field(None, description="Had the rounds so far been sampled at `budget`.")
    target: float | None = None
    rounds_needed: int | None = Field(None, description="In all, under the present plan.")
    budget_needed: float | None = Field(
        None, description="In as many rounds as so far; null if out of reach."
    )
    standard_error: Rows | None = None


class FieldReply(BaseModel):
    round: int | None = Field(
        description="The latest round that the network has reached; null before any reading."
    )
    time: datetime | None = Field(description="When that round starts, in a network on the clock.")
    sensors: list[str]
    value: Vector = Field(description="The reading, or the model's value where the sensor sent none.")
    sd: Vector = Field(description="0 for a reading.")
    observed: list[bool]
    surprise: Vector = Field(description="A reading's z-score against the other sensors and the past.")
    stale: bool = Field(description=_STALE)
    fallback: str | None = Field(description="Why no model fills in the values, if none does.")
    model_round: int | None = Field(description="The last round that the model has learnt from.")


class SeriesReply(BaseModel):
    rounds: list[int] = Field(description="The rounds of batches without any reading are left out.")
    times: list[datetime] | None = Field(description="When each round starts, in a network on the clock.")
    sensors: list[str]
    value: Rows = Field(
        description="A row for each round: the readings, and the model's values between them."
    )
    sd: Rows = Field(description="0 for a reading.")
    observed: list[list[bool]]
    stale: bool = Field(description=_STALE)
    fallback: str | None = Field(description="Why no model fills in the values, if none does.")
    warnings: list[str]


class History(BaseModel):
    history: list[BatchReport]


class Rejected(BaseModel):
    late: list[LateReading]
    invalid: list[InvalidEntry]


class TokenRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    role: Role = Field(description="`node` sends readings and reads the plan; `read` only reads.")


class IssuedToken(Grant):
    token: str = Field(description="Shown only this once.")


class TokenList(BaseModel):
    tokens: list[Grant]


class Probe(BaseModel):
    status: Literal["ok"] = "ok"
