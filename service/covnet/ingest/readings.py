"""Checking parsed readings against a network's settings, and packing them as one stream entry."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from math import nan
from time import time as unix_time
from typing import Any, NamedTuple

from covnet import limits
from covnet.ingest.errors import BadInput, too_large, unknown_sensor
from covnet.network import packed
from covnet.network.settings import Settings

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
    declares: Sequence[int] = ()
    """The sensors that have now sent everything up to the last of these rounds."""


def pack(
    parts: Iterable[ReadingColumns], progress: float | dict[str, float] | None, settings: Settings
) -> packed.CheckedEntry:
    records, declared, furthest = b"", _progress(progress, settings), 0
    for part in parts:
        sensors, rounds = _sensors(part, settings), _rounds(part, settings)
        p = [nan if p is None else p for p in part.p] if None in part.p else part.p
        columns: Iterable[Any] = rounds, part.value, p, sensors
        if None in part.value:
            sampled = [value is not None for value in part.value]
            columns = (compress(column, sampled) for column in columns)
        records += packed.records(*columns)
        last = max(rounds, default=0)
        if fault := _time_for_round(last, settings):
            raise BadInput.at(part.where(rounds.index(last), "round"), f"{fault}; send it as `time`")
        furthest = max(furthest, last)
        declared += [(last, sensor) for sensor in part.declares]
    count = len(records) // packed.READING.size
    check_count(count)
    return packed.CheckedEntry(packed.frame(records, declared), count, furthest if count else 0)


def check_count(readings: int) -> None:
    if readings > limits.MAX_REQUEST_READINGS:
        raise too_large(f"{limits.MAX_REQUEST_READINGS:,} readings")


def _sensors(part: ReadingColumns, settings: Settings) -> list[int]:
    try:
        sensors = list(map(settings.index.__getitem__, part.sensor))
    except KeyError as unknown:
        (sensor,) = unknown.args
        raise unknown_sensor(part.where(part.sensor.index(sensor), "sensor"), sensor) from None
    if not settings.retired.isdisjoint(sensors):
        for i, sensor in enumerate(sensors):
            if sensor in settings.retired and part.p[i] is None and part.value[i] is not None:
                message = (
                    f"{part.sensor[i]!r} is retired, so the plan has no p for it; leave it out, or give p"
                )
                raise BadInput.at(part.where(i, "sensor"), message)
    return sensors


def _rounds(part: ReadingColumns, settings: Settings) -> list[int]:
    given: Any = part.round
    if None not in given and not any(part.time) and (rounds := list(map(int, given))) == list(given):
        return rounds
    return [_round(part, i, settings) for i in range(len(given))]


def _round(part: ReadingColumns, i: int, settings: Settings) -> int:
    round, time = part.round[i], part.time[i]
    if round is not None and time is not None:
        raise BadInput.at(part.where(i, "time"), "give `round` or `time`, not both")
    if round is not None and round.is_integer():
        return int(round)
    if time is None:
        raise BadInput.at(
            part.where(i, "round"), f"{'missing' if round is None else round}; {HINTS['round']}"
        )
    try:
        return settings.round_at(time)
    except ValueError as error:
        raise BadInput.at(part.where(i, "time"), str(error)) from None


def _progress(given: float | dict[str, float] | None, settings: Settings) -> packed.Progress:
    if given is None:
        return []
    if isinstance(given, dict):
        if unknown := given.keys() - settings.index.keys():
            raise unknown_sensor("progress", min(unknown))
        declared = [(last, settings.index[sensor]) for sensor, last in given.items()]
    else:
        declared = [(given, packed.EVERY_SENSOR)]
    if not all(last.is_integer() for last, _ in declared):
        raise BadInput.at("progress", HINTS["round"])
    if declared and (fault := _time_for_round(max(declared)[0], settings)):
        raise BadInput.at("progress", f"{fault}; give (time − start_time) / period_seconds, rounded down")
    return [(int(last), sensor) for last, sensor in declared]


def _time_for_round(round: float, settings: Settings) -> str | None:
    """Why a round that looks like a Unix timestamp is refused: it would make every true reading late."""
    if settings.mistakes_time(round, unix_time()):
        return f"{round:.0f} looks like a Unix time, but this is the number of a round"
    return None
