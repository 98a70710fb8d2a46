"""The command's flags, and the order of its steps."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from sensors_sim.commands import options
from sensors_sim.errors import SimulationError


def add_parser(subparsers: options.Subparsers) -> None:
    parser = options.add_command(
        subparsers,
        "paper",
        _paper,
        help="redraw the three panels of the paper that covnet is built on",
        examples=["--trials 2", "--data mnist_eights.npz", "--data mnist/ --trials 1 --live --out results"],
    )
    parser.add_argument(
        "--data",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="the eights as .npz, or MNIST's IDX files or their folder (default: a synthetic stand-in)",
    )
    parser.add_argument("--trials", type=options.whole(1, 10_000), default=50, help="default: 50")
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="for paper.png and paper.csv (default: here)"
    )
    parser.add_argument(
        "--live", action="store_true", help="also run the first active trial through a temporary service"
    )
    options.add_seed(parser)


def _paper(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.progress import track

    from sensors_sim.commands.trials import note, user_errors
    from sensors_sim.paper import experiment, images, live, output

    if args.data:
        pixels, source = images.read_eights(args.data), "MNIST eights"
    else:
        pixels, source = images.stand_in(), "Synthetic stand-in"
        note("No --data: running on a synthetic stand-in for MNIST, so the figures are not the paper's.")
    _prepare(args.out)
    populations = [experiment.Population(pixels, noise) for noise in experiment.NOISES]
    runs = track(
        experiment.run(populations, trials=args.trials, seed=args.seed),
        total=len(populations) * args.trials,
        description="Trials",
        console=Console(stderr=True),
        transient=True,
    )
    curves = output.ErrorCurves(source, populations, list(runs))
    print(curves.table())
    try:
        curves.write_csv(args.out / "paper.csv")
        curves.draw(args.out / "paper.png")
    except OSError as error:
        raise SimulationError(
            f"cannot write {error.filename}: {error.strerror}; choose another --out"
        ) from error
    note(f"Wrote {args.out / 'paper.png'} and {args.out / 'paper.csv'}")
    if args.live:
        with user_errors():
            print(f"\n{live.compare(populations[0], seed=args.seed)}")
    return 0


def _prepare(folder: Path) -> None:
    """Make the output folder up front, so that a long run does not fail at its very end."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SimulationError(
            f"cannot make the folder {folder}: {error.strerror}; choose another --out"
        ) from error
    if not os.access(folder, os.W_OK):
        raise SimulationError(f"cannot write in {folder}: choose another --out")
