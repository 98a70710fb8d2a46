"""The commands that print or export a matrix: covariance, correlation and precision."""

from __future__ import annotations

import math
import shutil
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from covnet.cli._command import add_command, id_list, number, rejoin_ids
from covnet.cli._export import add_export_options, export_format, write_export
from covnet.cli._output import NO_ESTIMATE, cell, note, note_remarks, print_table
from covnet.cli._settings import ESTIMATORS
from covnet.limits import FEW_ROUNDS

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client, Matrix

__all__ = ["add_parser"]

_LONGEST_COLUMN_ID = 12
_UNPAIRED = (
    "If two devices never report in the same round, let each reading stand until the next: "
    "run `covnet update {} --hold-seconds S`, with S a little longer than they are ever quiet."
)


def add_parser(subparsers: Subparsers) -> None:
    for kind in ("covariance", "correlation", "precision"):
        parser = add_command(
            subparsers,
            kind,
            partial(_matrix, kind),
            help=f"print or export the {kind} matrix",
            examples=["lab --sensors a,b", "lab --estimator fitted --wait 30 --output lab.npy"],
            json=False,
        )
        add_export_options(parser, ["csv", "json", "npy"])
        parser.add_argument("--estimator", choices=ESTIMATORS, help="default: the network's own")
        parser.add_argument(
            "--psd", action="store_true", help="repair it if it is not positive semi-definite"
        )
        parser.add_argument("--sensors", type=id_list, metavar="A,B", help="only these, in this order")
        parser.add_argument(
            "--wait",
            type=number,
            default=10,
            metavar="S",
            help="the most seconds to wait for `fitted` to cover every round (default: 10)",
        )


def _matrix(kind: Any, client: Client, args: Namespace) -> None:
    args.sensors = rejoin_ids(client, args.network, args.sensors)
    options = {name: getattr(args, name) for name in ("estimator", "psd", "sensors", "wait")}
    format: Any = export_format(args)
    if format:
        write_export(args, client.export(args.network, kind, format=format, **options))
        if not client.network(args.network, wait=0)["rounds"]:
            note(NO_ESTIMATE)
        return
    matrix: Matrix = getattr(client, kind)(args.network, **options)
    if not matrix.rounds:
        note(NO_ESTIMATE)
        note_remarks(matrix.details | {"fallback": None})
        return
    header, labels = _headings(matrix.sensors)
    width = shutil.get_terminal_size().columns
    shown = len(labels) if args.sensors else _fitting(matrix, header, labels, width)
    rows = [[label, *row] for label, row in zip(labels, matrix.values[:shown, :shown].tolist(), strict=False)]
    print_table(["", *header[:shown]], rows)
    estimator = "running" if matrix.details.get("fallback") else matrix.estimator
    caution = ", which is too few to rely on" if matrix.rounds < FEW_ROUNDS else ""
    note(f"The {estimator} estimate from {matrix.rounds:,} round{'s' * (matrix.rounds > 1)}{caution}.")
    if any(map(math.isnan, matrix.values[:shown, :shown].flat)):
        note("A dash is an entry that the readings so far cannot give.")
        if client.network(args.network, wait=0)["settings"]["policy"] == "listen":
            note(_UNPAIRED.format(args.network))
    if shown < len(matrix.sensors):
        note(f"These are {shown} of {len(matrix.sensors)} sensors: pass --sensors, or --csv for all.")
    note_remarks(matrix.details)


def _headings(ids: Sequence[str]) -> tuple[list[str], list[str]]:
    """The columns' and the rows' headings. Long ids are numbered, and head only the rows."""
    if max(map(len, ids), default=0) <= _LONGEST_COLUMN_ID:
        return list(ids), list(ids)
    numbers = [f"[{i + 1}]" for i in range(len(ids))]
    return numbers, [f"{number} {id}" for number, id in zip(numbers, ids, strict=True)]


def _fitting(matrix: Matrix, header: list[str], labels: list[str], width: int) -> int:
    """The most sensors whose rows and columns fit in `width` characters."""
    for count in range(2, len(labels) + 1):
        columns = zip(header, matrix.values[:count, :count].T.tolist(), strict=False)
        widths = [max(len(cell(x)) for x in (title, *column)) for title, column in columns]
        if max(len(cell(label)) for label in labels[:count]) + sum(widths) + 2 * count > width:
            return count - 1
    return len(labels)
