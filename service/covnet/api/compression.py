"""gzip for the replies that the dashboard polls. They repeat the same field names for every sensor."""

import re

from starlette.middleware.gzip import GZipMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

_POLLED = re.compile(r"/v1/networks/[^/]+(/sensors|/history)?")
_LEAST_BYTES = 16_384


class CompressReports:
    """Middleware that leaves all other routes alone: a matrix would cost much time and hardly shrink."""

    def __init__(self, app: ASGIApp) -> None:
        self._plain, self._gzip = app, GZipMiddleware(app, minimum_size=_LEAST_BYTES, compresslevel=1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        polled = scope.get("method") == "GET" and _POLLED.fullmatch(scope["path"])
        await (self._gzip if polled else self._plain)(scope, receive, send)
