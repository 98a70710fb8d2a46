"""The shapes of an observations body.

They are plain dictionaries, since building a model for each reading would cost more than all the rest.
"""

import re
from typing import Annotated, Any, NotRequired

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, TypeAdapter, with_config
from typing_extensions import TypedDict

from covnet import limits
from covnet.api.body import parse_json
from covnet.api.problems import UNION_TAGS, Wording
from covnet.network.settings import Number, Probability
from covnet.network.times import parse_time

Round = Annotated[Number, Field(ge=0, le=limits.MAX_ROUND, json_schema_extra={"type": "integer"})]
Value = Annotated[Number, Field(ge=-limits.MAX_VALUE, le=limits.MAX_VALUE)]
Time = Annotated[float, BeforeValidator(parse_time, json_schema_input_type=str | float)]

Chance = Annotated[Number, Field(ge=0, le=1)]
"""A p in a list. It may be 0 beside a null, so that the plan can be sent back as it is."""

_LIST = Field(fail_fast=True)
_CLOSED = with_config(ConfigDict(extra="forbid"))
_SENDS_COLUMNS = re.compile(rb'"readings"\s*:\s*\{').search

HINTS = {
    "sensor": 'give the id as a string, such as "7"',
    "round": f"give a whole number from 0 to {limits.MAX_ROUND:.0e}",
    "value": f"give a finite number within ±{limits.MAX_VALUE:g}, or null for no reading",
    "values": f"give finite numbers within ±{limits.MAX_VALUE:g}, with null for no reading",
    "p": f"give the probability that the reading was drawn with, from {limits.MIN_P:g} to 1",
    "readings": "give a list of readings, or an object of columns",
    "progress": "give the last round sent, or an object that gives it for each sensor",
}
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
class Reading(TypedDict):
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
    p: NotRequired[Annotated[list[Chance | None], _LIST] | None]


@_CLOSED
class WholeRound(TypedDict):
    """Every sensor's value, in the order of the network's `sensors`."""

    round: NotRequired[Round | None]
    time: NotRequired[Time | None]
    values: Annotated[list[Value | None], _LIST]
    p: NotRequired[Annotated[list[Chance | None], _LIST] | None]


@_CLOSED
class Observations(TypedDict, total=False):
    readings: Annotated[list[Reading], _LIST] | None
    rounds: Annotated[list[WholeRound], _LIST] | None
    progress: Progress | None


@_CLOSED
class ObservationsInColumns(TypedDict):
    readings: Columns
    progress: NotRequired[Progress | None]


_ROWS, _COLUMNS = TypeAdapter(Observations), TypeAdapter(ObservationsInColumns)
EITHER: TypeAdapter[Any] = TypeAdapter(Observations | ObservationsInColumns)


def parse_observations(body: bytes) -> Observations | ObservationsInColumns:
    # Told apart beforehand: a union would turn the whole body into Python objects first, or parse it twice.
    return parse_json(body, _COLUMNS, _WORDING) if _SENDS_COLUMNS(body) else parse_json(body, _ROWS, _WORDING)
