"""The errors that the parsers raise. Each names the field at fault, the cause and the fix."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from pydantic import BaseModel

from covnet import limits
from covnet.network.settings import SettingError

UNION_TAGS = "(each)", "(all)"
"""Labels for the two branches of a union. Pydantic puts them in an error's path, and we take them out."""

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


class BadInput(Exception):
    """Input that is refused. Its text gives the first three errors."""

    def __init__(self, errors: list[FieldError]) -> None:
        super().__init__("; ".join(f"{error.field}: {error.message}" for error in errors[:3]))
        self.errors = errors

    @classmethod
    def at(cls, field: str, message: str) -> Self:
        return cls([FieldError(field=field, message=message)])

    @classmethod
    def from_pydantic(cls, errors: Sequence[Any], wording: Wording = PLAIN) -> Self:
        return cls([_field_error(error, wording) for error in errors[:_ERRORS_SHOWN]])


class TooLarge(BadInput):
    """Input that may be accepted if it is sent in smaller parts."""


def too_large(limit: str) -> TooLarge:
    return TooLarge.at("body", f"a request may hold at most {limit}; send it in parts")


def unknown_sensor(field: str, sensor: str) -> BadInput:
    if not 0 < len(sensor) <= limits.MAX_ID_LENGTH:
        shown = sensor[: limits.MAX_ID_LENGTH]
        return BadInput.at(
            field, f"unknown sensor {shown!r}; an id has 1 to {limits.MAX_ID_LENGTH} characters"
        )
    fix = "use an id from `sensors`, or PATCH `add_sensors` first"
    return BadInput.at(field, f"unknown sensor {sensor!r}; {fix}")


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
    elif error["type"] == "float_type" and isinstance(error["input"], str):
        message = f'"{error["input"][:40]}" is in quotes, which make it text; send a number, without quotes'
    elif error["type"] == "extra_forbidden":
        message = wording.misplaced.get(name, _UNKNOWN) if len(path) == 1 else _UNKNOWN
    else:
        message = _REWORDED.get(error["type"], "").format_map(error.get("ctx", {}))
        message = message or error["msg"].replace("Input should", "this must")
        if name in wording.hints:
            message += f"; {wording.hints[name]}"
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:140]}" for part in path)
    return FieldError(field=field.removeprefix(".") or "body", message=message)
