"""`sensors-sim replay`: which way of sampling suits a recording, and what a budget saves and costs."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from covnet.limits import MAX_BATCH_CELLS
from sensors_sim import recordings
from sensors_sim.commands import options
from sensors_sim.errors import SimulationError
from sensors_sim.scenarios.budget import Budget

if TYPE_CHECKING:
    from sensors_sim.results.advice import Comparison
    from sensors_sim.results.offline import Score
    from sensors_sim.world.simulation import Simulation

# The comparison needs no service. These flags ask for one way to be played through a service as well.
_SERVICE_FLAGS = ("json", "report", "url", "redis_url", "name", "transport")
_BATCH_SIZE = 100
_MOST_BATCHES = 1000  # each batch costs a round trip to the service, so long recordings get larger ones
_FITTED_ROUNDS, _FITTED_CELLS = 100_000, 5_000_000  # above either size, fitting takes many minutes


def add_parser(subparsers: options.Subparsers) -> None:
    parser = options.add_command(
        subparsers,
        "replay",
        _replay,
        help="find which way of sampling suits a recording, and what a budget saves",
        examples=[
            "readings.csv",
            "readings.csv --target 5%",
            "readings.csv --budget 10%,25%,50% --report readings.html",
            "log.txt --sensor-column node --value-column temp --time-column time --period 60",
        ],
    )
    parser.add_argument("file", type=Path, help="a column a sensor, or a row a reading")
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument(
        "--budget",
        type=_budgets,
        default="25%",
        help="readings a round, as in 13 or 25%%; several between commas (default: 25%%)",
    )
    goal.add_argument(
        "--target", type=_target, metavar="ERROR", help="find the least budget for this error, as in 5%%"
    )
    options.add_sampling(parser, help="play only this way, in detail (default: compare them all)")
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


def _target(text: str) -> float:
    try:
        error = float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        error = math.nan
    if not 1e-6 <= error < 1:
        raise argparse.ArgumentTypeError(
            f"give a relative error from 0.0001% to under 100%, as in 5% or 0.05, not {text!r}"
        )
    return error


def _replay(args: argparse.Namespace) -> int:
    from sensors_sim.commands import trials
    from sensors_sim.play.playback import Playback
    from sensors_sim.results.advice import advised_comparison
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
        shares = [trials.checked_share(simulation.with_network(budget=budget)) for budget in args.budget]
        fitted = args.fitted
        if fitted is None and not (fitted := rounds <= _FITTED_ROUNDS and rounds * n <= _FITTED_CELLS):
            trials.note("The fitted estimator would take many minutes here; pass --fitted to score it too.")
        comparisons, sampling, budgets = [], args.sampling, args.budget
        if args.target or not sampling:
            comparisons = _compare(simulation, shares, args, fitted=fitted)
            best = advised_comparison(comparisons).best
            if args.target:
                budgets = [Budget(100 * best.share, percent=True)]
            # Scripts that read --json and name no way have always been given independent sampling.
            sampling = best.choice.sampling if args.target or not args.json else "independent"
        outcomes = []
        if not comparisons or any(getattr(args, flag) for flag in _SERVICE_FLAGS):
            runs = [(str(one), simulation.with_network(budget=one, sampling=sampling)) for one in budgets]
            outcomes = trials.play_all(runs, Playback(rounds=rounds, fitted=fitted), args, url=args.url)
        trials.report(outcomes, args, batteries=False, comparisons=comparisons)
    return 0


def _compare(
    simulation: Simulation, shares: list[float], args: argparse.Namespace, *, fitted: bool
) -> list[Comparison]:
    """Return a comparison for each budget, or the one for --target."""
    from sensors_sim.commands.trials import progress_bar
    from sensors_sim.results import advice

    rows: list[list[Score]] = []
    with progress_bar() as progress:
        task = progress.add_task("", total=None)  # the choices take too unequal times to foretell the end
        for choice in advice.choices(args.sampling, fitted=fitted):
            slow = " (the slow one; --no-fitted skips it)" * (choice.estimator == "fitted")
            progress.update(task, description=f"Trying {choice}{slow}")
            if args.target:
                guess = rows[-1][0].share if rows else 0
                rows.append([advice.least_budget(simulation, choice, args.target, guess)])
            else:
                rows.append([advice.at_budget(simulation, choice, share) for share in shares])
    return [advice.Comparison(simulation, scores, args.target) for scores in zip(*rows, strict=True)]
