"""Large values, stored as a hash of chunks so that no single write holds Redis up."""

import zlib
from collections.abc import Iterator
from typing import Any

from covnet.store.connection import Connection
from covnet.store.errors import Unreadable
from covnet.store.keys import Snapshot, key

FORMAT = 2
"""The version of the chunk layout and of what checkpoints and views hold. Earlier ones are read too."""

# Small, because a new plan takes four round trips to Redis and may wait behind a chunk in each.
_CHUNK_BYTES = 2**18


def chunks(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    return enumerate(data[start : start + _CHUNK_BYTES] for start in range(0, len(data), _CHUNK_BYTES))


def header(data: memoryview) -> list[Any]:
    """The hash fields that describe the chunks."""
    count = -(-len(data) // _CHUNK_BYTES)
    return ["format", FORMAT, "chunks", count, "crc32", zlib.crc32(data)]


async def read_snapshot(redis: Connection, name: str, kind: Snapshot) -> bytes | None:
    stored = key(name, kind)
    found = await redis.call("TYPE", stored)
    if found == b"none":
        return None
    fields = await redis.wait("HGETALL", stored, seconds=60) if found == b"hash" else {}
    try:
        if (version := int(fields[b"format"])) > FORMAT:
            raise Unreadable(f"{stored} is in format {version}, and this covnet reads {FORMAT}; upgrade it")
        data = b"".join(fields.pop(b"%d" % i) for i in range(int(fields[b"chunks"])))
        if zlib.crc32(data) == int(fields[b"crc32"]):
            return data
    except (KeyError, ValueError):
        pass
    raise Unreadable(f"{stored} is damaged; restore it from a backup, or delete the network")
