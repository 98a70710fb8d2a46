"""`sensors-sim run`: a scenario against a service."""

from __future__ import annotations

import argparse
import os
import re

from sensors_sim.commands import options
from sensors_sim.errors import SimulationError


def add_parser(subparsers: options.Subparsers) -> None:
    parser = options.add_command(
        subparsers,
        "run",
        _run,
        help="run a simulated network whose true covariance is known",
        examples=[
            "factory --compare --report factory.html",
            "my-site.toml --budget 10% --sampling together",
            "building --url http://127.0.0.1:8000 --forever --slice 1/3",
        ],
    )
    parser.add_argument("scenario", help="a TOML file, or a name from `sensors-sim scenarios`")
    parser.add_argument("--budget", type=options.budget, help="as in 13 or 25%% (default: the scenario's)")
    parser.add_argument("--compare", action="store_true", help="run the active policy beside the uniform one")
    parser.add_argument(
        "--slice", type=_slice, default=(1, 1), metavar="I/N", help="play only every Nth sensor"
    )
    options.add_sampling(parser, help="default: the scenario's, or else independent")
    options.add_seed(parser)
    pace = parser.add_argument_group("pace (default: as fast as the service folds)")
    length = pace.add_mutually_exclusive_group()
    length.add_argument("--rounds", type=options.whole(1), help="default: the scenario's")
    length.add_argument("--forever", action="store_true", help="in real time, until stopped, through outages")
    pace.add_argument("--real-time", action="store_true", help="follow the clock")
    pace.add_argument(
        "--period", type=options.seconds, metavar="SECONDS", help="in real time, with rounds of this length"
    )
    options.add_output(parser)
    options.add_service(parser, url_help="a running service (default: $COVNET_URL, or else a temporary one)")


def _slice(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"give I/N with I from 1 to N, as in 2/3, not {text!r}")
    return int(match[1]), int(match[2])


def _run(args: argparse.Namespace) -> int:
    from sensors_sim.commands import trials
    from sensors_sim.play.playback import Playback

    url = args.url or os.environ.get("COVNET_URL")
    part, parts = args.slice
    if parts > 1 and not url:
        raise SimulationError("slices meet in one service: start `covnet serve`, and give each its --url")
    if args.compare and args.forever:
        raise SimulationError("--compare needs runs that end: give --rounds in place of --forever")
    with trials.user_errors():
        simulation = trials.load(args.scenario, seed=args.seed)
        simulation = simulation.with_network(budget=args.budget, sampling=args.sampling)
        trials.checked_share(simulation)
        scenario = simulation.scenario
        if parts > len(simulation.sensors):
            raise SimulationError(f"--slice: make at most {len(simulation.sensors)} slices, one a sensor")
        rounds = args.rounds or simulation.rounds
        if parts > 1:
            # Play whole batches: no slice may flush a partial one, since others may still be sending.
            rounds += -rounds % scenario.network.batch_size
        playback = Playback(
            rounds=None if args.forever else rounds,
            period=args.period or (scenario.period_seconds if args.real_time or args.forever else None),
            part=part,
            parts=parts,
        )
        policies = ["active", "uniform"] if args.compare else [scenario.network.policy]
        runs = [(policy, simulation.with_network(policy=policy)) for policy in policies]
        trials.report(trials.play_all(runs, playback, args, url=url), args, batteries=True)
    return 0
