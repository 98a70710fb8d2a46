"""What the user says about a file, and what the reader says back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

LAYOUTS = ("wide", "long", "transposed")
DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMALS = {"point": ".", "comma": ","}


class Options(TypedDict, total=False):
    """The keywords of `read_recording`. Each is the command-line flag of the same name."""

    missing: Sequence[str | float]
    ignore: Sequence[str | int]
    keep: Sequence[str | int]
    sensor_column: str | int | None
    value_column: str | int | None
    round_column: str | int | None
    time_column: str | int | None
    period: float | None
    layout: str | None
    header: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    date_order: str | None
    table: str | int | None


@dataclass
class Account:
    """The sentences that end up in a recording's `notes` and `warnings`, each said once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)
