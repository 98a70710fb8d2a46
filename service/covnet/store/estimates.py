"""The large results that the coordinator stores for the API to read."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from covnet.estimation import Estimate
from covnet.estimation.fitted import Fit
from covnet.network.latest import LatestRounds
from covnet.network.settings import Settings
from covnet.store import archive


@dataclass(frozen=True)
class StoredEstimate:
    """The running estimate, with the settings and the plan of the same moment."""

    estimate: Estimate
    settings: Settings
    plan: NDArray[np.float64]
    warnings: dict[str, list[str]]
    """For each flagged sensor that may have spoiled the estimate, the sentences that say how."""

    def dump(self) -> memoryview:
        header = {"settings": self.settings.model_dump(mode="json"), "warnings": self.warnings}
        return archive.dump(header, estimate=self.estimate.to_arrays(), plan={"p": self.plan})

    @classmethod
    def load(cls, data: bytes) -> Self:
        header, groups = archive.load(data)
        settings = Settings.model_validate(header["settings"])
        return cls(
            Estimate.from_arrays(groups["estimate"]),
            settings,
            groups["plan"]["p"],
            header.get("warnings", {}),
        )


@dataclass(frozen=True)
class StoredFit:
    fit: Fit
    skipped_rounds: int
    """Closed rounds that the model never saw, because they came faster than it could take them."""

    def dump(self) -> memoryview:
        return archive.dump({"skipped_rounds": self.skipped_rounds}, fit=self.fit.to_arrays())

    @classmethod
    def load(cls, data: bytes) -> Self:
        header, groups = archive.load(data)
        return cls(Fit.from_arrays(groups["fit"]), header["skipped_rounds"])


@dataclass(frozen=True)
class StoredRounds:
    """The readings of the latest rounds, from which the API fills in the field."""

    latest: LatestRounds

    def dump(self) -> memoryview:
        rounds, values = self.latest
        seen = ~np.isnan(values)
        arrays: archive.Arrays = {"rounds": rounds, "seen": np.packbits(seen), "values": values[seen]}
        return archive.dump({"sensors": values.shape[1]}, latest=arrays)

    @classmethod
    def load(cls, data: bytes) -> Self:
        header, groups = archive.load(data)
        rounds = groups["latest"]["rounds"]
        values = np.full((len(rounds), header["sensors"]), np.nan)
        seen = np.unpackbits(groups["latest"]["seen"], count=values.size).reshape(values.shape) > 0
        values[seen] = groups["latest"]["values"]
        return cls(LatestRounds(rounds, values))
