"""The user's options for reading a file, and the reader's notes and warnings about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from ._recording import RecordingError

LAYOUTS = ("wide", "long", "transposed")
DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMALS = {"point": ".", "comma": ","}


class ReadOptions(TypedDict, total=False):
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


def check_options(options: ReadOptions) -> None:
    """Refuse keywords that are wrong whatever the file holds."""
    if unknown := options.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"read_recording() got an unexpected keyword argument {min(unknown)!r}")
    for key in ("missing", "ignore", "keep"):
        if isinstance(options.get(key), str):
            raise TypeError(f"{key} takes a list, such as [{options.get(key)!r}]")
    for key, choices in (("layout", LAYOUTS), ("date_order", DATE_ORDERS), ("decimal", DECIMALS)):
        if options.get(key) not in (None, *choices):
            raise RecordingError(
                f"--{key.replace('_', '-')} {options.get(key)}: choose from {', '.join(choices)}"
            )
    if (period := options.get("period")) is not None and not 0 < period < math.inf:
        raise RecordingError(f"--period {period:g}: give a number of seconds above 0")
    if (options.get("header") or 0) < 0:
        raise RecordingError("--header: give the number of a line, or 0 for none")
    if options.get("round_column") is not None and options.get("time_column") is not None:
        raise RecordingError("pass --round-column or --time-column, not both")
    if options.get("layout") == "wide" and (options.get("sensor_column") or options.get("value_column")):
        raise RecordingError(
            "--sensor-column and --value-column are for long files; drop them or --layout wide"
        )


@dataclass
class Remarks:
    """The sentences that end up in a recording's `notes` and `warnings`, each said once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)
