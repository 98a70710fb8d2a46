"""The `covnet` command."""

import argparse
from collections.abc import Sequence

from covnet import __version__
from covnet.cli import serve

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    parser = argparse.ArgumentParser(prog="covnet")
    parser.add_argument("--version", action="version", version=f"covnet {__version__}")
    serve.add_parser(parser.add_subparsers(title="commands", metavar="COMMAND", required=True))
    args = parser.parse_args(argv)
    status: int = args.run(args)
    return status
