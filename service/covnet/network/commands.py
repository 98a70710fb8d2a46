"""Decisions that depend on a clock or an operator.

Each is written to the readings stream before it takes effect, so replaying the stream repeats it at
the same place. The entry carries the network's secret, which a node cannot read and so cannot forge.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, Field, TypeAdapter

from covnet.network.settings import Settings


class Flush(BaseModel):
    """Close everything up to the furthest credible round that was reported or declared."""

    kind: Literal["flush"] = "flush"


class Close(BaseModel):
    """Close the rounds up to and including this one: their grace has run out."""

    kind: Literal["close"] = "close"
    through: int


class CatchUp(BaseModel):
    """Fold the late readings that are waiting, and go back if the network is stranded."""

    kind: Literal["catch_up"] = "catch_up"


class Review(BaseModel):
    """Count these sensors as silent, unless heard after `heard_by` (Unix ms), and solve a new plan."""

    kind: Literal["review"] = "review"
    silent: list[int]
    heard_by: int


class Reconfigure(BaseModel):
    """Take these settings, unless later ones are in force, and make the repairs that came with them."""

    kind: Literal["reconfigure"] = "reconfigure"
    settings: Settings
    version: int
    reset: list[int] = []
    """The positions of the sensors whose past is to be forgotten."""
    next_round: int | None = None
    """The round from which the network is to go on."""


class Lost(BaseModel):
    """The stream counts this many more entries than were read: fewer, if it was deleted."""

    kind: Literal["lost"] = "lost"
    entries: int


Command = Flush | Close | CatchUp | Review | Reconfigure | Lost
parse_command = TypeAdapter[Command](Annotated[Command, Field(discriminator="kind")]).validate_json
