"""How both commands, `covnet` and `sensors-sim`, behave at a terminal."""

import argparse
import os
import re
import sys
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import NoReturn

from covnet import __version__


class Parser(argparse.ArgumentParser):
    """Reports a bad command line in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {inert(message)} (see `{self.prog} --help`)\n")


def run_command(
    argv: Sequence[str] | None, modules: Iterable[ModuleType], *, prog: str, description: str, examples: str
) -> int:
    """Run one subcommand and return its exit status. Each module adds its own with `add_parser`."""
    more = f"`{prog} COMMAND --help` has each command's options and more examples."
    parser = Parser(
        prog=prog,
        description=description,
        epilog=f"examples:\n{examples}\n{more}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"{prog} {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in modules:
        module.add_parser(subparsers)
    args = parser.parse_args(_join_negative_values(sys.argv[1:] if argv is None else argv) or ["--help"])
    try:
        status: int = args.run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would flush again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _join_negative_values(words: Sequence[str]) -> list[str]:
    """Rewrite `--missing -99,9` as `--missing=-99,9`.

    Before Python 3.14, argparse mistakes a value such as `-99,9` or `-1e30` for a flag.
    """
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--?[a-z][\w-]*", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def inert(text: str) -> str:
    """The text with control characters, and any that the terminal cannot encode, written as escapes."""
    printable = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return printable.encode(encoding, "backslashreplace").decode(encoding)
