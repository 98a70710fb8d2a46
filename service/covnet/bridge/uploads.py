"""Storing the journal's readings in the network, so that a bad one costs no other."""

import asyncio

from covnet.bridge.journal import JournalEntry, Row
from covnet.bridge.problems import ProblemLog, log
from covnet.client import AsyncClient, CovnetError, Plan, RefusedError, UnavailableError

_BAD_CONTENT = (413, 422)  # any other refusal is not the readings' fault, and they are kept
_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 4.0  # less than the service's default grace


class Uploader:
    def __init__(self, client: AsyncClient, network: str, problems: ProblemLog) -> None:
        self._client, self._network, self._problems = client, network, problems
        self._plan: Plan | None = None
        self._p: dict[str, float] = {}
        self.stored = 0

    async def store(self, entry: JournalEntry) -> None:
        """Return once each reading is stored, or reported as one that the network will never take."""
        wait = 0.0
        while entry.rows:
            try:
                await self._send(await self._usable(entry.rows), entry.key)
                break
            except CovnetError as error:
                self._problems.report("service", str(error.status), f"keeping readings and retrying: {error}")
                wait = min(max(2 * wait, _FIRST_RETRY_SECONDS), _LONGEST_RETRY_SECONDS)
                asked = error.retry_after if isinstance(error, UnavailableError) else None
                await asyncio.sleep(max(wait, min(asked or 0, 60)))
        if wait:
            log.info("the service takes readings again")

    async def _usable(self, rows: list[Row]) -> list[Row]:
        """Leave out what the plan shows to be unwanted, which is far cheaper than having it refused."""
        if self._plan and not any(map(self._objection, rows)):
            return rows
        self._plan = await self._client.plan(self._network)  # a sensor may have been added a moment ago
        self._p = dict(zip(self._plan.sensors, self._plan.p, strict=True))
        usable = []
        for row in rows:
            if objection := self._objection(row):
                self._problems.report("sensor", row[0], f"a reading of {row[0]!r} was left out: {objection}")
            else:
                usable.append(row)
        return usable

    def _objection(self, row: Row) -> str | None:
        sensor, _, _, round, p = row
        plan, planned = self._plan, self._p.get(sensor)
        assert plan
        if planned is None and not plan.auto_add:
            return "the network has no such sensor; add it, switch on auto_add, or pass --skip-field"
        if planned == 0 and p is None:
            return "the sensor is retired; pass --skip-field to leave it out without this warning"
        if round is None and plan.period_seconds is None:
            return "it has no `round`, and the network has no period_seconds to turn a time into one"
        return None

    async def _send(self, rows: list[Row], key: str) -> None:
        """A refusal is of the whole request, so it is halved until the readings at fault stand alone."""
        if not rows:
            return
        sensor, value, *others = zip(*rows, strict=True)
        time, round, p = (None if column.count(None) == len(rows) else column for column in others)
        try:
            receipt = await self._client.observe(
                self._network, sensor=sensor, value=value, time=time, round=round, p=p, idempotency_key=key
            )
        except CovnetError as error:
            if error.status not in _BAD_CONTENT:
                raise
            self._plan = None  # the settings may have changed
            if isinstance(error, RefusedError) and error.status == 422 and "body" in error.errors:
                # All were left out, as in a flood of new ids. Halving would hold up the known sensors.
                self._problems.report("receipt", "left out", error.errors["body"])
            elif len(rows) == 1:
                self._problems.report("sensor", sensor[0], f"a reading of {sensor[0]!r} was refused: {error}")
            else:
                await self._send(rows[: len(rows) // 2], f"{key}a")
                await self._send(rows[len(rows) // 2 :], f"{key}b")
            return
        self.stored += receipt["accepted"]
        for warning in receipt.get("warnings", ()):
            self._problems.report("receipt", "left out", warning)
        if late := receipt.get("late"):
            fix = "check the devices' clocks, or raise the network's late_rounds"
            self._problems.report("receipt", "late", f"{late} readings were too old to be folded; {fix}")
