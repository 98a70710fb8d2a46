"""Lets one test drive a `Node` or an `AsyncNode`, over a link that can fail."""

import asyncio
import select
import socket
import socketserver
import threading
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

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


@contextmanager
def relay(url, *, receipts_to_lose=0, tls=None):
    """A real TCP relay. It hangs up while `is_down`, and in place of passing on the first receipts.

    With `tls`, a server's SSL context, it speaks https to the node.
    """
    link = SimpleNamespace(is_down=False, receipts_to_lose=receipts_to_lose)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), ExitStack() as held:
                upstream = held.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port)))
                node = (
                    held.enter_context(tls.wrap_socket(self.request, server_side=True))
                    if tls
                    else self.request
                )
                other = {node: upstream, upstream: node}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                    if link.is_down:
                        return
                    if data.startswith(b"HTTP/1.1 202") and link.receipts_to_lose:
                        link.receipts_to_lose -= 1
                        return
                    other[source].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            link.url = f"{'https://localhost' if tls else 'http://127.0.0.1'}:{server.server_address[1]}"
            yield link
        finally:
            server.shutdown()
