"""The report's plots, one small figure each, so that the page can lay them out for any screen."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from sensors_sim.results.outcome import ESTIMATORS, RUNNING, Outcome
from sensors_sim.world.fields import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart; the markers differ too.
_STYLES = [("#0072B2", "o"), ("#E69F00", "s"), ("#009E73", "^"), ("#CC79A7", "D"), ("#56B4E9", "v")]
_BASELINES = {
    "periodic": ("all sensors, 1 round in k", "--"),
    "every_reading": ("all sensors, every round", ":"),
}


def errors_over_rounds(outcome: Outcome, beside: Sequence[Outcome]) -> Figure:
    """Plot one run's errors. The axis covers the runs in `beside` too, so that the plots are comparable."""
    figure, axes = _figure("round", "relative error")
    for estimator in outcome.errors:
        points = {round: errors[estimator] for round, errors in outcome.trace.items() if estimator in errors}
        # A line between the few fits would hide what happened between them.
        _line(axes, estimator, list(points), list(points.values()), joined=estimator in RUNNING)
    for way, error in outcome.baselines.items():
        if error:
            title, dashes = _BASELINES[way]
            axes.axhline(error, color="0.3", linestyle=dashes, linewidth=1, label=title)
    axes.set_xlim(left=0)
    _log_errors(
        axes, [e for run in beside for row in (*run.trace.values(), run.baselines) for e in row.values()]
    )
    return _with_legend(figure)


def errors_against_savings(outcomes: Sequence[Outcome]) -> Figure:
    figure, axes = _figure("readings saved", "relative error")
    outcomes = sorted(outcomes, key=lambda outcome: outcome.activity.readings_saved)
    saved = [outcome.activity.readings_saved for outcome in outcomes]
    for estimator in outcomes[0].errors:
        _line(axes, estimator, saved, [outcome.errors[estimator] for outcome in outcomes])
    title, dashes = _BASELINES["periodic"]
    periodic = np.array([outcome.baselines["periodic"] for outcome in outcomes], dtype=float)
    axes.plot(saved, periodic, color="0.3", linestyle=dashes, linewidth=1, marker="x", label=title)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _log_errors(axes, [e for run in outcomes for e in (*run.errors.values(), *run.baselines.values())])
    return _with_legend(figure)


def plans(outcomes: Sequence[Outcome]) -> Figure:
    figure, axes = _figure("the sensor's true standard deviation", "p in the last plan")
    for index, outcome in enumerate(outcomes):
        _dots(axes, index, np.sqrt(np.diag(outcome.truth)), outcome.p, outcome.label)
    axes.set_ylim(0, 1.04)
    return _with_legend(figure)


def messages(outcomes: Sequence[Outcome]) -> Figure:
    figure, axes = _figure("readings that the node took", "messages that it sent")
    for index, outcome in enumerate(outcomes):
        _dots(axes, index, outcome.activity.readings, outcome.activity.messages, outcome.label)
    axes.axline((0, 0), slope=1, color="0.3", linestyle=":", linewidth=1, label="one message a reading")
    axes.set(xlim=(0, None), ylim=(0, None))
    return _with_legend(figure)


def heat_map(matrix: Array, *, limit: float) -> Figure:
    """Colours run from −`limit` to `limit`, and an entry without a value is grey."""
    figure = Figure(figsize=(3.6, 3), layout="constrained")
    axes = figure.subplots()
    edge = len(matrix) + 0.5
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=(0.5, edge, edge, 0.5))
    axes.set(facecolor="0.6", xlabel="sensor")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    figure.colorbar(image, shrink=0.85)
    return figure


def _figure(x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5, 3.7), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9")
    return figure, axes


def _line(
    axes: Axes, estimator: str, x: Sequence[float], y: Sequence[float | None], *, joined: bool = True
) -> None:
    colour, marker = _STYLES[ESTIMATORS.index(estimator)]
    line, size = ("-", 3.5) if joined else ("", 6)
    axes.plot(x, np.array(y, dtype=float), marker + line, color=colour, markersize=size, label=estimator)


def _dots(axes: Axes, style: int, x: Array, y: Array, label: str) -> None:
    colour, marker = _STYLES[style % len(_STYLES)]
    axes.scatter(x, y, s=14, color=colour, marker=marker, alpha=0.8, linewidths=0, label=label)


def _log_errors(axes: Axes, errors: Sequence[float | None]) -> None:
    # At a budget of 100% the error is only rounding. Leave it out, or it would stretch the axis.
    if shown := [error for error in errors if error and error > 1e-9]:
        axes.set_ylim(min(shown) / 1.5, max(shown) * 1.5)
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(shown) < 1e3 * min(shown) else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())


def _with_legend(figure: Figure) -> Figure:
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    return figure
