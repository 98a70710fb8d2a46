"""The commands that manage networks: list, create, show, update, flush and delete."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from covnet.cli._command import CommandError, add_command, id_list, number
from covnet.cli._output import note, print_facts, print_json, print_records

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]

_SETTINGS: dict[str, dict[str, Any]] = {
    "sensors": {"type": id_list, "metavar": "A,B", "help": "the sensors' ids"},
    "batch_size": {"type": int, "metavar": "ROUNDS", "help": "rounds between plans"},
    "estimator": {"choices": ["normalized", "unbiased"], "help": "the default for reads, and the plan's"},
    "mean": {"choices": ["estimate", "zero"], "help": "estimate the mean, or take it as 0"},
    "policy": {"choices": ["active", "uniform", "fixed"], "help": "how the budget is shared"},
    "min_p": {"type": number, "metavar": "P", "help": "the floor under each sensor's p"},
    "half_life": {"type": number, "metavar": "ROUNDS", "help": "let older rounds fade"},
    "grace_seconds": {"type": number, "metavar": "S", "help": "how long a batch waits for stragglers"},
    "silence_seconds": {"type": number, "metavar": "S", "help": "how long a sensor may go unheard"},
    "period_seconds": {"type": number, "metavar": "S", "help": "tie rounds of this length to the clock"},
    "start_time": {"metavar": "TIME", "help": "when round 0 begins, in RFC 3339"},
}
_BUDGET_HELP = "readings a round, as a number or as a share of all readings such as 25%%"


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
        ],
    )
    create.add_argument("--budget", type=_budget, help=_BUDGET_HELP)
    for name, options in _SETTINGS.items():
        create.add_argument(f"--{name.replace('_', '-')}", **options)
    create.add_argument(
        "--settings", type=Path, metavar="FILE", help="a JSON object of settings, which the flags override"
    )

    add_command(subparsers, "show", _show, help="show a network's settings and counters", examples=["lab"])

    update = add_command(
        subparsers,
        "update",
        _update,
        help="change a network's budget or sensors",
        examples=["lab --budget 50%", "lab --add-sensors d,e --retire-sensors a"],
    )
    update.add_argument("--budget", type=_budget, help=_BUDGET_HELP)
    update.add_argument("--add-sensors", type=id_list, metavar="A,B", help="sensors that join")
    update.add_argument("--retire-sensors", type=id_list, metavar="A,B", help="sensors to read no more")

    add_command(subparsers, "flush", _flush, help="close and fold every round reported", examples=["lab"])

    delete = add_command(
        subparsers, "delete", _delete, help="delete a network for good", examples=["lab --yes"], json=False
    )
    delete.add_argument("-y", "--yes", action="store_true", help="do not ask, even at a terminal")


def _budget(text: str) -> tuple[float, bool]:
    """The number, and whether it is a percentage."""
    return number(text.removesuffix("%")), text.endswith("%")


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
    settings = _read_settings(args.settings) if args.settings else {}
    settings |= {name: getattr(args, name) for name in _SETTINGS if getattr(args, name) is not None}
    if not isinstance(settings.get("sensors"), list):
        raise CommandError("a network needs a list of sensors: pass --sensors a,b,c")
    if args.budget:
        amount, is_share = args.budget
        settings["budget"] = amount * _full_budget(settings["sensors"]) / 100 if is_share else amount
    if "budget" not in settings:
        raise CommandError("a network needs a budget: pass --budget 25%, or a number of readings a round")
    _print_network(client.create(args.network, **settings), args)


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        settings = json.loads(path.read_bytes(), parse_constant=str)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise CommandError(f"{path} is not in UTF-8: save it in that encoding") from error
    except (ValueError, RecursionError) as error:
        raise CommandError(f"{path} is not JSON: {error}") from error
    if not isinstance(settings, dict) or "name" in settings:
        raise CommandError(f'{path} must hold only settings, such as {{"sensors": ["a", "b"], "budget": 1}}')
    return settings


def _show(client: Client, args: Namespace) -> None:
    _print_network(client.network(args.network), args)


def _update(client: Client, args: Namespace) -> None:
    if not (args.budget or args.add_sensors or args.retire_sensors):
        raise CommandError("nothing to change: pass --budget, --add-sensors or --retire-sensors")
    budget, is_share = args.budget or (None, False)
    if budget and is_share:
        sensors = {sensor["id"]: sensor for sensor in client.network(args.network)["settings"]["sensors"]}
        for ids, retired in ((args.add_sensors, False), (args.retire_sensors, True)):
            sensors |= {id: sensors.get(id, {}) | {"retired": retired} for id in ids or ()}
        budget = budget * _full_budget(sensors.values()) / 100
    changes = {"add_sensors": args.add_sensors, "retire_sensors": args.retire_sensors}
    _print_network(client.update(args.network, budget=budget, **changes), args)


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


def _full_budget(sensors: Iterable[Any]) -> float:
    """The cost of reading every sensor that is not retired. A malformed sensor counts as 1."""
    described = [sensor if isinstance(sensor, dict) else {} for sensor in sensors]
    costs = [sensor.get("cost") for sensor in described if not sensor.get("retired")]
    return sum(cost if isinstance(cost, int | float) else 1 for cost in costs)


def _print_network(network: dict[str, Any], args: Namespace) -> None:
    if args.json:
        print_json(network)
        return
    retired = sum(sensor["retired"] for sensor in network["settings"]["sensors"])
    active = len(network["settings"]["sensors"]) - retired
    facts = {"name": network["name"], **network["settings"]}
    facts["sensors"] = f"{active}, and {retired} retired" if retired else active
    facts |= {name: network[name] for name in ("rounds", "batches", "next_round", "plan_version")}
    facts["readings"] = ", ".join(f"{count} {outcome}" for outcome, count in network["counters"].items())
    facts |= {name: network[name] or None for name in ("backlog", "lost_entries", "error")}
    print_facts({name: value for name, value in facts.items() if value is not None})
