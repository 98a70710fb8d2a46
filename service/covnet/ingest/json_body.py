"""Observations as JSON: a list of readings, an object of columns, or whole rounds.

The forms are typed dictionaries. Building a pydantic model for each reading would cost more than all
the other work of a request.
"""

import re
from typing import Annotated, Any, NotRequired, TypeVar

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    TypeAdapter,
    ValidationError,
    with_config,
)
from typing_extensions import TypedDict

from covnet import limits
from covnet.ingest.errors import PLAIN, UNION_TAGS, BadInput, TooLarge, Wording, too_large
from covnet.ingest.readings import FIELDS, HINTS, EntryBuilder, ReadingColumns, check_count
from covnet.network.settings import Number, Probability, Settings
from covnet.network.times import parse_time

T = TypeVar("T")

Round = Annotated[Number, Field(ge=0, le=limits.MAX_ROUND, json_schema_extra={"type": "integer"})]
Value = Annotated[Number, Field(ge=-limits.MAX_VALUE, le=limits.MAX_VALUE)]
Time = Annotated[float, BeforeValidator(parse_time, json_schema_input_type=str | float)]

ListedP = Annotated[Number, Field(ge=0, le=1)]
"""A p in a list. It may be 0 where the value is null, so that a node can send the plan's list unchanged."""

# A parser needs tens of bytes for each value, however short its text, so values are counted beforehand.
_MOST_CONTAINERS = 1_000_000
_LIST = Field(fail_fast=True)
_CLOSED = with_config(ConfigDict(extra="forbid"))
_SENDS_COLUMNS = re.compile(rb'"readings"\s*:\s*\{').search
_STRING_OR_NAN = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|-?\bnan\b', re.IGNORECASE)

_IN_READINGS = 'this belongs to a reading; send {"readings": [{"sensor": …, "round": …, "value": …}]}'
_IN_ROUNDS = 'this belongs to a round; send {"rounds": [{"round": …, "values": […]}]}'
_WORDING = Wording(
    HINTS,
    misplaced={"sensor": _IN_READINGS, "value": _IN_READINGS, "values": _IN_ROUNDS},
    not_json="send one JSON object with its keys in double quotes, or CSV with `Content-Type: text/csv`",
)

_EACH, _ALL = UNION_TAGS
Progress = Annotated[
    Annotated[dict[str, Round], Field(max_length=limits.MAX_SENSORS), Tag(_EACH)]
    | Annotated[Round, Tag(_ALL)],
    Discriminator(lambda given: _EACH if isinstance(given, dict) else _ALL),
]


@_CLOSED
class ReadingRow(TypedDict):
    sensor: str
    round: NotRequired[Round | None]
    time: NotRequired[Time | None]
    value: Value | None
    p: NotRequired[Probability | None]


@_CLOSED
class Columns(TypedDict):
    sensor: Annotated[list[str], _LIST]
    round: NotRequired[Annotated[list[Round | None], _LIST] | None]
    time: NotRequired[Annotated[list[Time | None], _LIST] | None]
    value: Annotated[list[Value | None], _LIST]
    p: NotRequired[Annotated[list[ListedP | None], _LIST] | None]


@_CLOSED
class WholeRound(TypedDict):
    """Every sensor's value, in the order of the network's `sensors`."""

    round: NotRequired[Round | None]
    time: NotRequired[Time | None]
    values: Annotated[list[Value | None], _LIST]
    p: NotRequired[Annotated[list[ListedP | None], _LIST] | None]


@_CLOSED
class Observations(TypedDict, total=False):
    readings: Annotated[list[ReadingRow], _LIST] | None
    rounds: Annotated[list[WholeRound], _LIST] | None
    progress: Progress | None


@_CLOSED
class ObservationsInColumns(TypedDict):
    readings: Columns
    progress: NotRequired[Progress | None]


_ROWS, _COLUMNS = TypeAdapter(Observations), TypeAdapter(ObservationsInColumns)
ANY_FORM: TypeAdapter[Any] = TypeAdapter(Observations | ObservationsInColumns)


def parse_json(body: bytes, adapter: TypeAdapter[T], wording: Wording = PLAIN) -> T:
    if len(body) > _MOST_CONTAINERS and (
        body.count(b",") > limits.MAX_REQUEST_CELLS or body.count(b"[") + body.count(b"{") > _MOST_CONTAINERS
    ):
        raise too_large(f"{limits.MAX_REQUEST_READINGS:,} readings, and {limits.MAX_REQUEST_CELLS:,} values")
    try:
        return adapter.validate_json(body)
    except ValidationError as error:
        raise BadInput.from_pydantic(error.errors(include_url=False), wording) from None


def read_observations(body: bytes, builder: EntryBuilder) -> None:
    # The form is chosen first. With a union, pydantic would build every object, or parse the body twice.
    form: TypeAdapter[Any] = _COLUMNS if _SENDS_COLUMNS(body) else _ROWS
    try:
        given = parse_json(body, form, _WORDING)
    except BadInput as error:
        # JSON has no NaN, but Python and C print it for a failed read. It is no reading, as null is.
        if isinstance(error, TooLarge) or b"nan" not in body.lower():
            raise
        given = parse_json(_STRING_OR_NAN.sub(lambda found: found[1] or b"null", body), form, _WORDING)
    if not given:
        raise BadInput.at("body", "it is empty; send `readings`, `rounds` or `progress`")
    if given.get("progress") is not None:
        builder.declare(given["progress"])
    if given.get("rounds"):
        builder.add(_from_rounds(given["rounds"], builder.settings))
    if readings := given.get("readings"):
        builder.add(_from_rows(readings) if isinstance(readings, list) else _from_columns(readings))


def _from_rows(rows: list[ReadingRow]) -> ReadingColumns:
    check_count(len(rows))
    columns: dict[str, Any] = {field: [row.get(field) for row in rows] for field in FIELDS}
    return ReadingColumns(**columns, where=lambda i, field: f"readings[{i}].{field}")


def _from_columns(given: Columns) -> ReadingColumns:
    count, columns = len(given["sensor"]), dict[str, Any]()
    check_count(count)
    for field in FIELDS:
        column: Any = given.get(field)
        if column is not None and len(column) != count:
            message = f"it has {len(column)} entries and `sensor` has {count}; make the columns equally long"
            raise BadInput.at(f"readings.{field}", message)
        columns[field] = column or [None] * count
    if (stated := given.get("p")) and (None in stated or min(columns["p"]) < limits.MIN_P):
        for i, (value, p) in enumerate(zip(given["value"], stated, strict=True)):
            if _is_too_unlikely(value, p):
                raise BadInput.at(f"readings.p[{i}]", HINTS["p"])
    return ReadingColumns(**columns, where=lambda i, field: f"readings.{field}[{i}]")


def _from_rounds(rounds: list[WholeRound], settings: Settings) -> ReadingColumns:
    ids, rows, cells = settings.ids, list[Any](), list[tuple[int, int]]()
    if not ids:
        raise BadInput.at("rounds", "the network has no sensors yet; send `readings`, which name theirs")
    for i, whole in enumerate(rounds):
        values, stated = whole["values"], whole.get("p") or [None] * len(ids)
        for field, column in (("values", values), ("p", stated)):
            if len(column) != len(ids):
                message = (
                    f"it has {len(column)} entries; give one for each of the {len(ids)} sensors, or null"
                )
                raise BadInput.at(f"rounds[{i}].{field}", message)
        # A round with no readings keeps one row, since it still declares progress.
        for j in [j for j, value in enumerate(values) if value is not None] or [0]:
            if _is_too_unlikely(values[j], stated[j]):
                raise BadInput.at(f"rounds[{i}].p[{j}]", HINTS["p"])
            rows.append((ids[j], whole.get("round"), whole.get("time"), values[j], stated[j]))
            cells.append((i, j))
        check_count(len(rows) - i - 1)

    def where(row: int, field: str) -> str:
        i, j = cells[row]
        return f"rounds[{i}].{field}" if field in ("round", "time") else f"rounds[{i}].values[{j}]"

    sensor, round, time, value, p = zip(*rows, strict=True)
    return ReadingColumns(sensor, round, time, value, p, where, declares=None)


def _is_too_unlikely(value: float | None, p: float | None) -> bool:
    return value is not None and p is not None and p < limits.MIN_P
