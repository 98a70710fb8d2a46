"""The reader's command-line flags."""

import argparse
import os

from ._read import read_recording
from ._recording import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_from_arguments` reads."""
    group = parser.add_argument_group("reading the file")
    group.add_argument("--missing", action="append", default=[], metavar="VALUE")
    group.add_argument("--ignore", action="append", default=[], metavar="A,B")


def read_from_arguments(path: str | os.PathLike[str], args: argparse.Namespace) -> Recording:
    """Read a recording as the flags of `add_arguments` direct."""
    return read_recording(path, missing=args.missing, ignore=args.ignore)
