"""HTTP with next to no work in the client, which shares the machine with the server under test."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, closing
from typing import NamedTuple
from urllib.parse import urlsplit

_LENGTH = re.compile(rb"content-length: (\d+)")


def request(
    method: str, path: str, body: bytes = b"", header: str = "content-type: application/json"
) -> bytes:
    head = f"{method} {path} HTTP/1.1\r\nhost: 127.0.0.1\r\n{header}\r\n"
    return f"{head}content-length: {len(body)}\r\n\r\n".encode() + body


class Line(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def ask(self, encoded: bytes, status: int = 200) -> bytes:
        self.writer.write(encoded)
        head = await self.reader.readuntil(b"\r\n\r\n")
        length = _LENGTH.search(head)
        body = await self.reader.readexactly(int(length[1])) if length else b""
        if not head.startswith(b"HTTP/1.1 %d" % status):
            raise RuntimeError(head + body)
        return body


@asynccontextmanager
async def line(url: str) -> AsyncIterator[Line]:
    address = urlsplit(url)
    reader, writer = await asyncio.open_connection(address.hostname, address.port, limit=2**26)
    with closing(writer):
        yield Line(reader, writer)


async def send_all(url: str, requests: Iterable[bytes], *, connections: int, status: int = 202) -> None:
    queue = iter(requests)

    async def send() -> None:
        async with line(url) as connection:
            for encoded in queue:
                await connection.ask(encoded, status)

    await asyncio.gather(*(send() for _ in range(connections)))
