"""Filling in a network's latest rounds, from the readings and the model that the coordinator stores."""

import asyncio
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np

from covnet.api.backend import Backend
from covnet.api.results import Result, unfittable
from covnet.estimation.fitted import Fit
from covnet.estimation.fitted.live import FilledRound, fill_last_round
from covnet.estimation.fitted.parameters import FieldParameters
from covnet.network.latest import LatestRounds
from covnet.network.settings import Settings
from covnet.store.estimates import StoredFit, StoredRounds

_FIRST_MODEL_SECONDS = 10
_NO_MODEL = "there is no model until the next batch is fitted, so each value is its sensor's nearest reading"
_LATEST_TIME = datetime.max.replace(tzinfo=UTC).timestamp() - 1


class Ingredients(NamedTuple):
    latest: LatestRounds
    fit: Fit | None
    settings: Settings

    @property
    def parameters(self) -> FieldParameters | None:
        return self.fit.parameters if self.fit else None

    @property
    def fallback(self) -> str | None:
        """Why no model fills in the values, if none does."""
        return self.parameters.shortfall if self.parameters else unfittable(self.settings) or _NO_MODEL


@dataclass(frozen=True)
class FieldSource:
    """What a reply is made from. It is loaded only if the reply is not in the cache."""

    settings: Settings
    stale: bool
    version: Hashable
    rounds: Result[StoredRounds]
    fitted: Result[StoredFit] | None

    async def load(self) -> Ingredients:
        stored = await self.rounds.load()
        added = len(self.settings.sensors) - stored.latest.values.shape[1]
        values = np.pad(stored.latest.values, ((0, 0), (0, max(added, 0))), constant_values=np.nan)
        fit = (await self.fitted.load()).fit if self.fitted else None
        latest = LatestRounds(stored.latest.rounds, values[:, : len(self.settings.sensors)])
        return Ingredients(latest, fit, self.settings)


async def field_source(
    backend: Backend, name: str, view: Literal["field", "series"], wait: float | None
) -> FieldSource:
    """With `wait`, wait that long for a model of every closed round. Without, wait only for a first model."""
    results, record = backend.results, await backend.networks.record(name)
    if wait is None:
        wait = _FIRST_MODEL_SECONDS if record.stamps["fitted"] < 0 else 0
    settings = (await backend.definition(name, record)).settings
    fitted, rounds = await asyncio.gather(results.fitted(name, settings, wait), results.rounds(name, view))
    if wait:  # more readings may have come meanwhile
        rounds = await results.rounds(name, view)
    settings = (await backend.definition(name, rounds.record)).settings
    version = rounds.version, fitted and fitted.version, rounds.record.settings_version, rounds.stale
    return FieldSource(settings, rounds.stale, version, rounds, fitted)


def last_round(made_from: Ingredients) -> tuple[int | None, FilledRound]:
    """The number of the latest round that the network has reached, and its field."""
    (rounds, values), fit, _ = made_from
    if len(rounds):
        return int(rounds[-1]), fill_last_round(made_from.parameters, rounds, values)
    # A network that an earlier release stored kept no readings, but its fit describes its last round.
    filled = np.full((3, values.shape[1]), np.nan)
    if fit and fit.parameters is None:
        filled[:, : len(fit.value)] = fit.value, fit.sd, fit.surprise
        return fit.last_round, FilledRound(*filled)
    return None, FilledRound(*filled)


def time_of(settings: Settings, round: int | None) -> str | None:
    """When a round starts, in RFC 3339; None if the network is not on the clock."""
    if round is None or settings.period_seconds is None:
        return None
    start = min(settings.start + round * settings.period_seconds, _LATEST_TIME)
    return datetime.fromtimestamp(start, UTC).isoformat().replace("+00:00", "Z")
