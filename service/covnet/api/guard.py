"""Deciding who may make a request, before any route sees it."""

import hmac
import ipaddress
from collections.abc import Collection

from starlette.types import ASGIApp, Receive, Scope, Send

from covnet.api import influx
from covnet.api.problems import Problem, retry_later
from covnet.store.errors import Unavailable
from covnet.store.keys import is_name
from covnet.store.tokens import Role, Tokens

_HEADERS = {b"authorization", b"host", b"origin", b"sec-fetch-site", b"x-forwarded-host"}
_NODE_ROUTES = {("POST", "observations"), ("GET", "probabilities"), ("GET", "events")}
_RIGHTS = {"node": "only send readings and read the plan", "read": "only read"}


class Access:
    """With a token, the token decides. Without one, only requests from foreign web pages are refused."""

    def __init__(self, tokens: Tokens, *, admin_token: str | None, hosts: Collection[str]) -> None:
        self._tokens = tokens
        self._admin = admin_token.encode() if admin_token else None
        self._named_hosts = {host.lower() for host in hosts}

    async def check(self, scope: Scope) -> None:
        """Raise a `Problem` unless the request may go ahead."""
        headers = {key: value.decode("latin-1") for key, value in scope["headers"] if key in _HEADERS}
        if self._admin is None:
            return self._check_browser(headers)
        scheme, _, given = headers.get(b"authorization", "").partition(" ")
        scheme, credentials = scheme.lower(), given.strip().encode("latin-1")
        if scope["path"] in influx.WRITE_PATHS:
            name, route = influx.network_name(scope), "observations"
            tokens = influx.tokens_given(scope, scheme, credentials)
            fix = "give the admin's or the network's own as the token, or as the password of any user"
        else:
            name, _, route = scope["path"].removeprefix("/v1/networks/").partition("/")
            tokens = [credentials] if scheme == "bearer" and credentials else []
            fix = "send `Authorization: Bearer TOKEN` with the admin's or the network's own"
        role = None
        for token in tokens:
            if hmac.compare_digest(token, self._admin):
                return None
            role = role or (await self._tokens.role_of(name, token) if is_name(name) else None)
        if role is None:
            cause = "this token is not valid here" if tokens else "this service needs a token"
            raise Problem(401, f"{cause}; {fix}", headers={"WWW-Authenticate": "Bearer"})
        if not _permits(role, scope["method"], route):
            raise Problem(403, f"a {role} token may {_RIGHTS[role]}; use the admin token")
        return None

    def _check_browser(self, headers: dict[bytes, str]) -> None:
        # A foreign page can point its own name at this address (DNS rebinding), but cannot forge a header.
        host = headers.get(b"host", "localhost").lower()
        if not self._is_served(host):
            raise Problem(
                403,
                "without a token, only localhost and IP addresses are served; use --allow-host or --token",
            )
        site = headers.get(b"sec-fetch-site")
        origin = headers.get(b"origin", f"://{host}").lower().partition("://")[2]
        # A proxy may have put its own target in Host. The browser, the proxy or --allow-host then vouches.
        is_own = origin == host or (
            self._is_served(origin)
            and (
                site == "same-origin"
                or origin == headers.get(b"x-forwarded-host", "").lower()
                or origin in self._named_hosts
            )
        )
        if not is_own or site in ("cross-site", "same-site"):
            raise Problem(
                403,
                "a web page of another origin may not use this service; open the dashboard. "
                "Behind a proxy, pass on the Host header with its port",
            )

    def _is_served(self, host: str) -> bool:
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        return name == "localhost" or name in self._named_hosts or _is_address(name)


class Guard:
    """Middleware that applies `Access` to the API and the metrics."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and is_guarded(scope["path"]):
            try:
                await self._access.check(scope)
            except Problem as problem:
                app = influx.error_response(scope, problem)
            except Unavailable as error:
                app = influx.error_response(scope, retry_later(503, str(error)))
        await app(scope, receive, send)


def is_guarded(path: str) -> bool:
    return path.startswith(("/v1", "/metrics")) or path in influx.WRITE_PATHS


def _permits(role: Role, method: str, route: str) -> bool:
    if role == "node":
        return (method, route) in _NODE_ROUTES
    return method == "GET" and not route.startswith("tokens")


def _is_address(name: str) -> bool:
    if name == "127.0.0.1":  # the usual case, without the cost of parsing
        return True
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
