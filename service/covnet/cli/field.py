"""The commands that show the sensors' values, read or filled in: field and series."""

from __future__ import annotations

import json
from argparse import Namespace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from covnet.cli._command import add_command, id_list, number, rejoin_ids
from covnet.cli._export import add_export_options, export_format, write_export
from covnet.cli._output import Figure, cell, note, note_remarks, print_json, print_table

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]

# What a table shows of a series unless it is asked for more.
_SHOWN_ROUNDS = 20
_SHOWN_SENSORS = 6
SUSPECT_SURPRISE = 4
_UNITS_OF_TIME = [("days", 86_400), ("hours", 3600), ("minutes", 60)]


def add_parser(subparsers: Subparsers) -> None:
    field = add_command(
        subparsers, "field", _field, help="show every sensor's value in the latest round", examples=["lab"]
    )
    series = add_command(
        subparsers,
        "series",
        _series,
        help="print or export the recent rounds, filled in",
        examples=["lab", "lab --from 100 --to 199 --sensors b,c --output lab.csv"],
        json=False,
    )
    add_export_options(series, ["csv", "json"])
    for flag, name, which in [("--from", "start", "first"), ("--to", "end", "last")]:
        help = f"the {which} round to include or, on the clock, a time such as 2026-03-02T08:00:00Z"
        series.add_argument(flag, dest=name, metavar="WHEN", help=help)
    series.add_argument("--sensors", type=id_list, metavar="A,B", help="only these, in this order")
    for parser in (field, series):
        help = "the most seconds to wait until the model has learnt from every closed round"
        parser.add_argument("--wait", type=number, metavar="S", help=help)


def _field(client: Client, args: Namespace) -> None:
    field = client.field(args.network, wait=args.wait)
    if args.json:
        print_json(field)
    elif field["round"] is None:
        note("There is no field yet: it comes with the first reading.")
    else:
        _print_field(field, client.network(args.network, wait=0)["settings"])


def _print_field(field: dict[str, Any], settings: dict[str, Any]) -> None:
    units = {sensor["id"]: sensor["unit"] for sensor in settings["sensors"]}
    columns = {
        "sensor": field["sensors"],
        "value": field["value"],
        **({"unit": [units.get(id) for id in field["sensors"]]} if any(units.values()) else {}),
        "sd": [None if sd is None else float(f"{sd:.2g}") for sd in field["sd"]],
        "observed": field["observed"],
        "surprise": [None if z is None else round(z, 1) + 0.0 for z in field["surprise"]],  # no -0
    }
    print_table(list(columns), list(zip(*columns.values(), strict=True)))
    if field["time"]:
        age = (datetime.now(UTC) - datetime.fromisoformat(field["time"])).total_seconds()
        old = f", which is {_duration(age)} ago" if age > max(120, 3 * settings["period_seconds"]) else ""
        note(f"Round {field['round']}, at {field['time']}{old}.")
    else:
        note(f"Round {field['round']}.")
    if not all(field["observed"]):
        note("A value that is not observed is filled in, and sd is its standard deviation.")
    surprises = zip(field["sensors"], field["surprise"], strict=True)
    if suspects := [id for id, z in surprises if abs(z or 0) > SUSPECT_SURPRISE]:
        note(f"Suspect, being over {SUSPECT_SURPRISE} standard deviations off: {', '.join(suspects)}.")
    note_remarks(field)


def _duration(seconds: float) -> str:
    unit, length = next(each for each in _UNITS_OF_TIME if seconds >= 2 * each[1])
    return f"{seconds / length:,.0f} {unit}"


def _series(client: Client, args: Namespace) -> None:
    args.sensors = rejoin_ids(client, args.network, args.sensors)
    options = {name: getattr(args, name) for name in ("start", "end", "sensors", "wait")}
    format: Any = export_format(args)
    content = client.export_series(args.network, format=format or "json", **options)
    if format:
        write_export(args, content)
        return
    series = json.loads(content)
    if series["rounds"]:
        _print_series(series, all_rounds=args.start is not None, all_sensors=args.sensors is not None)
    else:
        note("There is no reading in those rounds." if args.start or args.end else "There is no reading yet.")
    for warning in series["warnings"]:
        note(f"Warning: {warning}")


def _print_series(series: dict[str, Any], *, all_rounds: bool, all_sensors: bool) -> None:
    rounds, times = series["rounds"], series["times"]
    ids = series["sensors"][: None if all_sensors else _SHOWN_SENSORS]
    rows = []
    for t in range(len(rounds))[0 if all_rounds else -_SHOWN_ROUNDS :]:
        cells = zip(series["value"][t], series["observed"][t][: len(ids)], strict=False)
        values = [
            Figure("~" * (not observed and value is not None) + cell(value)) for value, observed in cells
        ]
        rows.append([rounds[t], *([times[t]] if times else []), *values])
    print_table(["round", *(["time"] if times else []), *ids], rows)
    if any(str(value).startswith("~") for row in rows for value in row):
        note("A value with ~ is filled in. --csv gives each one's standard deviation.")
    if len(rows) < len(rounds):
        note(f"These are the last {len(rows)} of {len(rounds):,} rounds: pass --from, or --csv for all.")
    if len(ids) < len(series["sensors"]):
        note(f"These are {len(ids)} of {len(series['sensors'])} sensors: pass --sensors, or --csv for all.")
    note_remarks(series)
