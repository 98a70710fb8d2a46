"""Checking parsed readings against a network's settings, and packing them as one stream entry."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple
from unicodedata import normalize

import numpy as np

from covnet import limits
from covnet.ingest.errors import BadInput, too_large, unknown_sensor
from covnet.network import packed
from covnet.network.batch import Floats
from covnet.network.reports import InvalidEntry
from covnet.network.settings import Settings

Omission = Literal["not_a_number", "retired", "unknown", "no_room", "malformed"]
"""Why a value was left out of a request whose other readings were stored."""

EXPECTED_OMISSIONS = frozenset(["not_a_number", "retired"])
"""Those that come of ordinary use, and call for no warning."""

FIELDS = ("sensor", "round", "time", "value", "p")
HINTS = {
    "sensor": 'give the id as a string, such as "7"',
    "round": f"give a whole number from 0 to {limits.MAX_ROUND:.0e}",
    "value": f"give a finite number within ±{limits.MAX_VALUE:g}, or null for no reading",
    "values": f"give finite numbers within ±{limits.MAX_VALUE:g}, with null for no reading",
    "p": f"give the probability that the reading was drawn with, from {limits.MIN_P:g} to 1",
    "readings": "give a list of readings, or an object of columns",
    "progress": "give the last round sent, or an object that gives it for each sensor",
}


class ReadingColumns(NamedTuple):
    """Parsed readings, whatever format they came in. A value of None is no reading."""

    sensor: Sequence[str]
    round: Sequence[float | None]
    time: Sequence[float | None]
    value: Sequence[float | None]
    p: Sequence[float | None]
    where: Callable[[int, str], str]
    """Gives the place of a row's field in the sender's terms, such as `line 3, value`, for error messages."""
    declares: Sequence[str] | None = ()
    """The sensors that have now sent everything up to the last of these rounds. None stands for all."""


class EntryBuilder:
    """Collects the readings of one request, and checks them against the network's settings.

    Under `auto_add`, an unknown sensor gets the next free position and is listed in `new_sensors`. The
    entry is valid only if there are none: the caller adds them to the network, and parses the body again.

    Args:
        arrival: the Unix time at which the request came.
        no_room: why the network takes no more sensors, if that is known already.
    """

    def __init__(self, settings: Settings, arrival: float, no_room: str | None = None) -> None:
        self.settings, self.arrival, self._no_room = settings, arrival, no_room
        self.new_sensors: dict[str, int] = {}
        self.left_out: Counter[Omission] = Counter()
        self.faults: dict[Omission, InvalidEntry] = {}
        """The first example of each kind of omission that the sender should hear of."""
        self.records = b""
        self.progress: packed.Progress = []
        self._furthest = 0

    def entry(self) -> packed.CheckedEntry:
        count = len(self.records) // packed.READING.size
        check_count(count)
        if self.faults and not (count or self.progress):
            raise BadInput.at("body", "; ".join(self.warnings))
        return packed.CheckedEntry(packed.frame(self.records, self.progress), count, self._furthest)

    def count_before(self, round: int) -> int:
        return int(np.count_nonzero(np.frombuffer(self.records, packed.READING_DTYPE)["round"] < round))

    @property
    def warnings(self) -> list[str]:
        return [f"{self.left_out[kind]:,} left out: {fault.reason}" for kind, fault in self.faults.items()]

    def leave_out(self, kind: Omission, reason: str = "", sent: str = "") -> None:
        self.left_out[kind] += 1
        if kind not in EXPECTED_OMISSIONS and kind not in self.faults:
            self.faults[kind] = InvalidEntry(reason=reason, entry=sent[:200])

    def position(self, sensor: str) -> int | None:
        """A sensor's position, or None if the network has no room for it. KeyError if it may not join."""
        if (known := self.settings.index.get(sensor, self.new_sensors.get(sensor))) is not None:
            return known
        # An accent may be part of its letter or, as macOS writes it, follow it. The two look the same.
        for spelling in (normalize("NFC", sensor), normalize("NFD", sensor)):
            if (known := self.settings.index.get(spelling)) is not None:
                return known
        if not (self.settings.auto_add and 0 < len(sensor) <= limits.MAX_ID_LENGTH):
            raise KeyError(sensor)
        position = len(self.settings.sensors) + len(self.new_sensors)
        most = min(limits.MAX_SENSORS, limits.MAX_BATCH_CELLS // self.settings.batch_size)
        if position < most and not self._no_room:
            return self.new_sensors.setdefault(sensor, position)
        cause = self._no_room or (
            f"the network is at its limit of {most:,} sensors; check the sender for ids that keep changing"
        )
        self.leave_out("no_room", f"the new sensor {sensor!r} cannot join: {cause}", sensor)
        return None

    def add_records(self, records: bytes, furthest_round: int) -> None:
        """Add readings that have been checked and packed."""
        if records:
            self.records += records
            self._furthest = max(self._furthest, furthest_round)

    def add(self, part: ReadingColumns) -> None:
        sensors, rounds = self._positions(part), self._rounds(part)
        values = _floats(part.value)
        columns = [rounds, values, _floats(part.p), sensors]
        if not (kept := ~np.isnan(values + sensors)).all():
            columns = [column[kept] for column in columns]
        last = int(rounds.max(initial=0))
        self.refuse_timestamp(last, lambda: part.where(int(rounds.argmax()), "round"))
        self.add_records(packed.records(*columns), last)
        if part.declares is None:
            self.progress.append((last, packed.EVERY_SENSOR))
        else:
            index = self.settings.index
            self.progress += [(last, index[sensor]) for sensor in part.declares if sensor in index]

    def declare(self, given: float | dict[str, float]) -> None:
        """Add progress: a round for every sensor, or one for each sensor named."""
        declared: list[tuple[float, int | None]]
        if isinstance(given, dict):
            try:
                declared = [(last, self.position(sensor)) for sensor, last in given.items()]
            except KeyError as unknown:
                raise unknown_sensor("progress", *unknown.args) from None
        else:
            declared = [(given, packed.EVERY_SENSOR)]
        for last, sensor in declared:
            if last != int(last):
                raise BadInput.at("progress", HINTS["round"])
            fix = "give (time − start_time) / period_seconds, rounded down"
            self.refuse_timestamp(last, lambda: "progress", fix)
            if sensor is not None:
                self.progress.append((int(last), sensor))

    def refuse_timestamp(
        self, round: float, field: Callable[[], str], fix: str = "send it as `time`"
    ) -> None:
        """Refuse a round that looks like a Unix timestamp. It would make every true reading late."""
        if self.settings.mistakes_time(round, self.arrival):
            message = f"{round:.0f} looks like a Unix time, but this is the number of a round; {fix}"
            raise BadInput.at(field(), message)

    def _positions(self, part: ReadingColumns) -> Floats:
        """Each reading's position, or NaN if it is left out."""
        sensors = _floats(map(self.settings.index.get, part.sensor))
        if np.isnan(sensors).any():
            try:
                sensors = _floats(map(self.position, part.sensor))
            except KeyError as unknown:
                (sensor,) = unknown.args
                raise unknown_sensor(part.where(part.sensor.index(sensor), "sensor"), sensor) from None
        if retired := self.settings.retired:
            for i in np.flatnonzero(np.isin(sensors, list(retired))).tolist():
                if part.p[i] is None and part.value[i] is not None:
                    if self.settings.policy != "listen":
                        raise retired_sensor(part.where(i, "sensor"), part.sensor[i])
                    sensors[i] = np.nan  # a device that follows no plan cannot know that it is retired
                    self.leave_out("retired")
        return sensors

    def _rounds(self, part: ReadingColumns) -> Floats:
        given = _floats(part.round)
        if (given == np.floor(given)).all() and not any(part.time):
            return given
        return _floats(self._round(part, i) for i in range(len(given)))

    def _round(self, part: ReadingColumns, i: int) -> int:
        round, time = part.round[i], part.time[i]
        if round is not None and time is not None:
            raise BadInput.at(part.where(i, "time"), "give `round` or `time`, not both")
        if round is not None and round.is_integer():
            return int(round)
        if round is not None or (time is None and self.settings.period_seconds is None):
            shown = "missing" if round is None else round
            raise BadInput.at(part.where(i, "round"), f"{shown}; {HINTS['round']}")
        try:
            return self.settings.round_at(self.arrival if time is None else time)
        except ValueError as error:
            raise BadInput.at(part.where(i, "time"), str(error)) from None


def _floats(column: Iterable[float | None]) -> Floats:
    """A column as an array, with NaN for None."""
    return np.fromiter(column, np.float64)


def check_count(readings: int) -> None:
    if readings > limits.MAX_REQUEST_READINGS:
        raise too_large(f"{limits.MAX_REQUEST_READINGS:,} readings")


def retired_sensor(field: str, sensor: str) -> BadInput:
    return BadInput.at(field, f"{sensor!r} is retired, so the plan has no p for it; leave it out, or give p")
