"""A service of one's own for the length of a `with` block: for experiments, demos and tests."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

__all__ = ["LocalService", "ServiceError"]

_READY = re.compile(r"covnet is ready(?: at (?P<url>[^\s,]+))?(?:, with its Redis at (?P<redis>\S+))?")

# The child's standard input closes when this process ends, however it ends.
_CHILD = """\
import os, signal, sys, threading
def stop_with_parent():
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)
threading.Thread(target=stop_with_parent, daemon=True).start()
from covnet.cli import main
sys.exit(main())
"""


class ServiceError(Exception):
    """The service could not start. The message is its own."""


class LocalService:
    """Runs `covnet serve` as a child process, on loopback.

    Args:
        port: 0 picks a free one.
        data_dir: By default a temporary folder, removed at the end.
        token: The admin token, if there is to be one.
        args: More flags for `covnet serve`.

    Attributes:
        url: The API's address.
        redis_url: The embedded server's address; empty if `args` name another Redis.
        process: The child.

    >>> with LocalService() as service:
    ...     service.url.startswith("http://127.0.0.1:")
    True
    """

    def __init__(
        self,
        *,
        port: int = 0,
        data_dir: str | os.PathLike[str] | None = None,
        token: str | None = None,
        args: Sequence[str] = (),
    ) -> None:
        self._port, self._data_dir, self._token, self._args = port, data_dir, token, args

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="covnet-")))
            self._log, self._last_log = folder / "log", ""
            flags = [
                "--port",
                str(self._port),
                "--data-dir",
                str(self._data_dir or folder / "data"),
                *self._args,
            ]
            # COVNET_REDIS_URL and its like are meant for the user's real service.
            environment = {key: value for key, value in os.environ.items() if not key.startswith("COVNET_")}
            # `serve` limits malloc to one arena, but the child starts `stop_with_parent` before it can.
            environment.setdefault("MALLOC_ARENA_MAX", "1")
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD, "serve", *flags],
                env=environment | {"COVNET_TOKEN": self._token or ""},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=cleanup.enter_context(self._log.open("w")),
                text=True,
                start_new_session=True,  # Ctrl-C must not end it before its owner has finished with it
            )
            cleanup.callback(self._stop)
            if not (ready := _READY.match(self.process.stdout.readline() if self.process.stdout else "")):
                self.process.wait()
                last_line = self.log.strip().rpartition("\n")[2].removeprefix("covnet: ")
                raise ServiceError(last_line or "the service ended as it started")
            self.url: str = ready["url"]
            self.redis_url: str = ready["redis"] or ""
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def log(self) -> str:
        """What the service has written to standard error."""
        return self._last_log or (self._log.read_text(errors="replace") if self._log.exists() else "")

    def _stop(self) -> None:
        with self.process:
            self.process.terminate()
            try:
                self.process.wait(60)
            except subprocess.TimeoutExpired:
                self.process.kill()
        self._last_log = self.log
