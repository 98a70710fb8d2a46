"""The user's options for reading a file."""

import math
from collections.abc import Sequence
from typing import TypedDict

from ._messages import RecordingError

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
    hold: float | None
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
        if (given := options.get(key)) not in (None, *choices):
            raise RecordingError(f"--{key.replace('_', '-')} {given}: choose from {', '.join(choices)}")
    if (period := options.get("period")) is not None and not 0 < period < math.inf:
        raise RecordingError(f"--period {period:g}: give a number of seconds above 0")
    if not (options.get("hold") or 0) >= 0:
        raise RecordingError("--hold: give a number of seconds, inf for no limit, or 0 to carry no value on")
    if (options.get("header") or 0) < 0:
        raise RecordingError("--header: give the number of a line, or 0 for none")
    if options.get("round_column") is not None and options.get("time_column") is not None:
        raise RecordingError("pass --round-column or --time-column, not both")
    if options.get("layout") == "wide" and (options.get("sensor_column") or options.get("value_column")):
        raise RecordingError("--layout wide takes no --sensor-column or --value-column; drop either")
