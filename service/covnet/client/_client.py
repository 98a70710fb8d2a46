"""The blocking client and the asyncio client. Their routes are in `_routes`."""

from collections.abc import AsyncGenerator, Generator, Iterator
from contextlib import aclosing, closing, contextmanager
from typing import Any, Self, TypeVar

import httpx

from covnet.client._call import Call
from covnet.client._errors import CovnetError, UnavailableError, error_from, origin
from covnet.client._events import PlanEvents
from covnet.client._models import Plan
from covnet.client._routes import Routes

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:8000"


class Client(Routes):
    """The REST API of one service. It may be shared between threads, and it never retries.

        with Client("http://127.0.0.1:8000") as client:
            client.create("lab", ["a", "b", "c"], budget=1.5)
            print(client.covariance("lab").to_frame())

    Args:
        token: The admin token, or one issued for a network.
        timeout: The seconds allowed for each step of a request, beyond any `wait` asked for.
    """

    def __init__(self, url: str = DEFAULT_URL, *, token: str | None = None, timeout: float = 60.0) -> None:
        super().__init__()
        self._http = httpx.Client(**_options(url, token, timeout))

    def events(self, name: str, *, after: int | None = None) -> Generator[Plan, None, None]:
        """The current plan, then each new one, until the service stops.

        A current plan whose version is `after` is skipped, unless the service cannot rule out that the
        version belongs to an earlier network of the same name.
        """
        events = PlanEvents(name, after)
        request = events.call.request(self._http)
        with _reaching(request), closing(self._http.send(request, stream=True)) as response:
            if not response.is_success:
                response.read()
                raise error_from(response)
            for chunk in response.iter_bytes():
                yield from events.feed(chunk)

    def close(self) -> None:
        """Close the connections."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _run(self, call: Call[T]) -> T:
        request = call.request(self._http)
        with _reaching(request):
            result = call.result(self._http.send(request))
        return self._run(result) if isinstance(result, Call) else result


class AsyncClient(Routes):
    """`Client` for asyncio: the same methods, awaited."""

    def __init__(self, url: str = DEFAULT_URL, *, token: str | None = None, timeout: float = 60.0) -> None:
        super().__init__()
        self._http = httpx.AsyncClient(**_options(url, token, timeout))

    async def events(self, name: str, *, after: int | None = None) -> AsyncGenerator[Plan, None]:
        """As `Client.events`, for `async for`."""
        events = PlanEvents(name, after)
        request = events.call.request(self._http)
        with _reaching(request):
            async with aclosing(await self._http.send(request, stream=True)) as response:
                if not response.is_success:
                    await response.aread()
                    raise error_from(response)
                async for chunk in response.aiter_bytes():
                    for plan in events.feed(chunk):
                        yield plan

    async def aclose(self) -> None:
        """Close the connections."""
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    async def _run(self, call: Call[T]) -> T:
        request = call.request(self._http)
        with _reaching(request):
            result = call.result(await self._http.send(request))
        return await self._run(result) if isinstance(result, Call) else result


def _options(url: str, token: str | None, timeout: float) -> dict[str, Any]:
    try:
        base = httpx.URL(url)
    except httpx.InvalidURL:
        base = httpx.URL()
    if base.scheme not in ("http", "https") or not base.host or not 0 <= (base.port or 0) < 2**16:
        raise CovnetError(f"the service's URL must look like {DEFAULT_URL}")
    # Caught here because httpx would put the whole header, secret included, in its own error.
    token = (token or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise CovnetError("the token must be printable ASCII: check how it was copied")
    return {
        "base_url": base,
        "headers": {"Authorization": f"Bearer {token}"} if token else {},
        "timeout": timeout,
        # Loading certificates is slow. Plain HTTP never needs them, because redirects are not followed.
        "verify": base.scheme == "https",
        # A proxy named in the environment cannot reach this machine's loopback.
        "mounts": dict.fromkeys(("all://127.0.0.1", "all://localhost", "all://[::1]")),
    }


@contextmanager
def _reaching(request: httpx.Request) -> Iterator[None]:
    try:
        yield
    except httpx.RequestError as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise UnavailableError(
            f"no answer from {origin(request.url)} ({cause}): is `covnet serve` running there?"
        ) from error
