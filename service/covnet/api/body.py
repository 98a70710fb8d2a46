"""Reading a request's body within the limits."""

import codecs
import gzip
import io
import zlib
from typing import TypeVar

from fastapi import Request
from pydantic import TypeAdapter, ValidationError

from covnet import limits
from covnet.api.problems import PLAIN, Problem, Wording

T = TypeVar("T")

# A parser needs tens of bytes for each value, however short its text, so these are counted beforehand.
_MOST_CONTAINERS = 1_000_000
_SETTINGS_BYTES = 4 * 2**20
_WIDE_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def too_large(what: str) -> Problem:
    return Problem.at("body", f"a request may hold at most {what}; send it in parts", status=413)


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
    body = b"".join(chunks)
    if size <= limit and body.startswith(b"\x1f\x8b"):
        try:
            size = len(body := gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1))
        except (OSError, EOFError, zlib.error):
            raise Problem.at("body", "its gzip is damaged; with curl, use --data-binary") from None
    if size > limit:
        raise too_large(f"{limit // 2**20} MB, unpacked")
    for encoding, marks in _WIDE_MARKS.items():
        if body.startswith(marks):
            try:
                return body.decode(encoding).encode()
            except UnicodeError:
                raise Problem.at("body", f"it is not valid {encoding}; send UTF-8") from None
    return body.removeprefix(codecs.BOM_UTF8)


def parse_json(body: bytes, adapter: TypeAdapter[T], wording: Wording = PLAIN) -> T:
    if len(body) > _MOST_CONTAINERS and (
        body.count(b",") > limits.MAX_REQUEST_CELLS or body.count(b"[") + body.count(b"{") > _MOST_CONTAINERS
    ):
        raise too_large(f"{limits.MAX_REQUEST_READINGS:,} readings, and {limits.MAX_REQUEST_CELLS:,} values")
    try:
        return adapter.validate_json(body)
    except ValidationError as error:
        raise Problem.from_pydantic(error.errors(include_url=False, include_input=False), wording) from None


async def read_json(request: Request, adapter: TypeAdapter[T], wording: Wording = PLAIN) -> T:
    """A small body. It is JSON whatever its Content-Type says, so that a bare `curl -d` works."""
    return parse_json(await read_body(request, _SETTINGS_BYTES), adapter, wording)
