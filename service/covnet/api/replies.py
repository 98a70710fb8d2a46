"""Encoding large replies, and answering conditional requests."""

import csv
import hashlib
import io
import json
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import orjson
from fastapi import Request, Response
from numpy.typing import NDArray

from covnet.ingest.spreadsheet import as_text

Matrix = NDArray[np.float64]
NOT_MODIFIED: dict[int | str, dict[str, Any]] = {304: {"description": "`If-None-Match` names this reply."}}

_MOST_HEADER_BYTES = 2500


@dataclass(frozen=True)
class Reply:
    body: bytes
    etag: str
    media_type: str = "application/json"
    headers: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, body: bytes, media_type: str = "application/json", headers: dict[str, str] | None = None
    ) -> Self:
        digest = hashlib.sha256(body)
        digest.update(repr(headers).encode())
        return cls(body, digest.hexdigest()[:24], media_type, headers or {})

    def to(self, request: Request) -> Response:
        headers = {"ETag": f'"{self.etag}"', "Cache-Control": "no-cache", **self.headers}
        known = request.headers.get("if-none-match", "")
        if headers["ETag"] in known or known == "*":
            return Response(status_code=304, headers=headers)
        return Response(self.body, headers=headers, media_type=self.media_type)


def resized(array: Matrix, sensors: int) -> Matrix:
    """A stored vector or matrix, for today's number of sensors. One that has been added since is NaN."""
    if len(array) < sensors:
        return np.pad(array, (0, sensors - len(array)), constant_values=np.nan)
    return array[(slice(sensors),) * array.ndim]


def as_json(document: dict[str, Any]) -> bytes:
    """JSON in which NaN is null."""
    pieces: list[bytes] = []  # joined only once, since a matrix may take hundreds of megabytes
    for key, value in document.items():
        pieces.append(b'%b"%b":' % (b"," if pieces else b"{", key.encode()))
        if isinstance(value, np.ndarray) and value.ndim == 2:
            rows = [piece for row in value for piece in (b",", _row(row))]
            pieces += [b"[", *rows[1:], b"]"]
        else:
            pieces.append(orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY))
    return b"".join([*pieces, b"}"])


def ascii_json(sentences: list[str]) -> str:
    """Sentences as a JSON list that fits in a header. Proxies refuse a reply whose headers pass 4 KB."""
    kept = list(sentences)
    while len(text := json.dumps(kept)) > _MOST_HEADER_BYTES:
        shown = min(max(len(kept) - 2, 0), 20)
        kept = [*sentences[:shown], f"{len(sentences) - shown} more warnings do not fit in this header."]
    return text


def as_csv(matrix: Matrix, sensors: list[str]) -> bytes:
    """A header row and a first column of ids. NaN is an empty cell."""
    labels = [_cell(as_text(sensor)) for sensor in sensors]
    rows = (_row(row)[1:-1].replace(b"null", b"") for row in matrix)
    lines = (b"%b,%b\r\n" % line for line in zip(labels, rows, strict=True))
    return b"".join([b",".join([b"sensor", *labels]), b"\r\n", *lines])


def as_npy(matrix: Matrix) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, matrix)
    return buffer.getvalue()


def _row(row: Matrix) -> bytes:
    # A row at a time, since orjson holds the GIL, and so blocks the event loop, until it returns.
    return orjson.dumps(np.ascontiguousarray(row), option=orjson.OPT_SERIALIZE_NUMPY)


def _cell(text: str) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerow([text])
    return buffer.getvalue()[:-2].encode()
