"""Decoding the entries of a readings stream."""

import hashlib
import hmac
import struct
from math import nan
from typing import NamedTuple

from pydantic import ValidationError

from covnet import limits
from covnet.network import packed
from covnet.network.commands import Command, parse_command
from covnet.network.settings import Settings
from covnet.network.times import parse_time

Entry = tuple[bytes, list[bytes]]
"""An entry as Redis gives it: the id, then field names and values in turn."""

Position = tuple[int, int]
"""An entry's id: Redis's clock in Unix milliseconds, and a sequence number."""

_PLAIN_FIELDS = frozenset([b"sensor", b"round", b"time", b"value", b"p", b"progress", b"id"])


class UnknownCommand(Exception):
    """The stream holds a command that this version cannot obey. Skipping it would give a wrong state."""


class Message(NamedTuple):
    """What a sender put in one entry. Its readings are yet to be checked, many entries at a time."""

    readings: bytes
    progress: packed.Progress
    request: int | None
    """A digest of the `id` by which the sender marks a resend."""
    posted: int
    """Readings that the API had stored up to this entry, or 0 if it came by another way."""


def position(entry_id: bytes) -> Position:
    milliseconds, _, sequence = entry_id.partition(b"-")
    return int(milliseconds), int(sequence)


def entry_id(at: Position) -> str:
    return f"{at[0]}-{at[1]}"


def usual_reading(fields: list[bytes], index: dict[bytes, int]) -> bytes | None:
    """The record of a lone reading in the documented field order, else None. This is `decode`'s short cut."""
    try:
        a, sensor, b, round_, c, value, d, p = fields
        if a == b"sensor" and b == b"round" and c == b"value" and d == b"p" and (chance := float(p)) > 0:
            return packed.READING.pack(int(round_), float(value), chance, index[sensor])
    except (ValueError, KeyError, struct.error):
        pass
    return None


def decode(fields: list[bytes], settings: Settings, secret: bytes) -> Message | Command:
    """One entry's content. ValueError gives the reason why it is invalid."""
    named = dict(zip(fields[::2], fields[1::2], strict=True))
    if 2 * len(named) != len(fields):
        raise ValueError("a field is repeated; send one reading an entry, or use the packed form")
    if b"command" in named:
        return _command(named, secret)
    if b"packed" in named:
        readings, progress = packed.unframe(named[b"packed"])
    else:
        readings, progress = _plain(named, settings)
    for last, sensor in progress:
        if not 0 <= last <= limits.MAX_ROUND:
            raise ValueError(f"progress must be a round from 0 to {limits.MAX_ROUND}")
        if len(settings.sensors) <= sensor != packed.EVERY_SENSOR:
            raise ValueError(f"progress names sensor {sensor}; use a position in the plan's sensors")
    request = named.get(b"id")
    digest = int.from_bytes(hashlib.blake2b(request, digest_size=8).digest()) if request else None
    posted = named.get(b"posted", b"")
    return Message(readings, progress, digest, int(posted) if posted.isdigit() and len(posted) < 19 else 0)


def _command(named: dict[bytes, bytes], secret: bytes) -> Command:
    if not hmac.compare_digest(named.get(b"secret", b""), secret):
        raise ValueError("only the service may write commands; use the REST API")
    try:
        return parse_command(named[b"command"])
    except ValidationError:
        raise UnknownCommand("the stream holds a command from a newer covnet; upgrade this one") from None


def _plain(named: dict[bytes, bytes], settings: Settings) -> tuple[bytes, packed.Progress]:
    if unknown := named.keys() - _PLAIN_FIELDS:
        raise ValueError(f"unknown field {_text(min(unknown))}; use sensor, round, value, p and progress")
    if b"time" in named:
        if b"round" in named:
            raise ValueError("give round or time, not both")
        named[b"round"] = b"%d" % settings.round_at(parse_time(named[b"time"].decode(errors="replace")))
    sensor, index = packed.EVERY_SENSOR, settings.encoded_index
    if b"sensor" in named:
        if named[b"sensor"] not in index:
            raise ValueError(f"unknown sensor {_text(named[b'sensor'])}; use an id from the plan's sensors")
        sensor = index[named[b"sensor"]]
    progress = [(_whole(named, b"progress"), sensor)] if b"progress" in named else []
    if progress and not named.keys() & {b"round", b"value", b"p"}:
        return b"", progress
    if missing := {b"sensor", b"round", b"value"} - named.keys():
        raise ValueError(f"{min(missing).decode()} is missing; a reading needs sensor, round and value")
    p = _number(named, b"p") if b"p" in named else nan
    if b"p" in named and not p > 0:
        raise ValueError(f"p must be from {limits.MIN_P:g} to 1")
    return packed.READING.pack(_whole(named, b"round"), _number(named, b"value"), p, sensor), progress


def _number(named: dict[bytes, bytes], field: bytes) -> float:
    try:
        return float(named[field])
    except ValueError:
        raise ValueError(f"{field.decode()} must be a number, not {_text(named[field])}") from None


def _whole(named: dict[bytes, bytes], field: bytes) -> int:
    number = _number(named, field)
    if not (number.is_integer() and 0 <= number <= limits.MAX_ROUND):
        raise ValueError(f"{field.decode()} must be a whole number from 0 to {limits.MAX_ROUND}")
    return int(number)


def _text(raw: bytes) -> str:
    return repr(raw[: limits.MAX_ID_LENGTH].decode(errors="replace"))


def excerpt(fields: list[bytes]) -> str:
    """The start of an entry, as text that is safe to show."""
    return " ".join(repr(field[:40])[2:-1] for field in fields[:12])
