"""Storing a network's views: the large results that the API reads.

A view is stored when a reader asks for it and it is out of date. A new plan never waits for one.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any, Literal, NoReturn, get_args

import numpy as np

from covnet.estimation.fitted.live import rows_needed
from covnet.network.closing import Deadlines
from covnet.network.feed import Feed
from covnet.network.flags import sensor_health, warnings
from covnet.network.latest import LatestRounds, latest_rounds
from covnet.network.reports import Health
from covnet.store.claim import Claim
from covnet.store.estimates import StoredEstimate, StoredRounds
from covnet.store.networks import Record

StateView = Literal["estimate", "health", "field", "series"]


class ViewWriter:
    def __init__(
        self, claim: Claim, record: Record, feed: Feed, state_lock: asyncio.Lock, deadlines: Deadlines
    ) -> None:
        self._claim, self._feed, self._state_lock, self._deadlines = claim, feed, state_lock, deadlines
        self._stamps = dict(record.stamps)
        self._wanted = {view: asyncio.Event() for view in get_args(StateView)}
        self._saving = {view: asyncio.Lock() for view in get_args(StateView)}

    def jobs(self) -> list[Coroutine[Any, Any, NoReturn]]:
        return [self._on_demand(view) for view in get_args(StateView)]

    def want(self, view: str) -> None:
        if view in self._wanted:
            self._wanted[view].set()

    async def save(self, view: StateView) -> None:
        state = self._feed.state
        async with self._saving[view]:
            async with self._state_lock:
                revision = state.tally.plan_version + state.folding.revisions
                if (stamp := revision if view == "estimate" else self._feed.entries) == self._stamps[view]:
                    return
                encode = await asyncio.to_thread(self._capture, view)
            await self._claim.save(view, await asyncio.to_thread(encode), stamp)
            self._stamps[view] = stamp

    async def _on_demand(self, view: StateView) -> NoReturn:
        while True:
            await self._wanted[view].wait()
            self._wanted[view].clear()
            await self.save(view)

    def _capture(self, view: StateView) -> Callable[[], memoryview]:
        """Copy what the view needs of the state, and return the slower work of encoding the copy."""
        state = self._feed.state
        if view == "estimate":
            return StoredEstimate(
                state.folding.moments.estimate(), state.settings, state.plan, warnings(state)
            ).dump
        if view == "health":
            silence = self._deadlines.silence
            sensors = sensor_health(state, silence.last_heard(time.monotonic(), time.time()))
            allowed = zip(state.settings.ids, silence.allowed.tolist(), strict=False)
            longer = {sensor: seconds for sensor, seconds in allowed if seconds > silence.seconds}
            health = Health(sensors=sensors, silence_seconds=silence.seconds, longer_silence_seconds=longer)
            return lambda: memoryview(health.model_dump_json().encode())
        rounds, values = latest_rounds(state)
        rows = np.arange(len(rounds))
        if view == "field" and len(rounds):
            rows = rows_needed(rounds, values, len(rounds) - 1, len(rounds))
        return StoredRounds(LatestRounds(rounds[rows], values[rows])).dump
