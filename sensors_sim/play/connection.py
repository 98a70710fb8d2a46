"""The connection to a service: a REST client, and a transport for readings (XADD or POST)."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import redis

from covnet import stream
from covnet.client import Client, UnavailableError
from sensors_sim.errors import SimulationError
from sensors_sim.world.nodes import Readings

_TIMEOUT_SECONDS = 20  # a request that hangs in an outage delays the retry by at most this long


@dataclass(frozen=True, kw_only=True)
class Upload:
    """The readings and progress that go in one request or stream entry.

    Attributes:
        id: The idempotency key, by which the service recognises a resend.
        sensors: The plan's ids. `readings` and `progress` name a sensor by its position here.
    """

    id: str
    sensors: Sequence[str]
    readings: Readings
    progress: Mapping[int, int]


class Transport(Protocol):
    def send(self, network: str, upload: Upload) -> None:
        """Raises `UnavailableError` if the upload should be sent again."""


@dataclass(frozen=True)
class ServiceConnection:
    client: Client
    transport: Transport


@contextmanager
def connect(
    url: str, *, token: str | None = None, redis_url: str | None = None
) -> Iterator[ServiceConnection]:
    """Readings go by XADD where there is a `redis_url`, and by POST otherwise."""
    with ExitStack() as stack:
        client = stack.enter_context(Client(url, token=token, timeout=_TIMEOUT_SECONDS))
        if redis_url:
            transport = _Stream(redis_url)
            stack.callback(transport.close)
            yield ServiceConnection(client, transport)
        else:
            yield ServiceConnection(client, _Post(client))


class _Post:
    def __init__(self, client: Client) -> None:
        self._client = client

    def send(self, network: str, upload: Upload) -> None:
        readings = upload.readings
        columns = {name: readings[name] for name in ("round", "value", "p")}
        columns["sensor"] = np.array(upload.sensors, dtype=object)[readings["sensor"]]
        progress = {upload.sensors[index]: round for index, round in upload.progress.items()}
        self._client.observe(
            network,
            **(columns if len(readings) else {}),
            progress=progress or None,
            idempotency_key=upload.id,
        )


class _Stream:
    def __init__(self, url: str) -> None:
        self._url = url
        self._redis: Any = None  # connected at the first send, so that nodes may start before Redis

    def send(self, network: str, upload: Upload) -> None:
        columns = (upload.readings[name] for name in ("sensor", "round", "value", "p"))
        entry = {"packed": stream.pack(*columns, progress=upload.progress), "id": upload.id}
        try:
            self._redis = self._redis or stream.connect(self._url)
            self._redis.xadd(stream.stream_key(network), entry)
        except ValueError as error:
            raise SimulationError(f"--redis-url is not a Redis URL: {error}") from error
        except redis.RedisError as error:
            raise UnavailableError(
                f"cannot write to Redis ({str(error).rstrip('.')}): check --redis-url"
            ) from error

    def close(self) -> None:
        if self._redis:
            self._redis.close()
