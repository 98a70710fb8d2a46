"""The parts of the OpenAPI document that FastAPI cannot work out from the routes' signatures."""

import json
import re
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import TypeAdapter

from covnet.api.guard import is_guarded
from covnet.api.problems import MEDIA_TYPE, ProblemDocument

_SCHEMAS = "#/components/schemas/"
_PROBLEM = {"content": {MEDIA_TYPE: {"schema": {"$ref": f"{_SCHEMAS}ProblemDocument"}}}}
# Generated clients use a schema's name, so it stays as published even where its class has another.
_PUBLISHED_NAME = re.compile(r"(Accuracy|Network|Plan)Reply|(Reading)Row")
PROBLEMS: dict[int | str, dict[str, Any]] = {
    "4XX": {"description": "Refused: `detail` gives the cause and the fix.", **_PROBLEM},
    503: {"description": "Redis or the coordinator is away. Ask again after `Retry-After`.", **_PROBLEM},
}


def json_body(adapter: TypeAdapter[Any], **examples: Any) -> dict[str, Any]:
    """The `openapi_extra` of a route that parses its own body."""
    content = {
        "schema": adapter.json_schema(ref_template=_SCHEMAS + "{model}Input"),
        "examples": {name: {"value": value} for name, value in examples.items()},
    }
    return {"requestBody": {"required": True, "content": {"application/json": content}}}


def describe(app: FastAPI) -> dict[str, Any]:
    if app.openapi_schema:
        return app.openapi_schema
    document = get_openapi(
        title=app.title,
        version=app.version,
        description=app.description,
        routes=app.routes,
        tags=app.openapi_tags,
    )
    schemas = document["components"]["schemas"]
    schemas["ProblemDocument"] = ProblemDocument.model_json_schema(ref_template=_SCHEMAS + "{model}")
    schemas |= schemas["ProblemDocument"].pop("$defs")
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for operation in operations.values():
            if is_guarded(path):
                operation["security"] = [{"token": []}, {}]
            for content in operation.get("requestBody", {}).get("content", {}).values():
                schemas |= {f"{name}Input": part for name, part in content["schema"].pop("$defs", {}).items()}
    app.openapi_schema = json.loads(_PUBLISHED_NAME.sub(r"\1\2", json.dumps(document)))
    return app.openapi_schema or {}
