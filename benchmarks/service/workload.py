"""The readings that every row uses, and the check that the service got them right."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd
from numpy.typing import NDArray

from covnet.client import Client
from covnet.stream import pack

BATCH_SIZE = 300
SHARE = 0.25


class Row(NamedTuple):
    work: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""


class Workload:
    """Correlated sensors, each read in a quarter of the rounds."""

    def __init__(self, n: int, batches: int) -> None:
        rng, rounds = np.random.default_rng(0), batches * BATCH_SIZE
        loadings = rng.standard_normal((8, n)) * rng.lognormal(0, 0.5, n)
        field = 20 + rng.standard_normal((rounds, 8)) @ loadings + rng.standard_normal((rounds, n))
        self.values = np.where(rng.random(field.shape) < SHARE, field.round(3), np.nan)
        self.ids, self.batches = [f"s{i}" for i in range(n)], batches
        self.readings = int(np.isfinite(self.values).sum())

    def create(self, client: Client, name: str) -> None:
        client.create(name, self.ids, SHARE * len(self.ids), batch_size=BATCH_SIZE)

    def columns(self, batch: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
        """A batch's sensors, rounds and values. Past the last batch, the readings repeat."""
        values = self.values[batch % self.batches * BATCH_SIZE :][:BATCH_SIZE]
        rounds, sensors = np.nonzero(np.isfinite(values))
        return sensors, rounds + batch * BATCH_SIZE, values[rounds, sensors]

    def packed(self, batch: int) -> bytes:
        return pack(*self.columns(batch), SHARE, progress=(batch + 1) * BATCH_SIZE - 1)

    def as_columns(self, batch: int) -> bytes:
        sensors, rounds, values = (column.tolist() for column in self.columns(batch))
        readings = {"sensor": [self.ids[i] for i in sensors], "round": rounds, "value": values}
        readings["p"] = [SHARE] * len(values)
        return orjson.dumps({"readings": readings, "progress": (batch + 1) * BATCH_SIZE - 1})

    def one_by_one(self) -> list[dict[str, str | int | float]]:
        return [
            {"sensor": self.ids[sensor], "round": round, "value": value, "p": SHARE}
            for batch in range(self.batches)
            for sensor, round, value in zip(*(c.tolist() for c in self.columns(batch)), strict=True)
        ]

    @cached_property
    def covariance(self) -> NDArray[np.float64]:
        """Each pair's correlation in the rounds that it shares, times each sensor's own deviation."""
        deviations = np.nanstd(self.values, axis=0)
        return np.asarray(pd.DataFrame(self.values).corr() * np.outer(deviations, deviations))

    def check(self, client: Client, name: str) -> None:
        np.testing.assert_allclose(client.covariance(name).values, self.covariance, rtol=1e-8, atol=1e-8)
