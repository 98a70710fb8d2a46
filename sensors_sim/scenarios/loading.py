"""Find a scenario by its name or path and read it."""

import codecs
import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sensors_sim.errors import SimulationError
from sensors_sim.scenarios.schema import Scenario

_BUILT_IN = Path(__file__).parent
_MAX_BYTES = 2**20


def built_in() -> dict[str, Path]:
    """The file of each built-in scenario, by name."""
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.toml"))}


def locate(name: str) -> Path:
    """The file of a built-in scenario, or else the path as it is given."""
    known = built_in()
    path = known.get(name, Path(name))
    if not path.exists():
        raise SimulationError(
            f"there is no scenario {name!r}: give a TOML file, or one of {', '.join(known)}"
        )
    return path


def load(path: Path) -> Scenario:
    text = _text(path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # Quoted with escapes, since the cause is often a character that an editor does not show.
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + ascii(text.split("\n")[int(place[1]) - 1][:80]) if place else ""
        raise SimulationError(f"{path} is not valid TOML: {error}{line}") from error
    if not document:
        raise SimulationError(f"{path} sets nothing: start from `sensors-sim scenarios building`")
    try:
        return Scenario.model_validate(document)
    except ValidationError as error:
        raise SimulationError(f"{path}: {'; '.join(map(_explain, error.errors()[:5]))}") from error


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise SimulationError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > _MAX_BYTES or path.suffix.lower() == ".csv":
        raise SimulationError(f"{path} is no scenario: if it is a recording, use `sensors-sim replay`")
    # TOML is UTF-8, but Windows editors and PowerShell may write UTF-16 or a byte order mark.
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SimulationError(f"{path}: line {line} is not UTF-8 text: save the file as UTF-8") from error


def _explain(error: ErrorDetails) -> str:
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"])[1:]
    match error["type"]:
        case "extra_forbidden":
            *table, name = error["loc"]
            known = _keys_of(table)
            close = difflib.get_close_matches(str(name).lower(), known, n=1)
            why = (
                f"unknown key; did you mean {close[0]}?" if close else f"unknown key; use {', '.join(known)}"
            )
        case "value_error":
            why = str(error["ctx"]["error"])
        case "missing":
            why = "this key is required"
        case "int_type" | "float_type" if isinstance(error["input"], str):
            why = f"should be a number without quotes, not {error['input']!r:.40}"
        case "model_type":
            why = f"should be a table, written [{key}]"
        case "list_type" if isinstance(error["input"], dict):
            why = f"should be a list of tables, each written [[{key}]]"
        case _:
            why = f"{error['msg'].removeprefix('Input ')}, not {error['input']!r:.40}"
    return f"{key}: {why}" if key else why


def _keys_of(table: list[int | str]) -> list[str]:
    model: type[BaseModel] = Scenario
    if table:
        annotation: Any = Scenario.model_fields[str(table[0])].annotation
        model = (get_args(annotation) or [annotation])[0]  # unwrap `list[X]` and `X | None`
    return list(model.model_fields)
