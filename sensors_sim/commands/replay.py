"""`sensors-sim replay`: what a budget would have saved, and cost, on a recording."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from covnet.limits import MAX_BATCH_CELLS
from sensors_sim import recordings
from sensors_sim.commands import options
from sensors_sim.errors import SimulationError
from sensors_sim.scenarios.budget import Budget

_BATCH_SIZE = 100
_MOST_BATCHES = 1000  # each batch costs a round trip to the service, so long recordings get larger ones
_FITTED_ROUNDS, _FITTED_CELLS = 100_000, 5_000_000  # above either size, fitting takes many minutes


def add_parser(subparsers: options.Subparsers) -> None:
    parser = options.add_command(
        subparsers,
        "replay",
        _replay,
        help="play a recording through simulated nodes, and see what a budget saves",
        examples=[
            "readings.csv --budget 25%",
            "readings.csv --budget 10%,25%,50% --report readings.html",
            "log.txt --sensor-column node --value-column temp --time-column time --period 60",
        ],
    )
    parser.add_argument("file", type=Path, help="a column a sensor, or a row a reading")
    parser.add_argument(
        "--budget",
        type=_budgets,
        default="25%",
        help="readings a round, as in 13 or 25%%; several between commas (default: 25%%)",
    )
    parser.add_argument(
        "--batch-size",
        type=options.whole(1),
        metavar="ROUNDS",
        help=f"rounds between plans (default: {_BATCH_SIZE}, or more for a very long recording)",
    )
    parser.add_argument(
        "--fitted",
        action=argparse.BooleanOptionalAction,
        help="score the fitted estimator, the slow part (default: unless the file is very large)",
    )
    options.add_seed(parser)
    options.add_output(parser)
    options.add_service(parser, url_help="a running service (default: start a temporary one)")
    recordings.add_arguments(parser)


def _budgets(text: str) -> list[Budget]:
    return [options.budget(part) for part in text.split(",")]


def _replay(args: argparse.Namespace) -> int:
    from sensors_sim.commands import trials
    from sensors_sim.play.playback import Playback
    from sensors_sim.scenarios.schema import Scenario
    from sensors_sim.world.simulation import Simulation

    if args.file.suffix.lower() == ".toml":
        raise SimulationError(f"{args.file} is no recording: if it is a scenario, use `sensors-sim run`")
    with trials.user_errors():
        recording = recordings.read_from_arguments(args.file, args)
        trials.print_notes(recording)
        rounds, n = recording.values.shape
        long_batch = min(math.ceil(rounds / _MOST_BATCHES), MAX_BATCH_CELLS // n)
        scenario = Scenario().with_network(batch_size=args.batch_size or max(_BATCH_SIZE, long_batch))
        simulation = Simulation.from_recording(args.file.stem, recording, scenario, seed=args.seed)
        runs = [(str(budget), simulation.with_network(budget=budget)) for budget in args.budget]
        fitted = args.fitted
        if fitted is None and not (fitted := rounds <= _FITTED_ROUNDS and rounds * n <= _FITTED_CELLS):
            trials.note("The fitted estimator would take many minutes here; pass --fitted to score it too.")
        playback = Playback(rounds=rounds, fitted=fitted)
        trials.play_and_report(runs, playback, args, url=args.url, batteries=False)
    return 0
