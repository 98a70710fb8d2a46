"""The summary of runs: a row a figure and a column a run, for the terminal and the report alike."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sensors_sim.results.outcome import Outcome

Rows = dict[str, list[str]]


def size(sensors: int, rounds: int) -> str:
    return f"{sensors:,} sensor{'s' * (sensors != 1)}, {rounds:,} round{'s' * (rounds != 1)}"


def headline(outcome: Outcome) -> str:
    title, batch_size = outcome.simulation.title, outcome.simulation.scenario.network.batch_size
    played = f"{size(len(outcome.sensors), outcome.rounds)} in batches of {batch_size:,}"
    return f"{title}: {played}, {outcome.sampling} sampling"


def sections(outcomes: Sequence[Outcome], *, batteries: bool) -> dict[str, Rows]:
    """Return the table's rows, grouped by heading."""

    def rows(figures: dict[str, Callable[[Outcome], str]]) -> Rows:
        return {title: [figure(outcome) for outcome in outcomes] for title, figure in figures.items()}

    first = outcomes[0]
    spent = rows(
        {
            "budget, readings a round": lambda o: f"{o.budget:,.6g}",
            "readings sent": lambda o: f"{o.activity.readings.sum():,.0f}",
            "readings a node": lambda o: f"{o.activity.readings.mean():,.0f}",
            "messages a node": lambda o: f"{o.activity.messages.mean():,.0f}",
        }
    )
    faults = rows(
        {
            "readings lost on the link": lambda o: f"{o.lost:,}",
            "readings that came twice": lambda o: f"{o.counters['duplicate']:,}",
            "readings that came late": lambda o: f"{o.counters['late']:,}",
            "readings that were invalid": lambda o: f"{o.counters['invalid']:,}",
            "flat batteries": lambda o: f"{o.activity.flat.sum():,.0f}",
        }
    )
    spent |= {title: cells for title, cells in faults.items() if set(cells) != {"0"}}

    saved = rows(
        {
            "readings saved": lambda o: f"{o.activity.readings_saved:.1%}",
            "messages saved": lambda o: f"{o.activity.messages_saved:.1%}",
        }
    )
    if batteries:
        saved |= rows(
            {
                "battery life, median node": lambda o: f"{np.median(o.battery_gain):.1f}x",
                "battery life, busiest node": lambda o: f"{o.battery_gain.min():.1f}x",
            }
        )

    errors = {name: [_error(outcome.errors[name]) for outcome in outcomes] for name in first.errors}
    k = f"{first.timer_period:.3g}" if len({outcome.timer_period for outcome in outcomes}) == 1 else "k"
    titles = {"periodic": f"all sensors, 1 round in {k}", "every_reading": "all sensors, every round"}
    baselines = {titles[way]: [_error(o.baselines[way]) for o in outcomes] for way in first.baselines}

    truth = "the recording" if first.simulation.recording else "the truth"
    headed = {
        "Spent": spent,
        "Against reporting in every round": saved,
        f"Relative error, against {truth}": errors,
        "Other sampling, on a perfect link": baselines,
    }
    return {heading: figures for heading, figures in headed.items() if figures}


def remarks(outcomes: Sequence[Outcome]) -> Iterator[str]:
    for outcome in outcomes:
        which = f" ({outcome.label})" if len(outcomes) > 1 else ""
        if not outcome.counters["folded"]:
            yield f"The service folded no reading{which} before the run ended, so there is no estimate."
        elif outcome.fallback:
            yield f"Here fitted{which} is the running estimate: {outcome.fallback.rstrip('.')}."
        elif outcome.unfitted:
            yield f"Here fitted{which} lacks {outcome.unfitted:,} rounds: the model could not keep up."


def print_table(outcomes: Sequence[Outcome], *, batteries: bool) -> None:
    """Nothing is wrapped or cut short, so `grep` works on it."""
    lines: list[tuple[str, list[str]]] = [("", [outcome.label for outcome in outcomes])]
    for heading, rows in sections(outcomes, batteries=batteries).items():
        lines += [(heading, []), *((f"  {title}", cells) for title, cells in rows.items())]
    print(f"\n{headline(outcomes[0])}\n")
    print_columns(lines)
    for remark in remarks(outcomes):
        print(f"\n{remark}")


def print_columns(lines: Sequence[tuple[str, list[str]]]) -> None:
    """Print each line's title and its cells, aligned in columns."""
    left = max(len(title) for title, _ in lines)
    width = 3 + max(len(cell) for _, cells in lines for cell in cells)
    for title, cells in lines:
        print((title.ljust(left) + "".join(cell.rjust(width) for cell in cells)).rstrip())


def _error(error: float | None) -> str:
    return "-" if error is None else f"{error:.4f}"
