"""Keeping one network's fitted model up to date: in the background, or at once for a reader who waits."""

import asyncio
import logging
from math import inf
from typing import NoReturn

from covnet.coordinator.fitting.backlog import Backlog
from covnet.coordinator.fitting.child import make_job
from covnet.coordinator.fitting.processes import FitError, Fitter
from covnet.estimation.arrays import Mean
from covnet.store.claim import Claim

_RETRY_SECONDS = 60
_READINGS_A_TURN = 250_000  # the most in one background fit, so that other networks are not kept waiting

log = logging.getLogger(__name__)


class Learner:
    def __init__(
        self, claim: Claim, backlog: Backlog, mean: Mean, state_lock: asyncio.Lock, fitter: Fitter
    ) -> None:
        self._claim, self._backlog, self._mean = claim, backlog, mean
        self._state_lock, self._fitter = state_lock, fitter
        self._behind, self._wanted = asyncio.Event(), asyncio.Event()
        self.note_change()

    def note_change(self) -> None:
        if self._backlog.updates:
            self._behind.set()

    def want(self) -> None:
        if self._backlog.updates:
            self._behind.set()
            self._wanted.set()

    async def run(self) -> NoReturn:
        while True:
            await self._behind.wait()
            try:
                await self._fit()
            except FitError as error:
                log.error(str(error), extra={"network": self._claim.name})
                await asyncio.sleep(_RETRY_SECONDS)

    async def _fit(self) -> None:
        async with self._fitter.turn(self._wanted) as lane:
            async with self._state_lock:
                taken = self._backlog.copy(readings=inf if self._wanted.is_set() else _READINGS_A_TURN)
            model, view = await lane.run(await asyncio.to_thread(make_job, taken, self._mean))
            await self._claim.save("fitted", memoryview(view), version := taken.updates[-1].version)
        # Only now, so that a checkpoint never drops batches whose view was not stored.
        async with self._state_lock:
            self._backlog.settle(model, version)
            self._wanted.clear()
            if not self._backlog.updates:
                self._behind.clear()
