"""The packed stream entry, version 1. All numbers are little-endian and nothing is padded.

    header    "CN", version u8, 0 u8, readings u32, declarations u32
    reading   round i64, value f64, p f64 (NaN: the plan's), sensor u16
    progress  round i64, sensor u16 (65535: every sensor)

Readings are whole records, so those of many entries become one array with a single join.
"""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covnet import limits

EVERY_SENSOR = 0xFFFF
READING = struct.Struct("<qddH")
READING_DTYPE = np.dtype([("round", "<i8"), ("value", "<f8"), ("p", "<f8"), ("sensor", "<u2")])
_HEADER = struct.Struct("<2sBxII")
_PROGRESS = struct.Struct("<qH")
_MAGIC, _VERSION = b"CN", 1

Progress = list[tuple[int, int]]
"""Declarations, each as (round, sensor)."""


class CheckedEntry(NamedTuple):
    """One request's readings and progress, valid under the settings that they were checked against."""

    packed: bytes
    readings: int
    furthest_round: int


def pack(
    sensor: ArrayLike,
    round: ArrayLike,
    value: ArrayLike,
    p: ArrayLike | None = None,
    *,
    progress: int | Mapping[int, int] | None = None,
) -> bytes:
    """Many readings as the value of one entry's `packed` field.

    `sensor` holds positions in the plan's `sensors`. A scalar stands for a whole column. Without `p`, the
    plan in force applies. `progress` is a round for every sensor, or a mapping from position to round.
    """
    columns = np.broadcast_arrays(np.atleast_1d(round), value, np.nan if p is None else p, sensor)
    if columns[0].ndim != 1 or len(columns[0]) > limits.MAX_REQUEST_READINGS:
        raise ValueError(f"pack flat columns of at most {limits.MAX_REQUEST_READINGS:,} readings at a time")
    if progress is None or isinstance(progress, Mapping):
        declared = [(last, index) for index, last in (progress or {}).items()]
        _require_whole("progress's sensor", [index for _, index in declared], limits.MAX_SENSORS - 1)
    else:
        declared = [(progress, EVERY_SENSOR)]
    _require_whole("sensor", columns[3], limits.MAX_SENSORS - 1)
    _require_whole("round", columns[0], limits.MAX_ROUND)
    _require_whole("progress", [last for last, _ in declared], limits.MAX_ROUND)
    return frame(records(*columns), [(int(last), int(index)) for last, index in declared])


def _require_whole(field: str, given: ArrayLike, most: int) -> None:
    numbers = np.asarray(given)
    if numbers.size and not (
        (numbers.dtype.kind in "iu" or (numbers.dtype.kind == "f" and (np.floor(numbers) == numbers).all()))
        and numbers.min() >= 0
        and numbers.max() <= most
    ):
        raise ValueError(f"{field} must be whole numbers from 0 to {most}")


def records(round: NDArray[Any], value: NDArray[Any], p: NDArray[Any], sensor: NDArray[Any]) -> bytes:
    """Reading records from columns that are known to be valid."""
    rows = np.empty(len(round), READING_DTYPE)
    rows["round"], rows["value"], rows["p"], rows["sensor"] = round, value, p, sensor
    return rows.tobytes()


def frame(readings: bytes, progress: Progress) -> bytes:
    header = _HEADER.pack(_MAGIC, _VERSION, len(readings) // READING.size, len(progress))
    return b"".join([header, readings, *(_PROGRESS.pack(*declared) for declared in progress)])


def unframe(packed: bytes) -> tuple[bytes, Progress]:
    """The reading records and the declarations in a packed value; ValueError says what is wrong."""
    if len(packed) < _HEADER.size or not packed.startswith(_MAGIC):
        raise ValueError('packed does not start with the 12-byte header, "CN" first')
    _, version, readings, declarations = _HEADER.unpack_from(packed)
    if version != _VERSION:
        raise ValueError(f"packed is in version {version}; send version {_VERSION}")
    if readings > limits.MAX_REQUEST_READINGS or declarations > limits.MAX_SENSORS + 1:
        raise ValueError(f"packed is too large; send at most {limits.MAX_REQUEST_READINGS:,} readings in one")
    end = _HEADER.size + readings * READING.size
    size = end + declarations * _PROGRESS.size
    if len(packed) != size:
        raise ValueError(f"packed has {len(packed)} bytes where its header promises {size}")
    return packed[_HEADER.size : end], list(_PROGRESS.iter_unpack(packed[end:]))
