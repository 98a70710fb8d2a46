"""The flags that the commands share."""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from covnet.limits import MAX_ROUND
from sensors_sim.scenarios.budget import Budget

if TYPE_CHECKING:
    Subparsers = argparse._SubParsersAction[Any]


def add_command(
    subparsers: Subparsers,
    name: str,
    run: Callable[[argparse.Namespace], int],
    *,
    help: str,
    examples: list[str],
) -> argparse.ArgumentParser:
    """Add a subcommand. Each of `examples` holds the arguments that follow its name."""
    parser: argparse.ArgumentParser = subparsers.add_parser(
        name,
        help=help,
        description=f"{help[0].upper()}{help[1:]}.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.epilog = "\n  ".join(["examples:", *(f"{parser.prog} {example}".rstrip() for example in examples)])
    parser.set_defaults(run=run)
    return parser


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=whole(0, 2**64), default=0, help="of everything random (default: 0)")


def add_sampling(parser: argparse.ArgumentParser, *, help: str) -> None:
    parser.add_argument("--sampling", choices=["independent", "together", "staggered"], help=help)


def add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON for scripts, and nothing else")
    group.add_argument("--report", type=_new_file, metavar="FILE.html", help="also write a page of plots")


def add_service(parser: argparse.ArgumentParser, *, url_help: str) -> None:
    group = parser.add_argument_group("service")
    group.add_argument("--url", help=url_help)
    group.add_argument("--name", help="the network's name (default: after the file)")
    group.add_argument("--token", help="default: $COVNET_TOKEN, which keeps it out of the process list")
    group.add_argument(
        "--transport",
        choices=["redis", "http"],
        help="send readings by XADD or by POST (default: redis, where its address is known)",
    )
    group.add_argument("--redis-url", help="the Redis of the service at --url (default: $COVNET_REDIS_URL)")


def whole(least: int, most: int = MAX_ROUND) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            if least <= (number := int(text)) <= most:
                return number
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"give a whole number from {least} to {most:,}, not {text!r}")

    return parse


def seconds(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0.001 <= number <= 86_400:
        raise argparse.ArgumentTypeError(f"give seconds from 0.001 to 86400, not {text!r}")
    return number


def budget(text: str) -> Budget:
    try:
        return Budget.parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _new_file(text: str) -> Path:
    """Check the report's path up front, so that a long run does not fail at its very end."""
    path = Path(text)
    if path.suffix.lower() not in (".html", ".htm"):
        raise argparse.ArgumentTypeError(f"give a name that ends in .html, not {text!r}")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"cannot write {text!r}: give a file in a folder that exists")
    return path
