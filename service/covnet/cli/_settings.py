"""The flags that stand for a network's settings, for `covnet create` and `covnet update`."""

import argparse
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from covnet.cli._command import CommandError, id_list, number

ESTIMATORS = ["normalized", "unbiased", "fitted"]
SAMPLINGS = ["independent", "together", "staggered"]
_CHANGEABLE: dict[str, dict[str, Any]] = {
    "policy": {
        "choices": ["active", "uniform", "fixed", "listen"],
        "help": "how the budget is shared; with listen, devices keep their own timers and need no budget",
    },
    "sampling": {"choices": SAMPLINGS, "help": "which sensors share a round"},
    "estimator": {"choices": ESTIMATORS, "help": "the default for reads"},
    "auto_add": {"action": argparse.BooleanOptionalAction, "help": "let an unknown sensor join by reporting"},
    "outliers": {"choices": ["flag", "reject"], "help": "only flag a glitch, or also leave it out"},
    "batch_size": {"type": int, "metavar": "ROUNDS", "help": "rounds between plans"},
    "min_p": {"type": number, "metavar": "P", "help": "the floor under each sensor's p"},
    "half_life": {"type": number, "metavar": "ROUNDS", "help": "let older rounds fade"},
    "late_rounds": {"type": int, "metavar": "ROUNDS", "help": "how far behind a reading is still used"},
    "grace_seconds": {"type": number, "metavar": "S", "help": "how long a batch waits for stragglers"},
    "silence_seconds": {"type": number, "metavar": "S", "help": "how long a sensor may go unheard"},
    "hold_seconds": {"type": number, "metavar": "S", "help": "with listen, how long a reading stands"},
    "round_to": {"choices": ["start", "nearest"], "help": "which round a reading's time belongs to"},
}
_PERMANENT: dict[str, dict[str, Any]] = {
    "sensors": {"type": id_list, "metavar": "A,B", "help": "the sensors' ids"},
    "period_seconds": {"type": number, "metavar": "S", "help": "tie rounds of this length to the clock"},
    "start_time": {"metavar": "TIME", "help": "when round 0 begins, in RFC 3339"},
    "mean": {"choices": ["estimate", "zero"], "help": "estimate the mean, or take it as 0"},
    "seed": {"type": int, "metavar": "N", "help": "makes the schedule of readings repeatable"},
}


def add_settings(parser: argparse.ArgumentParser, *, creating: bool) -> None:
    parser.add_argument(
        "--budget",
        type=parse_budget,
        help="readings a round, as a number or as a share of all readings such as 25%%",
    )
    # `update` takes the permanent settings too, unlisted, so that the service can say why they cannot change.
    unlisted = {name: options | {"help": argparse.SUPPRESS} for name, options in _PERMANENT.items()}
    for name, options in ((_PERMANENT if creating else unlisted) | _CHANGEABLE).items():
        parser.add_argument(f"--{name.replace('_', '-')}", **options)
    parser.add_argument(
        "--settings", type=Path, metavar="FILE", help="a JSON object of settings, which the flags override"
    )
    if not creating:
        parser.add_argument(
            "--unset", type=_names, default=[], metavar="A,B", help="settings to return to their defaults"
        )


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings in the file and the flags, apart from `--budget`. One that is unset is None."""
    flags = {name: getattr(args, name, None) for name in _PERMANENT | _CHANGEABLE}
    settings = _read_file(args.settings) if args.settings else {}
    settings |= dict.fromkeys(getattr(args, "unset", ()))
    return settings | {name: value for name, value in flags.items() if value is not None}


def share_of(percent: float, sensors: Iterable[Any]) -> float:
    """A share of the cost of reading every sensor that is not retired. A malformed sensor counts as 1."""
    described = [sensor if isinstance(sensor, dict) else {} for sensor in sensors]
    if not described:
        raise CommandError("there are no sensors yet to take a share of: give --budget as readings a round")
    costs = [sensor.get("cost") for sensor in described if not sensor.get("retired")]
    return percent * sum(cost if isinstance(cost, int | float) else 1 for cost in costs) / 100


def sensor_updates(
    groups: Iterable[Sequence[str]], rejoin: Callable[[list[str]], list[str] | None]
) -> list[dict[str, Any]]:
    """Turn each `--update-sensors A,B FIELD=VALUE ...` into the API's objects, one for each sensor."""
    updates: dict[str, dict[str, Any]] = {}
    for ids, *assignments in groups:
        if not assignments or not all("=" in assignment for assignment in assignments):
            raise CommandError("--update-sensors takes ids and then fields, as in: a,b valid=-40,85 unit=K")
        try:
            fields = dict(map(_field, assignments))
            for id in rejoin(id_list(ids)) or ():
                updates[id] = updates.get(id, {}) | fields | {"id": id}
        except argparse.ArgumentTypeError as error:
            raise CommandError(f"--update-sensors: {error}") from error
    return list(updates.values())


def _field(assignment: str) -> tuple[str, Any]:
    name, _, text = assignment.partition("=")
    name = name.replace("-", "_")
    if name in ("id", "retired"):
        raise argparse.ArgumentTypeError(f"{name} cannot be set here: use --add-sensors and --retire-sensors")
    if name == "unit" or not text:
        return name, text or None
    return name, [number(part) for part in text.strip("[]").split(",")] if name == "valid" else number(text)


def parse_budget(text: str) -> tuple[float, bool]:
    """The number, and whether it is a percentage."""
    return number(text.removesuffix("%")), text.endswith("%")


def _names(text: str) -> list[str]:
    names = [name.replace("-", "_") for name in id_list(text)]
    if not set(names) <= _CHANGEABLE.keys():
        raise argparse.ArgumentTypeError(f"expected some of {', '.join(_CHANGEABLE)}, not {text!r}")
    return names


def _refuse_constant(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not a finite number; give one, or leave the setting out")


def _read_file(path: Path) -> dict[str, Any]:
    try:
        settings = json.loads(path.read_bytes(), parse_constant=_refuse_constant)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise CommandError(f"{path} is not in UTF-8: save it in that encoding") from error
    except (ValueError, RecursionError) as error:
        raise CommandError(f"{path} is not JSON: {error}") from error
    if not isinstance(settings, dict) or "name" in settings:
        raise CommandError(f'{path} must hold only settings, such as {{"sensors": ["a", "b"], "budget": 1}}')
    for name in ("sensors", "add_sensors", "retire_sensors", "update_sensors", "reset_sensors"):
        if not isinstance(settings.get(name, []), list):
            raise CommandError(f'{name} in {path} must be a list, such as ["a", "b"]')
    return settings
