"""A link to Redis that strikes at a chosen command, so that a fault falls at a known moment."""

import re
import select
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field

MOMENTS = ("before", "during", "after")


@dataclass
class _Trap:
    mark: bytes
    skip: int
    moment: str
    action: object
    sprung: Future = field(default_factory=Future)


class Relay:
    def __init__(self, path, server):
        self.url, self._upstream = f"unix://{path}", str(server.socket)
        self._listener = socket.create_server(str(path), family=socket.AF_UNIX)
        self._closed, self._lock, self._trap = threading.Event(), threading.Lock(), None
        self._threads = []
        self._spawn(self._accept)

    def strike(self, mark, moment, action=lambda: None, *, skip=0):
        """At a command that matches `mark`, run `action` and drop the connection. Returns a Future.

        The moment is before Redis gets the command, while it has it, or after it has replied.
        The sender never gets the reply.
        """
        self._trap = trap = _Trap(mark, skip, moment, action)
        return trap.sprung

    def hold(self, mark):
        """Keep back the next short command that matches `mark`. Returns a Future of its bytes."""
        return self.strike(mark, "hold")

    def close(self):
        self._closed.set()
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _spawn(self, job, *args):
        self._threads.append(thread := threading.Thread(target=job, args=args, daemon=True))
        thread.start()

    def _readable(self, *sockets):
        while not self._closed.is_set():
            if ready := select.select(sockets, [], [], 0.1)[0]:
                return ready[0]
        return None

    def _accept(self):
        while self._readable(self._listener):
            self._spawn(self._carry, self._listener.accept()[0])

    def _carry(self, near):
        trap, command = None, b""
        with near, socket.socket(socket.AF_UNIX) as far, suppress(OSError):
            far.connect(self._upstream)
            while (source := self._readable(near, far)) and (data := source.recv(2**20)):
                if source is near:
                    seen, command = command, command + data
                    trap = trap or self._trap_for(command, seen)
                    if trap and trap.moment == "before":
                        break
                    if trap and trap.moment == "hold":
                        trap.sprung.set_result(command)
                        trap, command = None, b""
                        continue
                    far.sendall(data)
                    if trap and trap.moment == "during":
                        break
                elif trap and not data.startswith(b"-NOSCRIPT"):
                    break
                else:
                    if trap:  # the script did not run, and its source may follow on any other connection
                        self._trap = trap
                    trap, command = None, b""
                    near.sendall(data)
            if trap:
                self._spring(trap)

    def _trap_for(self, command, seen):
        """A command may arrive in pieces. `seen` is its start, which has been searched already."""
        with self._lock:
            if not ((trap := self._trap) and re.search(trap.mark, command)) or re.search(trap.mark, seen):
                return None
            trap.skip -= 1
            if trap.skip >= 0:
                return None
            self._trap = None
            return trap

    @staticmethod
    def _spring(trap):
        try:
            trap.sprung.set_result(trap.action())
        except BaseException as error:
            trap.sprung.set_exception(error)
