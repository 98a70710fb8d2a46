"""One HTML page of a run's table and plots, which needs no other file and runs no script."""

import base64
import io
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sensors_sim.errors import SimulationError
from sensors_sim.results import plots
from sensors_sim.results.outcome import Outcome
from sensors_sim.results.table import headline, remarks, sections

_HEAD = """\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff }
main { max-width: 64rem; margin: 2rem auto; padding: 0 .5rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere }
h2 { font-size: 1.2rem; margin: 2.5rem 0 0 }
p { max-width: 44rem; overflow-wrap: anywhere; color: #444c56 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 0 .15rem 1.5rem; text-align: right }
tbody th { padding-left: 0; text-align: left; font-weight: 400 }
tbody th[colspan] { padding-top: .9rem; font-weight: 600; border-bottom: 1px solid #d0d7de }
.plots { display: flex; flex-wrap: wrap; gap: 1rem 1.5rem }
figure { margin: 0; width: 30rem; max-width: 100% }
.small figure { width: 20rem }
figcaption { font-weight: 600 }
img { width: 100% }
</style>"""


def write_report(path: Path, outcomes: Sequence[Outcome], *, batteries: bool, advice: Sequence[str]) -> None:
    page = "\n".join(_page(outcomes, advice, batteries=batteries))
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise SimulationError(f"cannot write {path}: {error.strerror}") from error


def _page(outcomes: Sequence[Outcome], advice: Sequence[str], *, batteries: bool) -> Iterator[str]:
    first = outcomes[0]
    simulation = first.simulation
    yield f"{_HEAD}\n<title>{escape(simulation.title)}</title>\n<main>\n<h1>{escape(headline(first))}</h1>"
    about = [
        simulation.scenario.description,
        *(simulation.recording.warnings if simulation.recording else ()),
    ]
    yield f"<p>{escape(' '.join([*about, f'Seed {simulation.random.seed}.']))}</p>"
    yield from _table(outcomes, batteries=batteries)
    yield from (f"<p>{escape(remark)}</p>" for remark in (*remarks(outcomes), *advice))

    if len({outcome.budget for outcome in outcomes}) > 1:
        yield from _section(
            "What a budget buys",
            "The error at the end, against the share of readings that were never taken.",
            [("Error against readings saved", plots.errors_against_savings(outcomes))],
        )
    truth = (
        "the covariance of the whole recording" if simulation.recording else "the true covariance at the time"
    )
    yield from _section(
        "Error as the rounds go by",
        f"The relative Frobenius error against {truth}. Level lines show where other ways of sampling end.",
        [(outcome.label, plots.errors_over_rounds(outcome, outcomes)) for outcome in outcomes],
    )
    yield from _section(
        "Where the budget went",
        "A dot is one node. Besides its readings, a node declares its progress and fetches plans.",
        [("The plan", plots.plans(outcomes)), ("Messages", plots.messages(outcomes))],
    )
    limit = float(np.nanmax(np.abs(first.truth), initial=0)) or 1.0
    matrices = {"truth": first.truth} | {name: m for name, m in first.estimates.items() if name != "unbiased"}
    yield from _section(
        f"The covariance ({first.label})",
        "All on one scale. A pair that was never seen together is grey.",
        [(name, plots.heat_map(matrix, limit=limit)) for name, matrix in matrices.items()],
        size="small",
    )
    yield "</main>\n</html>\n"


def _table(outcomes: Sequence[Outcome], *, batteries: bool) -> Iterator[str]:
    labels = "".join(f"<th>{escape(outcome.label)}</th>" for outcome in outcomes)
    yield f'<div class="scroll"><table>\n<thead><tr><td></td>{labels}</tr></thead>\n<tbody>'
    for heading, rows in sections(outcomes, batteries=batteries).items():
        yield f'<tr><th colspan="{len(outcomes) + 1}">{heading}</th></tr>'
        for title, cells in rows.items():
            yield f"<tr><th>{title}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
    yield "</tbody>\n</table></div>"


def _section(heading: str, text: str, figures: Sequence[tuple[str, Figure]], size: str = "") -> Iterator[str]:
    yield f'<h2>{escape(heading)}</h2>\n<p>{text}</p>\n<div class="plots {size}">'
    for caption, figure in figures:
        file = io.BytesIO()
        figure.savefig(file, format="svg", dpi=200, metadata={"Date": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
        image = f'<img alt="{escape(f"{heading}: {caption}")}" src="{source}">'
        yield f"<figure><figcaption>{escape(caption)}</figcaption>{image}</figure>"
    yield "</div>"
