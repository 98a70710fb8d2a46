"""What the coordinator reports about a network, as it is stored and as the API serves it."""

from datetime import UTC, datetime
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, computed_field

from covnet.estimation.sampling import Sampling, threshold
from covnet.network.settings import Settings

FLAGS = (
    *("silent", "stuck", "lossy", "over_reporting"),
    *("outlier", "shifted", "wraps", "late", "off_schedule", "clock"),
)


class PlanReply(BaseModel):
    """The probability with which each sensor should report in each round."""

    version: int = Field(description="Starts at 0 and rises with each solve.")
    sensors: list[str]
    p: list[float] = Field(description="0 for a retired sensor.")
    budget: float = Field(description="In a network that listens, the cost of reading every sensor.")
    batch_size: int
    next_round: int = Field(description="The first round that was open when the plan was published.")
    period_seconds: float | None
    start_time: datetime | None = Field(description="When round 0 starts, in a network with a period.")
    network_id: str = Field(description="Changes when a network is deleted and made anew.")
    policy: str = "active"
    auto_add: bool = False
    round_to: str = "start"
    sampling: Sampling = "independent"
    seed: int = 0
    thresholds: list[int] | None = Field(
        default=None, description="Each p as the integer that the schedule takes; null under `independent`."
    )

    @classmethod
    def of(
        cls, network_id: str, settings: Settings, p: NDArray[np.float64], *, version: int, next_round: int
    ) -> Self:
        return cls(
            version=version,
            sensors=settings.ids,
            p=p.tolist(),
            budget=settings.budget
            if settings.budget and settings.policy != "listen"
            else float(p @ settings.bounds.cost),
            batch_size=settings.batch_size,
            next_round=next_round,
            period_seconds=settings.period_seconds,
            start_time=datetime.fromtimestamp(settings.start, UTC) if settings.period_seconds else None,
            network_id=network_id,
            policy=settings.policy,
            auto_add=settings.auto_add,
            round_to=settings.rounding,
            sampling=settings.sampling,
            seed=settings.seed or 0,
            thresholds=None if settings.sampling == "independent" else list(map(threshold, p.clip(0, 1))),
        )


class Counters(BaseModel):
    """Readings by outcome. Always, accepted = folded + duplicate + late + invalid + pending."""

    accepted: int = 0
    folded: int = 0
    duplicate: int = 0
    late: int = 0
    invalid: int = 0
    pending: int = 0


class Status(BaseModel):
    """How far a network has come."""

    rounds: int = Field(default=0, description="Rounds folded into the estimate.")
    batches: int = 0
    next_round: int = Field(default=0, description="The first open round.")
    oldest_round: int = Field(
        default=0, description="A reading for an earlier round is too late to be folded."
    )
    revisions: int = Field(
        default=0, description="Times that late readings or a repair changed the estimate."
    )
    counters: Counters = Field(default_factory=Counters)
    lost_entries: int = Field(
        default=0, description="Stream entries that Redis lost before they were folded."
    )


class BatchReport(BaseModel):
    """One folded batch."""

    batch: int = Field(description="Counts from 1.")
    last_round: int
    rounds: int = Field(description="Rounds folded so far.")
    readings: int = Field(description="Readings in this batch.")
    relative_error: float | None
    plan_change: float = Field(description="Σ|p − p_before| / Σp.")
    plan_version: int
    time: datetime


class SensorHealth(BaseModel):
    """One sensor's record in the closed batches, and what looks wrong with it."""

    id: str
    p: float
    last_heard: datetime | None
    last_round: int | None = Field(description="The highest round that it has a reading for.")
    expected: float = Field(description="Readings that the plans asked for.")
    received: int
    silent: bool = False
    stuck: bool = False
    lossy: bool = False
    over_reporting: bool = False
    outlier: bool = False
    shifted: bool = False
    wraps: bool = False
    late: bool = False
    off_schedule: bool = False
    clock: bool = False
    retired: bool
    explanations: dict[str, str] = Field(
        default={}, description="For each flag that is set, the evidence and the fix."
    )

    @computed_field(description="The names of the flags that are set.")  # type: ignore[prop-decorator]
    @property
    def flags(self) -> list[str]:
        return [flag for flag in FLAGS if getattr(self, flag)]

    def flagged(self, explanations: dict[str, str]) -> Self:
        """A copy with these further flags set."""
        flags = dict.fromkeys(explanations, True)
        return self.model_copy(update={**flags, "explanations": explanations | self.explanations})


class Health(BaseModel):
    sensors: list[SensorHealth]
    silence_seconds: float = Field(description="How long a sensor may now go unheard before it is silent.")
    longer_silence_seconds: dict[str, float] = Field(
        default={}, description="The same for each sensor that reports on change or has shown a slower timer."
    )


class LateReading(BaseModel):
    sensor: str
    round: int
    value: float
    p: float | None


class InvalidEntry(BaseModel):
    reason: str
    entry: str = Field(description="The start of what was sent.")
