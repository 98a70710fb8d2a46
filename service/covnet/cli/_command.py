"""What the commands that talk to a service share: their options, connection and errors."""

from __future__ import annotations

import argparse
import csv
import math
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from covnet.cli._output import note, note_repair
from covnet.cli.terminal import Parser, inert

if TYPE_CHECKING:
    from covnet.client import Client

    Subparsers = argparse._SubParsersAction[Parser]
    Action = Callable[[Client, argparse.Namespace], None]


class CommandError(Exception):
    """A mistake of the user's, worded for the terminal."""


def add_command(
    subparsers: Subparsers,
    name: str,
    action: Action,
    *,
    help: str,
    examples: Sequence[str],
    network: bool = True,
    json: bool = True,
) -> Parser:
    """Add a command that runs `action` with a client. Each example is what follows the command's name."""
    parser = subparsers.add_parser(
        name,
        help=help,
        description=f"{help[0].upper()}{help[1:]}.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.epilog = "examples:\n" + "\n".join(f"  {parser.prog} {example}".rstrip() for example in examples)
    parser.set_defaults(run=partial(_run, action))
    if network:
        parser.add_argument("network", help="the network's name")
    if json:
        parser.add_argument("--json", action="store_true", help="print JSON for scripts")
    service = parser.add_argument_group("service")
    service.add_argument("--url", help="default: $COVNET_URL, or else http://127.0.0.1:8000")
    service.add_argument("--token", help="default: $COVNET_TOKEN, which keeps it out of the process list")
    return parser


def id_list(text: str) -> list[str]:
    """Ids between commas, as in a line of CSV: one that holds a comma goes in double quotes."""
    try:
        (ids,) = csv.reader([text], skipinitialspace=True, strict=True)
    except csv.Error:
        ids = []
    if not ids or not all(ids):
        raise argparse.ArgumentTypeError(f"expected ids between commas, such as a,b,c, not {text!r}")
    return ids


def rejoin_ids(client: Client, network: str, pieces: list[str] | None) -> list[str] | None:
    """Join again the network's ids that `id_list` split at their own commas, as it does any InfluxDB series.

    A piece that is itself an id of the network is left alone.
    """
    if pieces is None or len(pieces) < 2:
        return pieces
    known = {sensor["id"] for sensor in client.network(network, wait=0)["settings"]["sensors"]}
    longest = 1 + max((id.count(",") for id in known), default=0)
    ids, start = [], 0
    while start < len(pieces):
        ends = range(start + 1, start + longest + 1)
        end = next((end for end in ends if ",".join(pieces[start:end]) in known), start + 1)
        ids.append(",".join(pieces[start:end]))
        start = end
    return ids


def number(text: str) -> float:
    """Parse a finite number. JSON would carry `nan` or `inf` as null, which means "not given"."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a number, not {text!r}")
    return value


def _run(action: Action, args: argparse.Namespace) -> int:
    import logging

    from covnet.client import Client, CovnetError

    # The client logs a reply's warnings. They are printed last, where a long table cannot hide them.
    warnings: list[str] = []
    log, handler = logging.getLogger("covnet.client"), logging.Handler()
    handler.emit = lambda record: warnings.append(record.getMessage())  # type: ignore[method-assign]
    log.addHandler(handler)
    url = args.url or os.environ.get("COVNET_URL")
    token = args.token or os.environ.get("COVNET_TOKEN")
    try:
        with Client(url, token=token) if url else Client(token=token) as client:
            action(client, args)
            for warning in dict.fromkeys(warnings):
                note(f"Warning: {warning}")
            if warnings:
                with suppress(CovnetError):  # the result is printed, and must not fail for want of a hint
                    note_repair(args.network, client.sensors(args.network))
    except (CovnetError, CommandError) as error:
        hint = " (pass --token, or set COVNET_TOKEN)" if getattr(error, "status", None) == 401 else ""
        print(f"covnet: {inert(str(error))}{hint}", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
    return 0
