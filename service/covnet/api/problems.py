"""Errors as RFC 9457 problem documents that name the field and the fix."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, Self

from fastapi import Response
from pydantic import BaseModel, Field

from covnet.settings import SettingError

MEDIA_TYPE = "application/problem+json"
UNION_TAGS = "(each)", "(all)"
"""Pydantic puts these in an error's place, though they name no field."""

_ERRORS_SHOWN = 10
_REWORDED = {
    "extra_forbidden": "this is not a known field; check its spelling, or leave it out",
    "missing": "this is required; add it",
    "string_pattern_mismatch": "use up to 64 letters, digits, '_', '.' or '-', the first a letter or digit",
}


class FieldError(BaseModel):
    field: str
    message: str


class ProblemDocument(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause and the fix.")
    errors: list[FieldError] = Field(description="The fields at fault, if any.")


class Problem(Exception):
    """A refusal, worded for the user."""

    def __init__(
        self,
        status: int,
        detail: str,
        *,
        errors: Sequence[FieldError] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.status, self.detail, self.errors, self.headers = status, detail, list(errors), headers

    @classmethod
    def at(cls, field: str, message: str, *, status: int = 422) -> Self:
        return cls(status, f"{field}: {message}", errors=[FieldError(field=field, message=message)])

    @classmethod
    def from_pydantic(cls, errors: Sequence[Any], hints: Mapping[str, str] | None = None) -> Self:
        """`hints` adds a fix, by field name, where pydantic's own message lacks one."""
        found = [_field_error(error, hints or {}) for error in errors[:_ERRORS_SHOWN]]
        return cls(422, "; ".join(f"{error.field}: {error.message}" for error in found[:3]), errors=found)

    def response(self) -> Response:
        title = HTTPStatus(self.status).phrase
        document = ProblemDocument(title=title, status=self.status, detail=self.detail, errors=self.errors)
        return Response(document.model_dump_json(), self.status, self.headers, MEDIA_TYPE)


def retry_later(status: int, detail: str, seconds: int = 1) -> Problem:
    return Problem(status, detail, headers={"Retry-After": str(seconds)})


def _field_error(error: Any, hints: Mapping[str, str]) -> FieldError:
    path = [part for part in error["loc"] if part not in UNION_TAGS]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        path.append(cause.field)
    name = next((part for part in reversed(path) if isinstance(part, str)), "")
    if error["type"] == "json_invalid":
        message = f"this is not JSON ({cause}); send one JSON object, with its keys in double quotes"
    elif isinstance(cause, ValueError):
        message = str(cause)
    else:
        message = _REWORDED.get(error["type"]) or error["msg"].replace("Input should", "this must")
        if name in hints and error["type"] != "extra_forbidden":
            message += f"; {hints[name]}"
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:140]}" for part in path)
    return FieldError(field=field.removeprefix(".") or "body", message=message)
