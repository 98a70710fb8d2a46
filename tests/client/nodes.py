"""Lets one test drive a `Node` or an `AsyncNode`."""

import asyncio
import threading
from contextlib import contextmanager

from covnet.client import AsyncNode


class Blocking:
    """An `AsyncNode` on a loop of its own, with the face of a `Node`."""

    def __init__(self, node, loop):
        self._node, self._loop = node, loop

    def __getattr__(self, name):
        found = getattr(self._node, name)
        if not callable(found):
            return found
        return lambda *args, **kw: asyncio.run_coroutine_threadsafe(found(*args, **kw), self._loop).result()


@contextmanager
def async_node(*args, **options):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        node = Blocking(AsyncNode(*args, **options), loop)
        node.__aenter__()
        try:
            yield node
        finally:
            node.__aexit__()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def play(node, rounds):
    for round in rounds:
        node.sample(round, lambda sensor, round=round: round)
