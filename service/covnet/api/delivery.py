"""Checking observations against a network's settings, and packing them as one stream entry."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from math import nan
from time import time as unix_time
from typing import Any, NamedTuple

from covnet import limits
from covnet.api.body import too_large
from covnet.api.problems import Problem
from covnet.api.shapes import HINTS, Columns, Observations, ObservationsInColumns, Reading, WholeRound
from covnet.network import packed
from covnet.network.settings import Settings
from covnet.store.intake import Delivery

FIELDS = ("sensor", "round", "time", "value", "p")


class Table(NamedTuple):
    """Readings in any shape, as columns. A value of None is no reading."""

    sensor: Sequence[str]
    round: Sequence[float | None]
    time: Sequence[float | None]
    value: Sequence[float | None]
    p: Sequence[float | None]
    where: Callable[[int, str], str]
    """The name, as the sender knows it, of one row's field."""
    declares: Sequence[int] = ()
    """The sensors for which its last round is progress."""


def tables_of(body: Observations | ObservationsInColumns, settings: Settings) -> list[Table]:
    given: Any = body
    tables = [_from_rounds(given["rounds"], settings)] if given.get("rounds") else []
    if readings := body.get("readings"):
        tables.append(_from_rows(readings) if isinstance(readings, list) else _from_columns(readings))
    elif not body:
        raise Problem.at("body", "it is empty; send `readings`, `rounds` or `progress`")
    return tables


def pack(tables: Iterable[Table], progress: float | dict[str, float] | None, settings: Settings) -> Delivery:
    records, declared, furthest = b"", _progress(progress, settings), 0
    for table in tables:
        sensors, rounds = _sensors(table, settings), _rounds(table, settings)
        p = [nan if p is None else p for p in table.p] if None in table.p else table.p
        columns: Iterable[Any] = rounds, table.value, p, sensors
        if None in table.value:
            sampled = [value is not None for value in table.value]
            columns = (compress(column, sampled) for column in columns)
        records += packed.records(*columns)
        last = max(rounds, default=0)
        if fault := _time_for_round(last, settings):
            raise Problem.at(table.where(rounds.index(last), "round"), f"{fault}; send it as `time`")
        furthest = max(furthest, last)
        declared += [(last, sensor) for sensor in table.declares]
    count = len(records) // packed.READING.size
    check_count(count)
    return Delivery(packed.frame(records, declared), count, furthest if count else 0)


def check_count(readings: int) -> None:
    if readings > limits.MAX_REQUEST_READINGS:
        raise too_large(f"{limits.MAX_REQUEST_READINGS:,} readings")


def _from_rows(rows: list[Reading]) -> Table:
    check_count(len(rows))
    columns: dict[str, Any] = {field: [row.get(field) for row in rows] for field in FIELDS}
    return Table(**columns, where=lambda i, field: f"readings[{i}].{field}")


def _from_columns(given: Columns) -> Table:
    count, columns = len(given["sensor"]), dict[str, Any]()
    check_count(count)
    for field in FIELDS:
        column: Any = given.get(field)
        if column is not None and len(column) != count:
            message = f"it has {len(column)} entries and `sensor` has {count}; make the columns equally long"
            raise Problem.at(f"readings.{field}", message)
        columns[field] = column or [None] * count
    if (chances := given.get("p")) and (None in chances or min(columns["p"]) < limits.MIN_P):
        for i, (value, p) in enumerate(zip(given["value"], chances, strict=True)):
            if _is_too_unlikely(value, p):
                raise Problem.at(f"readings.p[{i}]", HINTS["p"])
    return Table(**columns, where=lambda i, field: f"readings.{field}[{i}]")


def _from_rounds(rounds: list[WholeRound], settings: Settings) -> Table:
    ids, rows, cells = settings.ids, list[Any](), list[tuple[int, int]]()
    for i, whole in enumerate(rounds):
        values, chances = whole["values"], whole.get("p") or [None] * len(ids)
        for field, column in (("values", values), ("p", chances)):
            if len(column) != len(ids):
                message = (
                    f"it has {len(column)} entries; give one for each of the {len(ids)} sensors, or null"
                )
                raise Problem.at(f"rounds[{i}].{field}", message)
        # A round in which all were silent keeps one row, since it still declares progress.
        for j in [j for j, value in enumerate(values) if value is not None] or [0]:
            if _is_too_unlikely(values[j], chances[j]):
                raise Problem.at(f"rounds[{i}].p[{j}]", HINTS["p"])
            rows.append((ids[j], whole.get("round"), whole.get("time"), values[j], chances[j]))
            cells.append((i, j))
        check_count(len(rows) - i - 1)

    def where(row: int, field: str) -> str:
        i, j = cells[row]
        return f"rounds[{i}].{field}" if field in ("round", "time") else f"rounds[{i}].values[{j}]"

    sensor, round, time, value, p = zip(*rows, strict=True)
    return Table(sensor, round, time, value, p, where, declares=[packed.EVERY_SENSOR])


def _is_too_unlikely(value: float | None, p: float | None) -> bool:
    return value is not None and p is not None and p < limits.MIN_P


def unknown_sensor(field: str, sensor: str) -> Problem:
    shown = sensor[: limits.MAX_ID_LENGTH]
    return Problem.at(
        field, f"unknown sensor {shown!r}; use an id from `sensors`, or PATCH `add_sensors` first"
    )


def _sensors(table: Table, settings: Settings) -> list[int]:
    try:
        sensors = list(map(settings.index.__getitem__, table.sensor))
    except KeyError as unknown:
        (sensor,) = unknown.args
        raise unknown_sensor(table.where(table.sensor.index(sensor), "sensor"), sensor) from None
    if not settings.retired.isdisjoint(sensors):
        for i, sensor in enumerate(sensors):
            if sensor in settings.retired and table.p[i] is None and table.value[i] is not None:
                message = (
                    f"{table.sensor[i]!r} is retired, so the plan has no p for it; leave it out, or give p"
                )
                raise Problem.at(table.where(i, "sensor"), message)
    return sensors


def _rounds(table: Table, settings: Settings) -> list[int]:
    given: Any = table.round
    if None not in given and not any(table.time) and (rounds := list(map(int, given))) == list(given):
        return rounds
    return [_round(table, i, settings) for i in range(len(given))]


def _round(table: Table, i: int, settings: Settings) -> int:
    round, time = table.round[i], table.time[i]
    if round is not None and time is not None:
        raise Problem.at(table.where(i, "time"), "give `round` or `time`, not both")
    if round is not None and round.is_integer():
        return int(round)
    if time is None:
        raise Problem.at(
            table.where(i, "round"), f"{'missing' if round is None else round}; {HINTS['round']}"
        )
    try:
        return settings.round_at(time)
    except ValueError as error:
        raise Problem.at(table.where(i, "time"), str(error)) from None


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
        raise Problem.at("progress", HINTS["round"])
    if declared and (fault := _time_for_round(max(declared)[0], settings)):
        raise Problem.at("progress", f"{fault}; give (time − start_time) / period_seconds, rounded down")
    return [(int(last), sensor) for last, sensor in declared]


def _time_for_round(round: float, settings: Settings) -> str | None:
    """Say if a round is plainly the present Unix time. Closing it would make every true reading late."""
    if settings.mistakes_time(round, unix_time()):
        return f"{round:.0f} looks like a Unix time, but this is the number of a round"
    return None
