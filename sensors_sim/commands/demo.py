"""`sensors-sim demo`: a service, a simulated network and the dashboard."""

from __future__ import annotations

import argparse
import socket

from sensors_sim.commands import options

_PORT = 8000
_LONGEST_SECONDS = 20  # a demo with --rounds is sped up to end within this time
_SHORTEST_PERIOD = 0.001


def add_parser(subparsers: options.Subparsers) -> None:
    parser = options.add_command(
        subparsers,
        "demo",
        _demo,
        help="start a service and a simulated network, to watch on the dashboard",
        examples=["", "weather", "--rounds 500"],
    )
    parser.add_argument("scenario", nargs="?", default="building", help="as for `run` (default: building)")
    parser.add_argument("--rounds", type=options.whole(1), help="end after these (default: at Ctrl-C)")
    parser.add_argument(
        "--port", type=options.whole(0, 65535), help=f"0 is any free one (default: {_PORT} if it is free)"
    )
    options.add_sampling(parser, help="default: the scenario's, or else staggered")
    options.add_seed(parser)


def _demo(args: argparse.Namespace) -> int:
    from covnet.local import LocalService
    from sensors_sim.commands import trials
    from sensors_sim.play.connection import connect
    from sensors_sim.play.playback import Playback
    from sensors_sim.results.table import print_table

    with trials.user_errors():
        simulation = trials.load(args.scenario, seed=args.seed)
        # Unless the scenario says otherwise, show what docs/sampling.md recommends.
        stated = simulation.scenario.network.model_dump(exclude_unset=True, include={"sampling", "estimator"})
        sampling = args.sampling or stated.get("sampling", "staggered")
        estimator = stated.get("estimator", "normalized" if sampling == "together" else "fitted")
        simulation = simulation.with_network(sampling=sampling, estimator=estimator)
        period = simulation.scenario.period_seconds
        if args.rounds:
            period = max(min(period, _LONGEST_SECONDS / args.rounds), _SHORTEST_PERIOD)
        with (
            LocalService(port=_free_port() if args.port is None else args.port) as service,
            connect(service.url, redis_url=service.redis_url) as connection,
        ):
            print(f"Dashboard: {service.url}/\nAPI reference: {service.url}/docs", flush=True)
            playback = Playback(rounds=args.rounds, period=period)
            label = simulation.scenario.network.policy
            outcome = trials.play(label, simulation, playback, connection, simulation.name)
    print_table([outcome], batteries=True)
    return 0


def _free_port() -> int:
    try:
        socket.create_server(("127.0.0.1", _PORT)).close()
    except OSError:
        return 0
    return _PORT
