"""A request and the reading of its reply, described without I/O, so that both clients can run it."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar, overload

import httpx
import orjson

from covnet.client._errors import CovnetError, error_from, origin

if TYPE_CHECKING:
    from covnet.client._client import AsyncClient, Client

log = logging.getLogger("covnet.client")

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Call(Generic[T]):
    """One exchange. `params` and `headers` that are None are left out."""

    method: str
    path: str
    read: Callable[[bytes], T]
    params: Mapping[str, Any] = field(default_factory=dict)
    headers: Mapping[str, str | None] = field(default_factory=dict)
    body: Mapping[str, Any] | None = None
    wait: float | None = None  # how long the service may hold the request on purpose
    cautions: Mapping[str, str] = field(default_factory=dict)  # what to log for a header that is "true"

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        try:
            return self._build(http)
        except (orjson.JSONEncodeError, UnicodeError, httpx.InvalidURL) as error:
            raise CovnetError(f"an argument cannot be sent: {error}") from error

    def _build(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        headers = given(self.headers)
        content = None
        if self.body is not None:
            headers["Content-Type"] = "application/json"
            content = orjson.dumps(self.body, default=_plain, option=orjson.OPT_NON_STR_KEYS)
        patience = http.timeout.read
        return http.build_request(
            self.method,
            self.path,
            params=given(self.params),
            headers=headers,
            content=content,
            timeout=httpx.Timeout(patience, read=patience and patience + max(self.wait or 0, 0)),
        )

    def result(self, response: httpx.Response) -> T:
        if not response.is_success:
            raise error_from(response)
        for header, caution in self.cautions.items():
            if response.headers.get(header) == "true":
                log.warning(caution)
        try:
            return self.read(response.content)
        except (ValueError, KeyError, TypeError) as error:
            message = f"cannot read the reply from {origin(response.url)}: is it a covnet service?"
            raise CovnetError(message, status=response.status_code) from error


class Route(Generic[P, T]):
    """Turns a method that describes a `Call` into one that runs it.

    On a `Client` it returns the result, and on an `AsyncClient` a coroutine; type checkers see both.
    """

    def __init__(self, describe: Callable[Concatenate[Any, P], Call[T]]) -> None:
        @functools.wraps(describe)
        def run(client: Any, /, *args: P.args, **kwargs: P.kwargs) -> Any:
            return client._run(describe(client, *args, **kwargs))

        self._run = run

    @overload
    def __get__(self, client: None, owner: type) -> Self: ...
    @overload
    def __get__(self, client: Client, owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(self, client: AsyncClient, owner: type) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, client: object, owner: type) -> Any:
        return self._run if client is None else MethodType(self._run, client)


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not None."""
    return {key: value for key, value in options.items() if value is not None}


def _plain(value: Any) -> Any:
    """What JSON lacks: decimals, ranges, and the arrays, scalars and times of NumPy and pandas."""
    if isinstance(value, Decimal):
        return float(value)
    if type(value).__name__ == "NAType":
        return None
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return list(value)
