"""What stops the bridge, and the log of what does not."""

import logging
import math
import time
from collections import Counter

log = logging.getLogger("covnet.bridge")

_REPEAT_SECONDS = 60
_SUBJECTS_AT_ONCE = 100


class BridgeError(Exception):
    """The bridge cannot go on. The message is one line, with the fix."""


class ProblemLog:
    """Logs a problem at once, and then at most once a minute, since a device repeats it in every message."""

    def __init__(self) -> None:
        self._since = -math.inf
        self._repeats: Counter[tuple[str, str]] = Counter()
        self._latest: dict[tuple[str, str], str] = {}

    def report(self, kind: str, subject: str, message: str) -> None:
        """`subject` is the topic or the sensor that has this kind of problem."""
        if time.monotonic() - self._since >= _REPEAT_SECONDS:
            self.flush()
        key = (kind, subject)
        if key not in self._latest and len(self._latest) >= _SUBJECTS_AT_ONCE:
            key = (kind, "")  # a flood of new ids shares one line
        if key in self._latest:
            self._repeats[key] += 1
        else:
            log.warning("%s", message)
        self._latest[key] = message

    def flush(self) -> None:
        """Log how often each problem has recurred."""
        for key, count in self._repeats.items():
            log.warning("%d more like this: %s", count, self._latest[key])
        self._since = time.monotonic()
        self._repeats.clear()
        self._latest.clear()
