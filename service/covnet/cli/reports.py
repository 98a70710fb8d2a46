"""The commands that report on a network's sensors: plan and sensors."""

from __future__ import annotations

import csv
import io
from argparse import Namespace
from collections import defaultdict
from typing import TYPE_CHECKING, Any

from covnet.cli._command import add_command
from covnet.cli._export import add_export_options, export_format, write_export
from covnet.cli._output import (
    NO_SENSORS,
    as_json,
    cell,
    note,
    note_repair,
    print_json,
    print_records,
    print_table,
)
from covnet.ingest.spreadsheet import as_text

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]


def add_parser(subparsers: Subparsers) -> None:
    plan = add_command(
        subparsers,
        "plan",
        _plan,
        help="print or export each sensor's probability",
        examples=["lab", "lab --output plan.csv"],
        json=False,
    )
    add_export_options(plan, ["csv", "json"])

    add_command(subparsers, "sensors", _sensors, help="show each sensor's health", examples=["lab"])


def _plan(client: Client, args: Namespace) -> None:
    plan = client.plan(args.network)
    rows = list(zip(plan.sensors, plan.p, strict=True))
    match export_format(args):
        case "json":
            write_export(args, as_json(plan.to_dict()).encode())
        case "csv":
            text = io.StringIO()
            csv.writer(text).writerows([("sensor", "p"), *((as_text(id), p) for id, p in rows)])
            write_export(args, text.getvalue().encode())
        case _ if not rows:
            note(NO_SENSORS)
        case _ if plan.policy == "listen":
            print_table(["sensor", "p"], rows)
            note("The network only listens: it has no budget, and its devices keep their own timers.")
        case _:
            print_table(["sensor", "p"], rows)
            note(f"Plan {plan.version}, for {plan.sampling} sampling and a budget of {cell(plan.budget)}.")


def _sensors(client: Client, args: Namespace) -> None:
    sensors = client.sensors(args.network)
    if args.json:
        print_json(sensors)
    elif not sensors:
        note(NO_SENSORS)
    else:
        columns = ["id", "p", "expected", "received", "last_round", "last_heard", "flags"]
        if client.plan(args.network).policy == "listen":  # there is no plan to expect readings by
            columns = [column for column in columns if column not in ("p", "expected")]
        print_records(columns, map(_shown, sensors))
        if any(sensor["last_round"] is not None and not sensor["received"] for sensor in sensors):
            note("A reading counts as received only once its batch has closed.")
        _explain_flags(sensors)
        note_repair(args.network, sensors)


def _shown(sensor: dict[str, Any]) -> dict[str, Any]:
    return sensor | {
        "p": float(f"{sensor['p']:.2g}"),
        "expected": round(sensor["expected"]),
        "last_heard": sensor["last_heard"] and sensor["last_heard"][:19] + "Z",
        "flags": ", ".join(["retired"] * sensor["retired"] + sensor["flags"]),
    }


def _explain_flags(sensors: list[dict[str, Any]]) -> None:
    """Print each flag's sentence once, however many sensors it is true of."""
    sharing = defaultdict(list)
    for sensor in sensors:
        for flag, sentence in sensor["explanations"].items():
            sharing[flag, sentence].append(sensor["id"])
    for (flag, sentence), ids in sharing.items():
        others = f" and {len(ids) - 1:,} more" if len(ids) > 1 else ""
        note(f"{ids[0]}{others} ({flag}): {sentence}")
