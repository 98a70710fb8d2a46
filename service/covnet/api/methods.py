"""HEAD and the Allow header, as RFC 9110 describes them. FastAPI provides neither in full."""

from fastapi import Request
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send


class HeadAsGet:
    """Middleware that gives a HEAD request to the route for GET. The server then leaves out the body."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":
            scope = {**scope, "method": "GET", "covnet.head": True}  # a copy: the server reads the original
        await self._app(scope, receive, send)


def is_head(request: Request) -> bool:
    return "covnet.head" in request.scope


def allowed_methods(request: Request) -> str:
    """Every method that some route takes at this request's path."""

    def is_routed(method: str) -> bool:
        scope = {"type": "http", "path": request.scope["path"], "method": method, "headers": []}
        return any(route.matches(scope)[0] == Match.FULL for route in request.app.routes)

    methods = [method for method in ("GET", "POST", "PUT", "PATCH", "DELETE") if is_routed(method)]
    return ", ".join(methods).replace("GET", "GET, HEAD")
