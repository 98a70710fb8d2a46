"""The `sensors-sim` command."""

import argparse
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from covnet import __version__
from sensors_sim import paper
from sensors_sim.commands import demo, replay, run, scenarios
from sensors_sim.errors import SimulationError

__all__ = ["main"]

_EXAMPLES = """\
examples:
  sensors-sim demo
  sensors-sim replay readings.csv --budget 10%,25%,50%
  sensors-sim run factory --compare --report factory.html

`sensors-sim COMMAND --help` has each command's options and more examples.
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Before Python 3.14, argparse takes the value in `--missing -1e30` or `--missing -99,9` for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see `{self.prog} --help`)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    parser = _Parser(
        prog="sensors-sim",
        description="Play simulated or recorded sensor networks against a covnet service.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"sensors-sim {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, replay, run, scenarios, paper):
        module.add_parser(subparsers)
    args = parser.parse_args((sys.argv[1:] if argv is None else argv) or ["--help"])

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for file names in an ASCII terminal
    # `docker stop` and `kill` take the way of Ctrl-C, which stops a temporary service too.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        status: int = args.run(args)
        sys.stdout.flush()
    except SimulationError as error:
        print(f"sensors-sim: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 141
    finally:
        signal.signal(signal.SIGTERM, before)
    return status
