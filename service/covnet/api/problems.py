"""Errors as RFC 9457 problem documents that name the field and the fix."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple, Self

from fastapi import Response
from pydantic import BaseModel, Field

from covnet.network.settings import SettingError

MEDIA_TYPE = "application/problem+json"
UNION_TAGS = "(each)", "(all)"
"""Pydantic puts these in an error's place, though they name no field."""

_ERRORS_SHOWN = 10
_UNKNOWN = "this is not a known field; check its spelling, or leave it out"
_REWORDED = {
    "missing": "this is required; add it",
    "string_pattern_mismatch": "use up to 64 letters, digits, '_', '.' or '-', the first a letter or digit",
    "too_short": "it is empty; give at least {min_length}",
    "too_long": "it has too many entries; give at most {max_length}",
    "string_too_short": "it is empty; give at least {min_length} character",
    "string_too_long": "it is too long; use at most {max_length} characters",
    "greater_than_equal": "this must be at least {ge:g}",
    "less_than_equal": "this must be at most {le:g}",
    "list_type": "this must be a list",
    "int_type": "this must be a whole number, without quotes or a decimal point",
    "int_parsing": "this must be a whole number",
    "float_type": "this must be a number",
    "float_parsing": "this must be a number",
    "bool_parsing": "this must be true or false",
}


class Wording(NamedTuple):
    """The fixes that pydantic cannot know, for one kind of body."""

    hints: Mapping[str, str] = {}
    """What a field takes, by its name."""
    misplaced: Mapping[str, str] = {}
    """What to do instead, for a field at the top of the body that belongs elsewhere."""
    not_json: str = "send one JSON object, with its keys in double quotes"


PLAIN = Wording()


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
    def from_pydantic(cls, errors: Sequence[Any], wording: Wording = PLAIN) -> Self:
        found = [_field_error(error, wording) for error in errors[:_ERRORS_SHOWN]]
        return cls(422, "; ".join(f"{error.field}: {error.message}" for error in found[:3]), errors=found)

    def response(self) -> Response:
        title = HTTPStatus(self.status).phrase
        document = ProblemDocument(title=title, status=self.status, detail=self.detail, errors=self.errors)
        return Response(document.model_dump_json(), self.status, self.headers, MEDIA_TYPE)


def retry_later(status: int, detail: str, seconds: int = 1) -> Problem:
    return Problem(status, detail, headers={"Retry-After": str(seconds)})


def _field_error(error: Any, wording: Wording) -> FieldError:
    path = [part for part in error["loc"] if part not in UNION_TAGS]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        path.append(cause.field)
    name = next((part for part in reversed(path) if isinstance(part, str)), "")
    if error["type"] == "json_invalid":
        message = f"this is not JSON ({cause}); {wording.not_json}"
    elif isinstance(cause, ValueError):
        message = str(cause)
    elif error["type"] == "extra_forbidden":
        message = wording.misplaced.get(name, _UNKNOWN) if len(path) == 1 else _UNKNOWN
    else:
        message = _REWORDED.get(error["type"], "").format_map(error.get("ctx", {}))
        message = message or error["msg"].replace("Input should", "this must")
        if name in wording.hints:
            message += f"; {wording.hints[name]}"
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:140]}" for part in path)
    return FieldError(field=field.removeprefix(".") or "body", message=message)
