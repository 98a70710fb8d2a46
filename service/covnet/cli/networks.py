"""The commands that manage networks: list, create, show, update, flush and delete."""

from __future__ import annotations

import sys
from argparse import Namespace
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from covnet.cli._command import CommandError, add_command, id_list, rejoin_ids
from covnet.cli._output import note, print_facts, print_json, print_records
from covnet.cli._settings import add_settings, given_settings, sensor_updates, share_of

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]


def add_parser(subparsers: Subparsers) -> None:
    add_command(subparsers, "list", _list, help="list the networks", examples=["", "--json"], network=False)

    create = add_command(
        subparsers,
        "create",
        _create,
        help="create a network",
        examples=[
            "lab --sensors a,b,c --budget 1.5",
            "hall --sensors a,b,c,d --budget 25% --period-seconds 30",
            "home --policy listen --auto-add --period-seconds 60",
        ],
    )
    add_settings(create, creating=True)

    add_command(subparsers, "show", _show, help="show a network's settings and counters", examples=["lab"])

    update = add_command(
        subparsers,
        "update",
        _update,
        help="change a network's budget, sensors or settings",
        examples=[
            "lab --budget 50% --sampling together",
            "lab --add-sensors d,e --retire-sensors a",
            "lab --update-sensors b,c valid=-40,85 unit=C --reset-sensors b",
            "lab --half-life 1000 --unset grace-seconds",
        ],
    )
    update.add_argument("--add-sensors", type=id_list, metavar="A,B", help="sensors that join")
    update.add_argument("--retire-sensors", type=id_list, metavar="A,B", help="sensors to read no more")
    update.add_argument(
        "--update-sensors",
        nargs="+",
        action="append",
        default=[],
        metavar=("A,B", "FIELD=VALUE"),
        help="set these sensors' valid, unit, cost, p, min_p, max_p, hold_seconds, x or y; "
        "an empty value restores the default",
    )
    update.add_argument(
        "--reset-sensors", type=id_list, metavar="A,B", help="forget these sensors' past for good"
    )
    update.add_argument(
        "--next-round",
        type=int,
        metavar="ROUND",
        help="go on from this round, after a wrong clock or counter",
    )
    add_settings(update, creating=False)

    add_command(subparsers, "flush", _flush, help="close and fold every round reported", examples=["lab"])

    delete = add_command(
        subparsers, "delete", _delete, help="delete a network for good", examples=["lab --yes"], json=False
    )
    delete.add_argument("-y", "--yes", action="store_true", help="do not ask, even at a terminal")


def _list(client: Client, args: Namespace) -> None:
    networks = client.networks()
    if args.json:
        print_json(networks)
    elif not networks:
        note("There is no network yet: make one with `covnet create`.")
    else:
        columns = ["name", "sensors", "budget", "policy", "rounds", "batches", "plan_version"]
        print_records([*columns, "error"] if any(row["error"] for row in networks) else columns, networks)


def _create(client: Client, args: Namespace) -> None:
    settings = given_settings(args)
    if "sensors" not in settings and not settings.get("auto_add"):
        raise CommandError("a network needs sensors: pass --sensors a,b,c, or --auto-add to let them join")
    if args.budget:
        amount, is_share = args.budget
        settings["budget"] = share_of(amount, settings.get("sensors", ())) if is_share else amount
    if "budget" not in settings and settings.get("policy") != "listen":
        raise CommandError(
            "a network needs a budget: pass --budget 25%, or --policy listen if devices keep their own timers"
        )
    _print_network(client.create(args.network, **settings), args)


def _show(client: Client, args: Namespace) -> None:
    from covnet.client import CovnetError

    network = client.network(args.network)
    _print_network(network, args)
    if args.json or network["error"] or network["backlog"] or not network["counters"]["accepted"]:
        return
    if network["counters"]["late"] or network["counters"]["invalid"]:
        note(f"GET /v1/networks/{args.network}/rejected lists the late and the invalid readings.")
    with suppress(CovnetError):  # without a coordinator there may be no report, and the rest still holds
        if flagged := sum(bool(s["flags"]) and not s["retired"] for s in client.sensors(args.network)):
            note(f"Flagged sensors: {flagged:,}. `covnet sensors {args.network}` says why.")


def _update(client: Client, args: Namespace) -> None:
    rejoin = partial(rejoin_ids, client, args.network)
    flags = {
        **{name: rejoin(getattr(args, name)) for name in ("add_sensors", "retire_sensors", "reset_sensors")},
        "update_sensors": sensor_updates(args.update_sensors, rejoin) or None,
        "next_round": args.next_round,
    }
    changes = given_settings(args) | {name: value for name, value in flags.items() if value is not None}
    if args.budget:
        amount, is_share = args.budget
        changes["budget"] = (
            share_of(amount, _sensors_after(client, args.network, changes)) if is_share else amount
        )
    if not changes:
        raise CommandError("nothing to change: pass --budget, or another flag from `covnet update --help`")
    _print_network(client.update(args.network, **changes), args)


def _sensors_after(client: Client, network: str, changes: dict[str, Any]) -> list[dict[str, Any]]:
    """The network's sensors as they will be once the changes are made."""
    sensors = {sensor["id"]: sensor for sensor in client.network(network)["settings"]["sensors"]}
    effects = {"add_sensors": {"retired": False}, "update_sensors": {}, "retire_sensors": {"retired": True}}
    for change, effect in effects.items():
        for given in changes.get(change, ()):
            fields = given if isinstance(given, dict) else {"id": given}
            id = str(fields.get("id"))
            sensors[id] = sensors.get(id, {}) | effect | fields
    return list(sensors.values())


def _flush(client: Client, args: Namespace) -> None:
    _print_network(client.flush(args.network), args)


def _delete(client: Client, args: Namespace) -> None:
    if sys.stdin.isatty() and not args.yes:
        rounds = client.network(args.network, wait=0)["rounds"]
        print(f"Delete {args.network} and its {rounds:,} rounds? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise CommandError("nothing was deleted")
    client.delete(args.network)
    note(f"Deleted {args.network}.")


def _print_network(network: dict[str, Any], args: Namespace) -> None:
    if args.json:
        print_json(network)
        return
    retired = sum(sensor["retired"] for sensor in network["settings"]["sensors"])
    active = len(network["settings"]["sensors"]) - retired
    facts = {"name": network["name"], **network["settings"]}
    if facts["policy"] == "listen":  # these shape a plan, which devices with their own timers do not follow
        facts |= dict.fromkeys(("budget", "min_p", "sampling"))
    if facts.get("sampling") in (None, "independent"):  # only a schedule uses the seed
        facts["seed"] = None
    facts["sensors"] = f"{active}, and {retired} retired" if retired else active
    facts |= {name: network[name] for name in ("rounds", "batches", "next_round", "plan_version")}
    facts["readings"] = ", ".join(f"{count:,} {outcome}" for outcome, count in network["counters"].items())
    facts |= {name: network[name] or None for name in ("backlog", "lost_entries", "error")}
    print_facts({name: value for name, value in facts.items() if value is not None})
