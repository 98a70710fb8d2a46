"""The client's exceptions, and the function that picks one for an unsuccessful reply."""

import math
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx


class CovnetError(Exception):
    """The root of every error that the client raises.

    Attributes:
        status: The reply's HTTP status, or None where no reply came.
    """

    def __init__(self, message: str, *, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class UnavailableError(CovnetError):
    """The service is unreachable, overloaded or failing: the same request may succeed later.

    Attributes:
        retry_after: The seconds that the service asked for, or None.
    """

    def __init__(self, message: str, *, status: int | None = None, retry_after: float | None = None) -> None:
        super().__init__(message, status=status)
        self.retry_after = retry_after


class RefusedError(CovnetError):
    """The service refused the request and stored none of it.

    Attributes:
        errors: What is wrong with each field at fault, by field.
    """

    def __init__(
        self, message: str, *, status: int | None = None, errors: dict[str, str] | None = None
    ) -> None:
        super().__init__(message, status=status)
        self.errors = errors or {}


class AccessError(RefusedError):
    """The token is missing, wrong, or not good for this route."""


class NotFoundError(RefusedError):
    """There is no such network or token."""


class ConflictError(RefusedError):
    """The request clashes with what exists, as a network of that name with other settings does."""


_REFUSALS = {401: AccessError, 403: AccessError, 404: NotFoundError, 409: ConflictError}


def error_from(response: httpx.Response) -> CovnetError:
    """The exception for an unsuccessful reply. The reply may come from a proxy, with any kind of body."""
    status = response.status_code
    try:
        problem = response.json()
        errors = {str(item["field"]): str(item["message"]) for item in problem.get("errors") or ()}
        detail = str(problem["detail"])
        message = "; ".join(
            [detail, *(f"{field}: {why}" for field, why in errors.items() if why not in detail)]
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        errors = {}
        message = (
            f"{origin(response.url)} answered {status} {response.reason_phrase}: is it a covnet service?"
        )
    if status in (408, 429) or status >= 500:
        return UnavailableError(message, status=status, retry_after=_retry_after(response))
    return _REFUSALS.get(status, RefusedError)(message, status=status, errors=errors)


def origin(url: httpx.URL) -> str:
    """The URL's scheme, host and port. The rest is left out of messages, since it may hold a password."""
    return f"{url.scheme}://{url.netloc.decode()}"


def _retry_after(response: httpx.Response) -> float | None:
    text = response.headers.get("Retry-After", "")
    try:
        seconds = float(text)
    except ValueError:
        try:
            seconds = (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds()
        except (ValueError, TypeError):
            return None
    return max(seconds, 0.0) if math.isfinite(seconds) else None
