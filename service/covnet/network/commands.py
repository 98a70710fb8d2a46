"""Decisions that depend on a clock or an operator.

Each is written to the readings stream before it takes effect, so replaying the stream repeats it at
the same place. The entry carries the network's secret, which a node cannot read and so cannot forge.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, Field, TypeAdapter

from covnet.network.settings import Settings


class Flush(BaseModel):
    """Close everything up to the furthest round reported or declared."""

    kind: Literal["flush"] = "flush"


class Close(BaseModel):
    """Close the rounds up to and including this one: their grace has run out."""

    kind: Literal["close"] = "close"
    through: int


class Review(BaseModel):
    """Count these sensors as silent, unless heard after `heard_by` (Unix ms), and solve a new plan."""

    kind: Literal["review"] = "review"
    silent: list[int]
    heard_by: int


class Reconfigure(BaseModel):
    """Take these settings, unless later ones are in force."""

    kind: Literal["reconfigure"] = "reconfigure"
    settings: Settings
    version: int


class Lost(BaseModel):
    """The stream counts this many more entries than were read: fewer, if it was deleted."""

    kind: Literal["lost"] = "lost"
    entries: int


Command = Flush | Close | Review | Reconfigure | Lost
parse_command = TypeAdapter[Command](Annotated[Command, Field(discriminator="kind")]).validate_json
