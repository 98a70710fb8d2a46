"""Sharing out the processes that fit models: one for the background, and one for readers who wait."""

import asyncio
import os
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from covnet.coordinator.duty_cycle import DutyCycle
from covnet.coordinator.fitting import child
from covnet.coordinator.fitting.child import LENGTH

_BACKGROUND_SHARE = 0.25  # of one core


class FitError(Exception):
    """The process ended without a result."""


class Lane:
    """One process, started when first needed, that works for at most `share` of the time."""

    def __init__(self, share: float) -> None:
        self.share = DutyCycle(share)
        self._process: Process | None = None

    async def run(self, job: memoryview) -> tuple[bytes, bytes]:
        """The new model and its view."""
        if self._process is None or self._process.returncode is not None:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", child.__name__),
                stdin=PIPE,
                stdout=PIPE,
                limit=2**22,
                # Out of the way of Ctrl-C, which is for the service to handle. In a session of its own,
                # Linux would give it an equal share of the CPU, however low its priority.
                preexec_fn=getattr(os, "setpgrp", None),
            )
        jobs, results = self._process.stdin, self._process.stdout
        assert jobs and results  # noqa: PT018

        async def result() -> bytes:
            return await results.readexactly(LENGTH.unpack(await results.readexactly(LENGTH.size))[0])

        try:
            jobs.write(LENGTH.pack(len(job)))
            jobs.write(job)
            return await result(), await result()
        except BaseException as error:
            await self.close()  # else the next job would get this one's result
            if isinstance(error, EOFError | OSError):
                raise FitError("the fitting process ended early, perhaps for lack of memory") from error
            raise

    async def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


class Fitter:
    def __init__(self) -> None:
        self._background, self._urgent = Lane(_BACKGROUND_SHARE), Lane(1)

    @asynccontextmanager
    async def turn(self, wanted: asyncio.Event) -> AsyncIterator[Lane]:
        """Wait in line for the background lane, and change to the other if `wanted` is set meanwhile."""
        async with self._background.share.turn(unless=wanted) as in_background:
            if in_background:
                yield self._background
                return
        async with self._urgent.share.turn():
            yield self._urgent

    async def close(self) -> None:
        await self._background.close()
        await self._urgent.close()
