"""Replies that are costly to compute. Equal requests share the work, and unwanted work is dropped."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from functools import partial
from typing import TypeVar

from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from covnet.api.backend import Backend
from covnet.api.replies import Reply

T = TypeVar("T")


async def computed(
    request: Request,
    name: str,
    key: Hashable,
    version: Hashable,
    *,
    sensors: int,
    load: Callable[[], Awaitable[T]],
    answer: Callable[[T], Reply],
) -> Response:
    """Reply with `answer(await load())`, from the cache if it holds this `key` at this `version`.

    `sensors` is the size of the matrices that `answer` works on, which chooses its queue.
    """
    backend: Backend = request.app.state.backend
    queue = backend.queues.for_matrices(sensors)

    async def make() -> tuple[Reply, int]:
        reply = await queue.run(partial(answer, await load()))
        return reply, len(reply.body)

    result = asyncio.create_task(backend.cache.get(name, key, version, make, partial(queue.turn, name)))
    # The server does not cancel a request whose client has left, so that is watched for here.
    left = asyncio.create_task(_disconnection(request))
    try:
        await asyncio.wait([result, left], return_when=asyncio.FIRST_COMPLETED)
        if not result.done():
            raise ClientDisconnect
        return result.result().to(request)
    finally:
        result.cancel()
        left.cancel()


async def _disconnection(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
