"""`sensors-sim scenarios`: the built-in networks."""

from __future__ import annotations

import argparse

from sensors_sim.commands import options


def add_parser(subparsers: options.Subparsers) -> None:
    parser = options.add_command(
        subparsers,
        "scenarios",
        _scenarios,
        help="list the built-in scenarios, or print one to start your own from",
        examples=["", "weather > my-site.toml"],
    )
    parser.add_argument("name", nargs="?", help="print this one's file")


def _scenarios(args: argparse.Namespace) -> int:
    from sensors_sim.errors import SimulationError
    from sensors_sim.scenarios.loading import built_in, load

    known = built_in()
    if args.name is None:
        for name, path in known.items():
            print(f"{name:10}{load(path).description}")
    elif args.name in known:
        print(known[args.name].read_text(encoding="utf-8"), end="")
    else:
        raise SimulationError(f"there is no built-in scenario {args.name!r}: give one of {', '.join(known)}")
    return 0
