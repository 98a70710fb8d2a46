"""Errors as RFC 9457 problem documents that name the field and the fix."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Self

import orjson
from fastapi import Response
from pydantic import BaseModel, Field

from covnet.ingest.errors import FieldError

MEDIA_TYPE = "application/problem+json"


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

    def response(self, **extensions: str) -> Response:
        title = HTTPStatus(self.status).phrase
        document = ProblemDocument(title=title, status=self.status, detail=self.detail, errors=self.errors)
        return Response(
            orjson.dumps(document.model_dump() | extensions), self.status, self.headers, MEDIA_TYPE
        )


def retry_later(status: int, detail: str, seconds: int = 1) -> Problem:
    return Problem(status, detail, headers={"Retry-After": str(seconds)})
