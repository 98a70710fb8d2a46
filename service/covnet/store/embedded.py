"""A Redis or Valkey server of the service's own, reachable only by this user through a Unix socket."""

import asyncio
import hashlib
import logging
import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, NoReturn, Self
from urllib.parse import quote

from covnet.store.errors import StoreError
from covnet.store.folder import assign_server, cut_torn_tail

_LONGEST_SOCKET_PATH = 100
_OPTIONS = {
    "port": "0",
    "unixsocketperm": "600",
    "appendonly": "yes",
    "appendfsync": "always",
    "maxmemory-policy": "noeviction",
    "save": "",
    "repl-diskless-sync-delay": "0",  # a backup starts at once
    "loglevel": "warning",
    "logfile": "server.log",
}

log = logging.getLogger(__name__)


class EmbeddedServer:
    """Runs the server on a data folder for the length of a `with` block.

    Two file locks, which the system frees when their holders die, tell what is running. The service holds
    `service.lock`. The server inherits `server.lock`, so it is still held if a killed service left an orphan.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.expanduser().resolve()
        self._log = self._folder / _OPTIONS["logfile"]
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            try:
                self._prepare(cleanup)
                self._start()
            except OSError as error:
                reason = error.strerror or error
                raise StoreError(f"cannot use {self._folder}: {reason}; pass another --data-dir") from error
            cleanup.callback(self._stop)
            self._wait_until_ready()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def url(self) -> str:
        return f"unix://{quote(str(self._socket))}"

    async def keep_running(self) -> NoReturn:
        """Start the server again whenever it dies, as it does when its disk is full."""
        while True:
            await asyncio.sleep(0.5)
            if (code := self._process.poll()) is not None:
                log.error(
                    "the embedded server ended; starting it again. If this repeats, check the disk's space",
                    extra={"exit_code": code, "log": self._log},
                )
                try:
                    self._start()
                except (OSError, StoreError) as error:
                    log.error(f"the embedded server cannot be started: {error}")

    def _prepare(self, cleanup: ExitStack) -> None:
        if os.name != "posix":
            raise StoreError("there is no embedded Redis server for this platform; pass --redis-url")
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _lock(cleanup.enter_context((self._folder / "service.lock").open("a"))):
            raise StoreError(f"another covnet is using {self._folder}; stop it, or pass another --data-dir")
        self._socket = _socket_path(self._folder)
        self._server_lock = cleanup.enter_context((self._folder / "server.lock").open("a"))
        deadline = time.monotonic() + 30
        while not _lock(self._server_lock):
            if time.monotonic() > deadline:
                raise StoreError(f"an earlier server still holds {self._folder}; end that process")
            self._send(b"SHUTDOWN FORCE")
            time.sleep(0.05)

    def _start(self) -> None:
        program = assign_server(self._folder)  # at every start, since the system may have upgraded it
        cut_torn_tail(self._folder)
        options = _OPTIONS | {"unixsocket": str(self._socket)}
        self._process = subprocess.Popen(
            [program.path, *(word for name, value in options.items() for word in (f"--{name}", value))],
            cwd=self._folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[self._server_lock.fileno()],
            umask=0o077,
            start_new_session=True,  # Ctrl-C must not end it before the last checkpoints
        )

    def _wait_until_ready(self) -> None:
        while not self._send(b"PING").startswith(b"+PONG"):
            if self._process.poll() is not None:
                raise StoreError(
                    f"the embedded server could not start; see {self._log}. If it reports damaged data, "
                    "restore a backup"
                )
            time.sleep(0.01)

    def _stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()  # safe: every write was synced before it was acknowledged
            self._process.wait()

    def _send(self, command: bytes) -> bytes:
        with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(5)
            connection.connect(str(self._socket))
            connection.sendall(command + b"\r\n")
            return connection.recv(100)
        return b""


def _lock(file: IO[str]) -> bool:
    import fcntl  # not on Windows, which has no embedded server either

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _socket_path(folder: Path) -> Path:
    """In the data folder if a socket's short limit on paths allows, else in a private temporary one."""
    path = folder / "redis.sock"
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        return path
    name = hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
    for parent in (tempfile.gettempdir(), "/tmp"):
        path = Path(parent, f"covnet-{os.getuid()}", f"{name}.sock")
        if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
            break
    path.parent.mkdir(mode=0o700, exist_ok=True)
    owner = path.parent.lstat()
    if owner.st_uid != os.getuid() or owner.st_mode & 0o077:
        raise StoreError(f"{path.parent} is open to other users; remove it, or pass a shorter --data-dir")
    return path
