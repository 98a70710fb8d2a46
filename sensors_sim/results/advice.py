"""Which way of sampling to choose for a recording: the comparison, and the advice that follows from it."""

import csv
import functools
import io
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covnet.estimation.sampling import Sampling
from sensors_sim.errors import SimulationError
from sensors_sim.results.offline import TIMER, Choice, Score, score
from sensors_sim.results.table import print_columns, size
from sensors_sim.scenarios.schema import NetworkSpec
from sensors_sim.world.simulation import Simulation

# The budgets that `--target` tries, in percent. The schedule is most even at a half, a quarter, and so on.
_LADDER = (0.5, 1, 2, 3.125, 4, 5, 6.25, 8, 10, 12.5, 15, 20, 25, 30, 35, 40, 50, 60, 75, 90, 100)
# By estimator: the most runs of a choice, and the cells that they may play together. A fit is slow.
_EFFORT = {"normalized": (8, 4_000_000), "fitted": (3, 250_000)}
_CLEARLY = 1.2  # errors that differ by a smaller factor are a tie, since the seed alone moves them as much
_NEGLIGIBLE = 1e-9  # an error that is only rounding
_FEW_READINGS = 50  # of one sensor
_TOO_LARGE = 0.3  # an error at which the matrix says little
_MANY_GAPS = 0.05  # as a share of the cells
_DWARFED = 100  # a variance that is so many times smaller than another has no say in the error


def choices(sampling: Sampling | None, *, fitted: bool) -> list[Choice]:
    """Return the timer, and then the choices to compare with it. Of two that tie, the earlier is advised."""
    if sampling:
        return [TIMER, Choice(sampling), *([Choice(sampling, "fitted")] if fitted else [])]
    staggered = Choice("staggered", "fitted" if fitted else "normalized")
    return [TIMER, Choice("together"), staggered, Choice("independent")]


def at_budget(simulation: Simulation, choice: Choice, share: float) -> Score:
    """Score a choice over as many runs as the recording's size allows."""
    most, cells = _EFFORT[choice.estimator]
    runs = cells // (simulation.rounds * len(simulation.sensors))
    return score(simulation, choice, share, min(max(runs, 4 if choice == TIMER else 1), most))


def least_budget(simulation: Simulation, choice: Choice, target: float, guess: float) -> Score:
    """Find the least budget whose mean error is within the target. If there is none, score 100%.

    A fit is slow, so the search starts at the share `guess`, and doubles its stride until it can bisect.
    """
    scored = functools.cache(lambda step: at_budget(simulation, choice, _LADDER[step] / 100))
    fails, passes = -1, len(_LADDER) - 1
    if choice == TIMER:  # it may alias a cycle at one budget and not at a smaller one, so it tries them all
        return scored(next((step for step in range(passes) if scored(step).error <= target), passes))
    step, stride = min(sum(percent / 100 < guess for percent in _LADDER), passes - 1), 1
    while passes - fails > 1:
        if scored(step).error <= target:
            passes, step = step, step - stride
        else:
            fails, step = step, step + stride
        stride *= 2
        if not fails < step < passes:
            step = (fails + passes) // 2
    return scored(passes)


@dataclass(frozen=True)
class Comparison:
    """The scores of `choices`, either all at one budget or each at its least budget for `target`."""

    simulation: Simulation
    scores: Sequence[Score]
    target: float | None = None

    @functools.cached_property
    def best(self) -> Score:
        """The score of the choice to advise, the timer aside."""
        _, *ours = self.scores
        if self.target is None:
            least = min(one.error for one in ours)
            return next(one for one in ours if one.error <= _CLEARLY * least + _NEGLIGIBLE)
        if reached := [one for one in ours if one.error <= self.target]:
            return min(reached, key=lambda one: one.share)
        raise SimulationError(
            f"no budget reaches an error of {_percent(self.target)}: with every reading it is still "
            f"{_percent(min(one.error for one in ours))}, so give a larger --target"
        )

    @property
    def timer_is_as_good(self) -> bool:
        timer = self.scores[0]
        if self.target is None:
            return timer.error <= _CLEARLY * self.best.error + _NEGLIGIBLE
        return timer.error <= self.target and timer.share <= self.best.share

    def sentences(self) -> list[str]:
        return [*self._verdict(), self._expectation(), *self._cautions()]

    def _verdict(self) -> list[str]:
        timer, best = self.scores[0], self.best
        sampling, estimator = best.choice
        choice = f"`{sampling}` sampling with the `{estimator}` estimator at a budget of {_budget(best)}"
        if self.target is None:
            has, better = f"has an error of {_percent(timer.error)}", _CLEARLY * timer.error < best.error
        else:
            has, better = f"needs a budget of {_budget(timer)}", timer.share < best.share
        if not self.timer_is_as_good:
            return [f"A plain timer {has} on this recording, so choose {choice}."]
        return [
            f"A plain timer is as good{' or better' * better} on this recording: it {has}, "
            "and covnet can follow it with `--policy listen`.",
            f"For a schedule that no cycle in the field can mislead, choose {choice}.",
        ]

    def _expectation(self) -> str:
        best = self.best
        low, high, runs = _percent(min(best.errors)), _percent(max(best.errors)), len(best.errors)
        spread = " (from a single run)" if runs == 1 else f" ({low} to {high} in {runs} runs)" * (low != high)
        messages = f" and {best.messages_saved:.0%} of the messages" if best.messages_saved > 0 else ""
        return (
            f"That saves {_percent(1 - best.share, 3)} of the readings{messages}, and after "
            f"{self.simulation.rounds:,} rounds the covariance matrix is about {_percent(best.error)} off "
            f"the one from every reading{spread}."
        )

    def _cautions(self) -> Iterator[str]:
        simulation, best = self.simulation, self.best
        if best.share * simulation.rounds < _FEW_READINGS:
            yield "Each sensor is read only a few times here, so confirm this on a longer recording."
        elif self.target is None and best.error > _TOO_LARGE:
            yield "That is too far off for most uses: `--target 10%` finds the budget that you need."
        gaps = np.isnan(simulation.recording.values).mean() if simulation.recording else 0
        if gaps > _MANY_GAPS and self.timer_is_as_good:
            yield (
                f"The file lacks {gaps:.0%} of its readings, which favours the timer: covnet bridges "
                "the gaps, but the matrix that it is measured against skips them."
            )
        variances = np.nan_to_num(simulation.field.truth(simulation.rounds - 1).diagonal())
        if variances.any() and variances.max() > _DWARFED * np.quantile(variances[variances > 0], 0.25):
            yield (
                f"These errors say little about the sensors that vary far less than "
                f"{simulation.ids[variances.argmax()]!r}: if the units differ, replay each kind of sensor "
                "by itself with `--ignore`, and give each sensor its `unit` in the network."
            )

    def command(self) -> str:
        """Return the `covnet create` line for the advised choice."""
        simulation, (sampling, estimator), ids = self.simulation, self.best.choice, io.StringIO()
        csv.writer(ids, lineterminator="").writerow(simulation.ids)
        words = ["covnet", "create", simulation.name, "--budget", _budget(self.best)]
        words += ["--sampling", str(sampling), "--estimator", estimator]
        if (batch_size := simulation.scenario.network.batch_size) != NetworkSpec().batch_size:
            words += ["--batch-size", str(batch_size)]
        if simulation.recording and (period := simulation.recording.period_seconds):
            words += ["--period-seconds", f"{period:.10g}"]
        return shlex.join([*words, f"--sensors={ids.getvalue()}"])

    def document(self) -> dict[str, Any]:
        """What `--json` adds to the fields of a run."""

        def fields(one: Score) -> dict[str, Any]:
            sampling, estimator = one.choice
            return {
                "sampling": sampling or "timer",
                "estimator": estimator,
                "share": one.share,
                "error": one.error,
            }

        advice = {"timer_is_as_good": self.timer_is_as_good, "text": " ".join(self.sentences())}
        return {
            "comparison": [fields(one) | {"errors": one.errors} for one in self.scores],
            "advice": fields(self.best) | advice | {"command": self.command()},
        }


def advised_comparison(comparisons: Sequence[Comparison]) -> Comparison:
    """Return the comparison that the advice is for: of several budgets, the middle one."""
    return sorted(comparisons, key=lambda one: one.best.share)[(len(comparisons) - 1) // 2]


def print_comparison(comparisons: Sequence[Comparison]) -> None:
    """Print a row for each choice: its error at each budget, or its least budget and the error there."""
    first = comparisons[0]
    if first.target is None:
        lines = [("Error of the covariance at a budget of", [_budget(one.best) for one in comparisons])]
        cells = [
            [_percent(one.error) for one in row] for row in zip(*(c.scores for c in comparisons), strict=True)
        ]
    else:
        lines = [(f"For an error of {_percent(first.target)}", ["least budget", "error"])]
        cells = [
            [_budget(one) if one.error <= first.target else "none", _percent(one.error)]
            for one in first.scores
        ]
    lines += [(f"  {one.choice}", row) for one, row in zip(first.scores, cells, strict=True)]
    simulation = first.simulation
    print(f"\n{simulation.title}: {size(len(simulation.sensors), simulation.rounds)}\n")
    print_columns(lines)


def _budget(one: Score) -> str:
    return _percent(one.share, 4)


def _percent(share: float, digits: int = 2) -> str:
    """Write a share as a percentage with so many significant digits."""
    return f"{float(f'{100 * share:.{digits}g}'):g}%" if share > _NEGLIGIBLE else "0%"
