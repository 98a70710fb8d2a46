"""The ways of sampling against a plain timer, in closed loop: the tables of docs/sampling.md.

python -m benchmarks.sampling --data DIR [recordings] [factory] [cycles]
"""

import argparse
import os
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from sensors_sim.recordings import Recording, read_recording
from sensors_sim.results.offline import TIMER, Choice, Score, score
from sensors_sim.scenarios.loading import load, locate
from sensors_sim.scenarios.schema import Scenario
from sensors_sim.world.simulation import Simulation

RECORDINGS = ("intel_lab", "los_loop", "irish_wind", "molene")
CYCLES = (4, 8, 12, 24, 48, 96, 144, 288)
CHOICES = (TIMER, Choice("together"), Choice("staggered", "fitted"), Choice("independent"))
TIMER_PHASES = 20  # a multiple of the timer's period at 10%, 25% and 50%, so every phase counts alike

Rows = Iterator[list[str]]  # the heading, then the rows


def scored(simulation: Simulation, choice: Choice, share: float, args: argparse.Namespace) -> Score:
    seeds = args.fitted_seeds if choice.estimator == "fitted" else args.seeds
    return score(simulation, choice, share, TIMER_PHASES if choice == TIMER else seeds)


def recorded(scenario: Scenario) -> Simulation:
    """Record a scenario's field, so that errors are against all its readings, as for a real recording."""
    simulated = Simulation.from_scenario("", scenario, seed=0)
    recording = Recording(simulated.ids, simulated.field.values(range(simulated.rounds)))
    return Simulation.from_recording("", recording, Scenario(), seed=0)


def recordings(args: argparse.Namespace) -> Rows:
    """Relative errors, their geometric mean as a multiple of the timer's, and los_loop's busiest round."""
    yield ["budget", "sampling, estimator", *RECORDINGS, "× the timer", "busiest round, of 207"]
    simulations = [
        Simulation.from_recording(name, read_recording(args.data / f"{name}.csv"), Scenario(), seed=0)
        for name in RECORDINGS
    ]
    for share in args.shares:
        for choice in CHOICES:
            scores = [scored(simulation, choice, share, args) for simulation in simulations]
            mean = statistics.geometric_mean(one.error for one in scores)
            if choice == TIMER:
                timer = mean
            errors, busiest = (f"{one.error:.4f}" for one in scores), scores[RECORDINGS.index("los_loop")]
            yield [f"{share:.0%}", str(choice), *errors, f"{mean / timer:.2f}", str(busiest.busiest_round)]


def factory(args: argparse.Namespace) -> Rows:
    """Relative errors on the `factory` scenario, whose own budget is 15%."""
    simulation, shares = recorded(load(locate("factory"))), sorted({0.15, *args.shares})
    yield ["sampling, estimator", *(f"{share:.0%}" for share in shares)]
    for choice in CHOICES:
        yield [str(choice), *(f"{scored(simulation, choice, share, args).error:.4f}" for share in shares)]


def cycles(args: argparse.Namespace) -> Rows:
    """Relative errors by the length of a cycle that holds most of the variance; 9 sensors, 2880 rounds."""
    yield ["budget", "sampling, estimator", *map(str, CYCLES)]
    fields = [{"cycle_rounds": cycle, "cycle_amplitude": 3} for cycle in CYCLES]
    simulations = [
        recorded(Scenario.model_validate({"rounds": 2880, "sensors": {"count": 9}, "field": field}))
        for field in fields
    ]
    for share in args.shares:
        for choice in CHOICES:
            errors = (scored(simulation, choice, share, args).error for simulation in simulations)
            yield [f"{share:.0%}", str(choice), *(f"{error:.3f}" for error in errors)]


def print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    tables = {table.__name__: table for table in (recordings, factory, cycles)}
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("COVNET_DATA")
    parser.add_argument("tables", nargs="*", default=list(tables), help=f"default: {' '.join(tables)}")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $COVNET_DATA")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.1, 0.25, 0.5], help="the budgets")
    parser.add_argument("--seeds", type=int, default=20, help="for the running estimator")
    parser.add_argument("--fitted-seeds", type=int, default=5, help="for the fitted one, which is slow")
    args = parser.parse_args()
    if unknown := set(args.tables) - set(tables):
        parser.error(f"there is no table {min(unknown)!r}: give any of {', '.join(tables)}")
    for name in args.tables:
        print(f"\n{tables[name].__doc__}\n")
        rows = tables[name](args)
        print_row(heading := next(rows))
        print_row(["---"] * len(heading))
        for row in rows:
            print_row(row)


if __name__ == "__main__":
    main()
