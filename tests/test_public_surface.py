"""Nothing that a release made public may disappear.

`public_surface.txt` lists what has been released, one item a line. The product may offer more, but not less.
To add a new release to the list, run `python tests/test_public_surface.py` with that release installed.
"""

import ast
import importlib
import inspect
import io
import re
import textwrap
from contextlib import redirect_stdout, suppress
from pathlib import Path

import httpx

LIST = Path(__file__).with_name("public_surface.txt")
MODULES = [
    "covnet.client",
    "covnet.estimation",
    "covnet.estimation.fitted",
    "covnet.local",
    "covnet.stream",
    "sensors_sim.recordings",
]
COMMANDS = {"covnet": "covnet.cli", "sensors-sim": "sensors_sim.cli"}
SPECIAL_METHODS = {"__aenter__", "__array__", "__call__", "__enter__", "__getitem__", "__iter__", "__len__"}


def python_surface():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield from with_parameters(path, value)
            if inspect.isclass(value):
                yield from (f"{path} is a {base.__name__}" for base in public_bases(value, module))
                for member in members(value):
                    yield from with_parameters(f"{path}.{member}", getattr(value, member, None))


def public_bases(cls, module):
    return [
        base for base in cls.__mro__[1:-1] if base.__name__ in module.__all__ or base.__module__ == "builtins"
    ]


def members(cls):
    """The public methods and attributes of a class, including those that its methods assign to `self`."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith(("covnet", "sensors_sim")):
            names |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                match node:
                    case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                        names.add(node.attr)
    return [name for name in names if not name.startswith("_") or name in SPECIAL_METHODS]


def with_parameters(path, value):
    """A name, and each way in which a caller may pass or omit each of its parameters."""
    yield path
    try:
        parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    except (TypeError, ValueError):
        return
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{path} takes any {parameter.kind.description} argument"
            continue
        yield f"{path} takes {parameter.name}"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{path} takes {parameter.name} at position {position}"
        if parameter.default is not parameter.empty:
            yield f"{path} can omit {parameter.name}"


def route_surface(url):
    document = httpx.get(f"{url}/openapi.json", trust_env=False).json()
    schemas = document["components"]["schemas"]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", ()):
                label = f"{route} {parameter['in']} {parameter['name']}"
                yield from with_fields(label, parameter["schema"], schemas)
            replies = {status: reply for status, reply in operation["responses"].items() if status < "300"}
            for part, body in {"body": operation.get("requestBody", {}), **replies}.items():
                for media_type, content in body.get("content", {}).items():
                    yield from with_fields(
                        f"{route} {part} {media_type} ", content.get("schema", {}), schemas
                    )


def with_fields(label, schema, schemas):
    """A label, and one more for each field and each fixed choice that its JSON schema describes."""
    yield label.strip()
    if "$ref" in schema:
        schema = schemas[schema["$ref"].rpartition("/")[2]]
    yield from (f"{label} = {choice}" for choice in schema.get("enum", ()))
    for name, field in schema.get("properties", {}).items():
        yield from with_fields(f"{label}.{name}", field, schemas)
    inner = [
        *schema.get("anyOf", ()),
        *schema.get("oneOf", ()),
        *schema.get("allOf", ()),
        schema.get("items"),
    ]
    for part in filter(None, inner):
        yield from with_fields(label, part, schemas)


def command_surface():
    for program, module in COMMANDS.items():
        yield from with_flags(importlib.import_module(module).main, [program])


def with_flags(main, words):
    """A command, with the flags, choices and subcommands that its help lists."""
    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        main([*words[1:], "--help"])
    command, text = " ".join(words), printed.getvalue()
    yield command
    for option in re.findall(r"^  (-\S+(?: \S+)*)", text, re.MULTILINE):
        for flag in re.findall(r"(?:^|, )(-[\w-]+)", option):
            yield f"{command} {flag}"
            for choices in re.findall(r"\{(.*?)\}", option):
                yield from (f"{command} {flag} {choice}" for choice in choices.split(","))
    for listing in re.findall(r"^  (?:COMMAND|ACTION)\n((?:    .*\n)+)", text, re.MULTILINE):
        for subcommand in re.findall(r"^    (\S+)", listing, re.MULTILINE):
            yield from with_flags(main, [*words, subcommand])


def surface(url):
    return {*python_surface(), *route_surface(url), *command_surface()}


def released():
    return set(LIST.read_text().splitlines())


def test_everything_that_was_released_is_still_there(service):
    missing = sorted(released() - surface(service.url))
    assert not missing, "these were public, and are gone:\n" + "\n".join(missing)


def test_no_released_function_has_gained_a_required_parameter():
    before, now = released(), set(python_surface())
    added = filter(None, (re.fullmatch(r"(\S+) takes (\w+)", item) for item in now - before))
    assert not [m[0] for m in added if m[1] in before and f"{m[1]} can omit {m[2]}" not in now]


if __name__ == "__main__":
    from covnet.local import LocalService

    with LocalService() as running:
        LIST.write_text("".join(f"{item}\n" for item in sorted(released() | surface(running.url))))
