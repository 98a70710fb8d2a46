"""The commands that report on a network's sensors: plan, accuracy, sensors and field."""

from __future__ import annotations

import csv
import io
from argparse import Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING

from covnet.cli._command import add_command, number
from covnet.cli._export import add_export_options, export_format, write_export
from covnet.cli._output import (
    as_json,
    cell,
    note,
    note_remarks,
    print_facts,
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

    accuracy = add_command(
        subparsers,
        "accuracy",
        _accuracy,
        help="show how good the estimate is",
        examples=["lab", "lab --target 0.05"],
    )
    accuracy.add_argument(
        "--target",
        type=number,
        metavar="ERROR",
        help="add the rounds or budget that this relative error needs",
    )
    accuracy.add_argument(
        "--estimator", choices=["normalized", "unbiased"], help="default: the network's own"
    )

    add_command(subparsers, "sensors", _sensors, help="show each sensor's health", examples=["lab"])
    add_command(
        subparsers, "field", _field, help="show every sensor's value in the last round", examples=["lab"]
    )


def _plan(client: Client, args: Namespace) -> None:
    plan = client.plan(args.network)
    rows = list(zip(plan.sensors, plan.p, strict=True))
    match export_format(args):
        case "json":
            start = plan.start_time and plan.start_time.isoformat().replace("+00:00", "Z")
            write_export(args, as_json(asdict(plan) | {"start_time": start}).encode())
        case "csv":
            text = io.StringIO()
            csv.writer(text).writerows([("sensor", "p"), *((as_text(id), p) for id, p in rows)])
            write_export(args, text.getvalue().encode())
        case _:
            print_table(["sensor", "p"], rows)
            note(f"Plan {plan.version}, for a budget of {cell(plan.budget)} readings a round.")


def _accuracy(client: Client, args: Namespace) -> None:
    accuracy = client.accuracy(args.network, estimator=args.estimator, target=args.target)
    if args.json:
        print_json(accuracy)
    else:
        print_facts({name: value for name, value in accuracy.items() if not isinstance(value, list)})


def _sensors(client: Client, args: Namespace) -> None:
    sensors = client.sensors(args.network)
    if args.json:
        print_json(sensors)
    else:
        columns = ["id", "p", "expected", "received", "last_round", "last_heard", "flags"]
        for sensor in sensors:
            sensor["flags"] = ", ".join(["retired"] * sensor["retired"] + sensor["flags"])
        print_records(columns, sensors)


def _field(client: Client, args: Namespace) -> None:
    field = client.field(args.network)
    if args.json:
        print_json(field)
    elif field["round"] is None:
        note("There is no field yet: it comes after the first batch.")
    else:
        columns = ["value", "sd", "observed", "surprise"]
        rows = zip(field["sensors"], *(field[column] for column in columns), strict=True)
        print_table(["sensor", *columns], list(rows))
        note(f"Round {field['round']}.")
        note_remarks(field)
