"""Server-sent events, read as plans."""

import orjson

from covnet.client._call import Call
from covnet.client._models import Plan
from covnet.client._routes import network_path

_QUIET_SECONDS = 60  # a stream that misses keep-alive comments for this long is taken to be broken


class PlanEvents:
    """One event stream: the request that opens it, and the plans in its bytes.

    It splits lines itself, because httpx also splits at Unicode separators, which an id may hold.
    """

    def __init__(self, name: str, after: int | None) -> None:
        headers = {"Last-Event-ID": None if after is None else str(after)}
        self.call = Call("GET", network_path(name, "events"), bytes, headers=headers, wait=_QUIET_SECONDS)
        self._unfinished = b""
        self._event = b""
        self._data = b""

    def feed(self, chunk: bytes) -> list[Plan]:
        *lines, self._unfinished = (self._unfinished + chunk).split(b"\n")
        plans = []
        for line in lines:
            field, _, value = line.partition(b":")
            if field == b"event":
                self._event = value.strip()
            elif field == b"data":
                self._data += value
            elif not line.strip():
                if self._event == b"plan":
                    plans.append(Plan.from_dict(orjson.loads(self._data)))
                self._event = self._data = b""
        return plans
