"""Lua scripts that take their keys and arguments by name.

A script finds each key as `keys.NAME`, and each argument as a local variable of the same name. An `int`
arrives as a number, a `list` as an array of strings, None as nil, and anything else as a string.

A script's first line is `#!lua`, with any flags. When Redis is out of memory, it refuses a script that may
write before the script starts. The flag `allow-oom` lifts that for the scripts that lead to freeing memory.
"""

import hashlib
from collections.abc import Mapping
from functools import cache
from typing import Any

_PRELUDE = """local keys, cursor = {}, 0
local function next_string() cursor = cursor + 1; return ARGV[cursor] end
local function next_list() local t = {}; for i = 1, next_string() do t[i] = next_string() end; return t end"""
_READERS: dict[type, str] = {int: "tonumber(next_string())", list: "next_list()", type(None): "nil"}


def bind(script: str, keys: Mapping[str, str], arguments: Mapping[str, Any]) -> tuple[str, str, list[Any]]:
    """Return the whole source, its SHA-1, and the words that follow either of them in EVAL or EVALSHA."""
    words: list[Any] = [len(keys), *keys.values()]
    for value in arguments.values():
        words += [len(value), *value] if type(value) is list else [] if value is None else [value]
    signature: list[Any] = [(name, type(value)) for name, value in arguments.items()]
    return *_declare(script, tuple(keys), *signature), words


@cache
def _declare(script: str, keys: tuple[str, ...], *arguments: tuple[str, type]) -> tuple[str, str]:
    lines = [f"keys.{name} = KEYS[{number}]" for number, name in enumerate(keys, start=1)]
    lines += [f"local {name} = {_READERS.get(kind, 'next_string()')}" for name, kind in arguments]
    shebang, _, body = script.partition("\n")
    source = "\n".join([shebang, _PRELUDE, *lines, body])
    return source, hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest()
