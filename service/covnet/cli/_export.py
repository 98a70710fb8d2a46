"""The options and the writing that the plan and the matrices share."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from covnet.cli._command import CommandError
from covnet.cli._output import note
from covnet.cli.terminal import inert


def add_export_options(parser: argparse.ArgumentParser, formats: Sequence[str]) -> None:
    suffixes = ", ".join(f".{format}" for format in formats)

    def destination(text: str) -> Path:
        if _format_of(Path(text)) not in formats:
            raise argparse.ArgumentTypeError(f"the file's name must end in one of {suffixes}")
        return Path(text)

    group = parser.add_mutually_exclusive_group()
    for format in ("json", "csv"):
        group.add_argument(
            f"--{format}", dest="format", action="store_const", const=format, help=f"print {format.upper()}"
        )
    group.add_argument("-o", "--output", type=destination, metavar="FILE", help=f"write a file ({suffixes})")


def export_format(args: argparse.Namespace) -> str | None:
    """The format asked for, or None for a table."""
    format: str | None = _format_of(args.output) if args.output else args.format
    return format


def write_export(args: argparse.Namespace, content: bytes) -> None:
    if args.output:
        try:
            args.output.write_bytes(content)
        except OSError as error:
            raise CommandError(f"cannot write {args.output}: {error.strerror}") from error
        note(f"Wrote {args.output}.")
    elif sys.stdout.isatty():
        for line in content.splitlines():
            print(inert(line.decode()))
    else:
        sys.stdout.buffer.write(content if content.endswith(b"\n") else content + b"\n")


def _format_of(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")
