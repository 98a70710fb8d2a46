"""The steps that the commands share: connect to a service, play each trial, and print the results.

A trial is one simulation, played as a network of its own.
"""

import argparse
import logging
import os
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import orjson
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from covnet.client import CovnetError
from covnet.local import LocalService, ServiceError
from sensors_sim.errors import SimulationError
from sensors_sim.play.connection import ServiceConnection, connect
from sensors_sim.play.gateway import Gateway
from sensors_sim.play.network import free_name
from sensors_sim.play.pace import in_lockstep, in_real_time
from sensors_sim.play.playback import Playback
from sensors_sim.recordings import Recording, RecordingError
from sensors_sim.results.advice import Comparison, advised_comparison, print_comparison
from sensors_sim.results.outcome import Outcome
from sensors_sim.results.scoring import Scorer
from sensors_sim.results.table import print_table
from sensors_sim.scenarios.loading import locate
from sensors_sim.world.simulation import Simulation

_TEXT_WIDTH = 80

# The client logs that a matrix is stale or a fallback. The summary says so itself, once.
logging.getLogger("covnet.client").addHandler(logging.NullHandler())


@contextmanager
def user_errors() -> Iterator[None]:
    """Re-raise errors whose messages are meant for users as `SimulationError`, which the command prints."""
    try:
        yield
    except (CovnetError, RecordingError, ServiceError) as error:
        hint = " (pass --token, or set COVNET_TOKEN)" if getattr(error, "status", None) == 401 else ""
        raise SimulationError(f"{error}{hint}") from error


def note(text: str) -> None:
    """Print a remark to stderr, so that stdout holds only the results."""
    print(text, file=sys.stderr, flush=True)


def print_notes(recording: Recording) -> None:
    for sentence in [*recording.notes, *(f"Warning: {warning}" for warning in recording.warnings)]:
        note(sentence)


def load(scenario: str, *, seed: int) -> Simulation:
    simulation = Simulation.from_file(locate(scenario), seed=seed)
    if simulation.recording:
        print_notes(simulation.recording)
    return simulation


def checked_share(simulation: Simulation) -> float:
    """Return the budget as a share of all readings, with a warning if a share was likely meant."""
    budget = simulation.settings()["budget"]
    if budget < 1 and not simulation.scenario.network.budget.percent:
        note(f"Warning: the budget is {budget:g} readings a round; for a share, write {budget * 100:g}%.")
    return float(budget / len(simulation.sensors))


def play_all(
    trials: Sequence[tuple[str, Simulation]],
    playback: Playback,
    args: argparse.Namespace,
    *,
    url: str | None,
) -> list[Outcome]:
    """Play each labelled trial as a network of its own."""
    outcomes = []
    with _connect_to_service(url, args) as connection:
        for label, simulation in trials:
            name = args.name or simulation.name
            if len(trials) > 1:
                name += "-" + label.replace("%", "pc")
            if not (args.name or playback.joins_midway or playback.sliced):
                name = free_name(connection.client, name)
            outcomes.append(play(label, simulation, playback, connection, name, trace=bool(args.report)))
    return outcomes


def report(
    outcomes: Sequence[Outcome],
    args: argparse.Namespace,
    *,
    batteries: bool,
    comparisons: Sequence[Comparison] = (),
) -> None:
    """Give the output that the flags ask for. There is a comparison for each budget, or none at all."""
    advised = advised_comparison(comparisons) if comparisons else None
    caveat = ["The detailed figures are from one run, so they differ from these."] if outcomes else []
    advice = [" ".join(advised.sentences() + caveat), advised.command()] if advised else []
    if args.json:
        documents = [outcome.document(batteries=batteries) for outcome in outcomes]
        for document, comparison in zip(documents, comparisons, strict=False):
            document.update(comparison.document())
        text = orjson.dumps(documents if documents[1:] else documents[0], option=orjson.OPT_SERIALIZE_NUMPY)
        sys.stdout.buffer.write(text + b"\n")
    else:
        if outcomes:
            print_table(outcomes, batteries=batteries)
        if advice:
            print_comparison(comparisons)
            print(f"\n{textwrap.fill(advice[0], _TEXT_WIDTH)}\n\n{advice[1]}")
    if args.report:
        from sensors_sim.results.report import write_report  # matplotlib takes a second to load

        write_report(args.report, outcomes, batteries=batteries, advice=advice)
        note(f"Wrote {args.report}")


def progress_bar() -> Progress:
    """Return a bar that shows on a terminal only, and vanishes when it is done."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
    console = Console(stderr=True)
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def play(
    label: str,
    simulation: Simulation,
    playback: Playback,
    connection: ServiceConnection,
    name: str,
    *,
    trace: bool = False,
) -> Outcome:
    """Play one network behind a progress bar. With `trace`, measure the errors along the way too."""
    gateway = Gateway(simulation, playback, connection, name)
    scorer = Scorer(gateway)
    with progress_bar() as progress:
        task = progress.add_task(name, total=playback.rounds)
        note(f"Playing network {name!r}{playback.describe()}.")
        try:
            for played in in_real_time(gateway, note) if playback.period else in_lockstep(gateway):
                progress.update(task, completed=played, description=f"{name}: round {played:,}")
                if trace:
                    scorer.sample()
        except KeyboardInterrupt:
            # Ctrl-C is the normal end of an endless run, so the rounds played so far are still scored.
            if playback.rounds or not gateway.played:
                raise
        progress.update(task, description=f"{name}: {'fitting the model' if playback.fitted else 'scoring'}")
        return scorer.outcome(label)


@contextmanager
def _connect_to_service(url: str | None, args: argparse.Namespace) -> Iterator[ServiceConnection]:
    with ExitStack() as stack:
        if url:
            token = args.token or os.environ.get("COVNET_TOKEN")
            redis_url = args.redis_url or os.environ.get("COVNET_REDIS_URL")
            if args.transport == "redis" and not redis_url:
                raise SimulationError("--transport redis needs the service's Redis: give --redis-url too")
        elif args.redis_url:
            raise SimulationError("--redis-url names the Redis of a running service: give its --url too")
        else:
            service = stack.enter_context(LocalService())
            url, token, redis_url = service.url, None, service.redis_url
        yield stack.enter_context(
            connect(url, token=token, redis_url=None if args.transport == "http" else redis_url)
        )
