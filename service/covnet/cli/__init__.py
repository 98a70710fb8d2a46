"""The `covnet` command."""

import argparse
import os
import sys
from collections.abc import Sequence

from covnet import __version__
from covnet.cli import matrices, networks, reports, serve, tokens
from covnet.cli._command import Parser

__all__ = ["main"]

_EXAMPLES = """\
examples:
  covnet serve
  covnet create lab --sensors a,b,c --budget 1.5
  covnet plan lab
  covnet covariance lab --output lab.csv

`covnet COMMAND --help` has each command's options and more examples.
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    parser = Parser(
        prog="covnet",
        description="Learn how sensors vary together from a fraction of their readings.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"covnet {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (serve, networks, reports, matrices, tokens):
        module.add_parser(subparsers)
    arguments = sys.argv[1:] if argv is None else argv
    args = parser.parse_args(arguments or ["--help"])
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
