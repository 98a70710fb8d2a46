"""Reading a request's body within the limits."""

from typing import TypeVar

from fastapi import Request
from pydantic import TypeAdapter

from covnet import limits
from covnet.api.problems import Problem
from covnet.ingest.encoding import as_utf8, inflated
from covnet.ingest.errors import PLAIN, Wording, too_large
from covnet.ingest.json_body import parse_json

T = TypeVar("T")

_SETTINGS_BYTES = 4 * 2**20


async def read_body(request: Request, limit: int = limits.MAX_REQUEST_BYTES) -> bytes:
    """The body, unpacked if it is gzip, and as UTF-8 if a byte-order mark names its encoding."""
    if request.headers.get("content-encoding", "gzip").lower() not in ("gzip", "x-gzip", "identity"):
        raise Problem.at("Content-Encoding", "send the body as it is, or in gzip", status=415)
    size, chunks = int(request.headers.get("content-length", 0)), []
    if size <= limit:
        size = 0
        async for chunk in request.stream():
            chunks.append(chunk)
            if (size := size + len(chunk)) > limit:
                break
    if size > limit:
        raise too_large(f"{limit // 2**20} MB, unpacked")
    return as_utf8(inflated(b"".join(chunks), limit))


async def read_json(request: Request, adapter: TypeAdapter[T], wording: Wording = PLAIN) -> T:
    """A small body. It is JSON whatever its Content-Type says, so that a bare `curl -d` works."""
    return parse_json(await read_body(request, _SETTINGS_BYTES), adapter, wording)
