"""Describes a request and how to parse its reply. It does no I/O, so both clients can run it."""

import functools
import logging
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from dataclasses import dataclass, field
from decimal import Decimal
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, overload

import httpx
import orjson

from covnet.client._errors import CovnetError, error_from, origin

log = logging.getLogger("covnet.client")

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Call(Generic[T]):
    """One request, and the function that parses its reply. `params` and `headers` of None are omitted.

    A route may take several requests: `parse` and `recover` can each return the call to make next.
    """

    method: str
    path: str
    parse: "Callable[[bytes], T | Call[T]]"
    params: Mapping[str, Any] = field(default_factory=dict)
    headers: Mapping[str, str | None] = field(default_factory=dict)
    body: Mapping[str, Any] | bytes | None = None
    wait: float | None = None  # the seconds for which the service was asked to hold the request
    cautions: Mapping[str, str] = field(
        default_factory=dict
    )  # a warning for each reply header that is "true"
    recover: "Callable[[CovnetError], Call[T] | None]" = lambda error: None  # None lets the error be raised

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        try:
            return self._build(http)
        except (orjson.JSONEncodeError, UnicodeError, httpx.InvalidURL) as error:
            raise CovnetError(f"an argument cannot be sent: {error}") from error

    def _build(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        headers = given(self.headers)
        content = self.body if isinstance(self.body, bytes) else None
        if isinstance(self.body, Mapping):
            headers["Content-Type"] = "application/json"
            content = orjson.dumps(self.body, default=_plain, option=orjson.OPT_NON_STR_KEYS)
        seconds = http.timeout.read
        return http.build_request(
            self.method,
            self.path,
            params=given(self.params),
            headers=headers,
            content=content,
            timeout=httpx.Timeout(seconds, read=seconds and seconds + max(self.wait or 0, 0)),
        )

    def result(self, response: httpx.Response) -> "T | Call[T]":
        if not response.is_success:
            error = error_from(response)
            if retry := self.recover(error):
                return retry
            raise error
        for header, caution in self.cautions.items():
            if response.headers.get(header) == "true":
                log.warning(caution)
        try:
            for warning in (
                orjson.loads(response.headers.get("Covnet-Warnings", "[]")) if self.cautions else ()
            ):
                log.warning("%s", warning)
            return self.parse(response.content)
        except (ValueError, KeyError, TypeError) as error:
            message = f"cannot read the reply from {origin(response.url)}: is it a covnet service?"
            raise CovnetError(message, status=response.status_code) from error


class Route(Generic[P, T]):
    """Turns a method that describes a `Call` into one that runs it.

    On a `Client` it returns the result, and on an `AsyncClient` a coroutine. The overloads tell the two
    apart for type checkers, by whether the client is used in `with` or in `async with`.
    """

    def __init__(self, describe: Callable[Concatenate[Any, P], Call[T]]) -> None:
        @functools.wraps(describe)
        def run(client: Any, /, *args: P.args, **kwargs: P.kwargs) -> Any:
            return client._run(describe(client, *args, **kwargs))

        self._run = run

    @overload
    def __get__(self, client: None, owner: type) -> Self: ...
    @overload
    def __get__(self, client: AbstractContextManager[Any], owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(
        self, client: AbstractAsyncContextManager[Any], owner: type
    ) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, client: object, owner: type) -> Any:
        return self._run if client is None else MethodType(self._run, client)


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not None."""
    return {key: value for key, value in options.items() if value is not None}


def _plain(value: Any) -> Any:
    """Convert what JSON cannot encode: decimals, ranges, and NumPy's and pandas' arrays and scalars."""
    if isinstance(value, Decimal):
        return float(value)
    if type(value).__name__ == "NAType":
        return None
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return list(value)
