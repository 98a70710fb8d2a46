"""Where InfluxDB's write API differs from covnet's own: the network's name, the token, and errors."""

import base64
import binascii

from fastapi import Response
from starlette.datastructures import QueryParams
from starlette.types import Scope

from covnet.api.problems import Problem

WRITE_PATHS = {"/api/v2/write": "bucket", "/write": "db"}
"""Each path, with the query parameter that names the network."""

_CODES = {
    **{400: "invalid", 401: "unauthorized", 403: "forbidden", 404: "not found", 405: "method not allowed"},
    **{413: "request too large", 415: "unsupported media type", 503: "unavailable"},
}
# InfluxDB refuses bad lines with 400. Of the statuses for overload, 503 is the one that any sender retries.
_STATUSES = {422: 400, 429: 503}


def network_name(scope: Scope) -> str:
    """A bucket may be written `database/retention-policy`, as InfluxDB 1.8 asks of a version 2 client."""
    return QueryParams(scope["query_string"]).get(WRITE_PATHS[scope["path"]], "").partition("/")[0]


def tokens_given(scope: Scope, scheme: str, credentials: bytes) -> list[bytes]:
    """What may be the token: the one after `Token`, or the password. A user's name is ignored."""
    if scheme == "basic":
        try:
            credentials = base64.b64decode(credentials).partition(b":")[2]
        except binascii.Error:
            credentials = b""
    in_query = QueryParams(scope["query_string"]).get("p", "").encode()
    after_user = credentials.partition(b":")[2] if scheme == "token" else b""
    return [token for token in (credentials, after_user, in_query) if token]


def error_response(scope: Scope, problem: Problem) -> Response:
    """The problem document. On a write path, it also has the members that InfluxDB's clients log."""
    if scope["path"] not in WRITE_PATHS:
        return problem.response()
    status = _STATUSES.get(problem.status, problem.status)
    restated = Problem(status, problem.detail, errors=problem.errors, headers=problem.headers)
    return restated.response(
        code=_CODES.get(status, "internal error"), message=problem.detail, error=problem.detail
    )
