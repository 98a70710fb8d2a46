"""The trials' errors as a table, a CSV file and the paper's figure."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from covnet.estimation import effective_rank
from sensors_sim.paper.experiment import ALL_READINGS, BATCH_SIZE, METHODS, SHARES, Array, Method, Population

_PLANS = {"uniform": ("uniform", ":"), "true": ("plan from the true Σ", "--"), "active": ("active", "-")}
_COLOURS = {1.0: "#000000", 0.75: "#009E73", 0.5: "#0072B2", 0.25: "#D55E00"}  # Okabe and Ito's


class ErrorCurves:
    """Each method's error by batch, averaged over the trials. `runs` is what `experiment.run` yields."""

    def __init__(self, source: str, populations: Sequence[Population], runs: Sequence[Array]) -> None:
        self._populations, self._trials = populations, len(runs) // len(populations)
        self._errors = np.reshape(runs, (len(populations), self._trials, len(METHODS), -1)).mean(axis=1)
        self._ranks = [effective_rank(population.covariance) for population in populations]
        rounds, self._n = populations[0].rounds, populations[0].n
        self._rounds = np.array([*range(BATCH_SIZE, rounds, BATCH_SIZE), rounds])
        self._title = (
            f"{source}: n = {self._n}, T = {rounds}, B = {BATCH_SIZE}, "
            f"mean of {self._trials} trial{'s' * (self._trials > 1)}"
        )

    def table(self) -> str:
        """Return the last batch's errors in Markdown."""
        rows = [["θ", "effective rank", "budget", "all readings", *(label for label, _ in _PLANS.values())]]
        for population, rank, errors in zip(self._populations, self._ranks, self._errors, strict=True):
            last = dict(zip(METHODS, errors[:, -1], strict=True))
            for share in SHARES:
                methods = [ALL_READINGS, *(method for method in METHODS if method.share == share)]
                cells = [f"{last[method]:.3f}" for method in methods]
                rows.append([f"{population.noise}/n", f"{rank:.3f}", f"{share:.0%}", *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = (f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
        return "\n".join([f"{self._title}. Relative Frobenius error:", "", *lines])

    def write_csv(self, path: Path) -> None:
        """Write every point of every curve."""
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["theta_times_n", "plan", "budget_share", "rounds", "relative_error"])
            for population, errors in zip(self._populations, self._errors, strict=True):
                for method, curve in zip(METHODS, errors, strict=True):
                    for rounds, error in zip(self._rounds, curve, strict=True):
                        writer.writerow([population.noise, *method, rounds, f"{error:.6f}"])

    def draw(self, path: Path) -> None:
        figure = Figure(figsize=(13, 4.8), layout="constrained")
        panels = [(0, "(a) Uniform against the true Σ's plan"), (0, "(b) Active"), (1, "(c) Active")]
        for axes, (index, title) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
            for method, curve in zip(METHODS, self._errors[index], strict=True):
                if method.plan != "active" or "Active" in title:
                    axes.plot(self._rounds / self._n, curve, marker="." * (len(curve) == 1), **_style(method))
            noise, rank = self._populations[index].noise, self._ranks[index]
            axes.set_title(f"{title}\nθ = {noise}/n, effective rank {rank:.3f}", fontsize=11)
            axes.set(xlabel="T / n", ylabel="relative Frobenius error", yscale="log")
            axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.grid(which="both", alpha=0.2)
            axes.label_outer()
        keys = [Line2D([], [], label="all readings", **_style(ALL_READINGS))]
        keys += [Line2D([], [], label=f"budget {share:.0%}", color=_COLOURS[share], lw=6) for share in SHARES]
        keys += [Line2D([], [], label=label, color="grey", ls=line) for label, line in _PLANS.values()]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
        figure.suptitle(self._title)
        figure.savefig(path, dpi=100)


def _style(method: Method) -> dict[str, Any]:
    line = "-" if method == ALL_READINGS else _PLANS[method.plan][1]
    return {"color": _COLOURS[method.share], "linestyle": line, "linewidth": 1.4}
