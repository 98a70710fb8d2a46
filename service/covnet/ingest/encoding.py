"""Undoing a body's compression and text encoding."""

import codecs
import gzip
import io
import zlib

from covnet.ingest.errors import BadInput, too_large

_WIDE_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def inflated(body: bytes, limit: int) -> bytes:
    """The body, unpacked if it is gzip. No more than `limit` bytes are ever unpacked."""
    if body.startswith(b"\x1f\x8b"):
        try:
            body = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1)
        except (OSError, EOFError, zlib.error):
            raise BadInput.at("body", "its gzip is damaged; with curl, use --data-binary") from None
    if len(body) > limit:
        raise too_large(f"{limit // 2**20} MB, unpacked")
    return body


def as_utf8(body: bytes) -> bytes:
    """The text in UTF-8, if a byte-order mark names its encoding. Otherwise it is left as it is."""
    for encoding, marks in _WIDE_MARKS.items():
        if body.startswith(marks):
            try:
                return body.decode(encoding).encode()
            except UnicodeError:
                raise BadInput.at("body", f"it is not valid {encoding}; send UTF-8") from None
    return body.removeprefix(codecs.BOM_UTF8)
