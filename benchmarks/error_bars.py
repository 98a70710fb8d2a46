"""Whether the error bars, the advice and Theorem 1's bound tell the truth, in closed loop.

python -m benchmarks.error_bars --data DIR
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from covnet.estimation import Estimate, Moments, advise, assess, error_at_budget, solve_plan
from covnet.estimation.arrays import Estimator
from covnet.estimation.sampling import SAMPLINGS, Sampling, draws
from sensors_sim.paper.experiment import Population
from sensors_sim.paper.images import read_eights
from sensors_sim.recordings import read_recording
from sensors_sim.scenarios.schema import FieldSpec
from sensors_sim.world.fields import GaussianField
from sensors_sim.world.randomness import RandomStreams

Array = NDArray[np.float64]

RECORDINGS = ("intel_lab", "los_loop", "irish_wind", "molene")
ESTIMATORS: tuple[Estimator, ...] = ("normalized", "unbiased")
FIELD_SENSORS = 50


def play(
    x: Array,
    share: float,
    seed: int,
    *,
    batch_size: int = 100,
    estimator: Estimator = "normalized",
    sampling: Sampling = "independent",
) -> tuple[Estimate, Array]:
    """Sample x as a network would, and return the estimate and the last plan."""
    moments, n = Moments(x.shape[1]), x.shape[1]
    p, coins = np.full(n, share), draws(sampling, seed, range(len(x)), n)
    for start in range(0, len(x), batch_size):
        seen = coins[start : start + batch_size] < p
        moments.fold(seen * x[start : start + batch_size], seen / p, sampling=sampling)
        p = solve_plan(moments.variances(estimator), share * n, sampling=sampling)
    return moments.estimate(), p


def calibration(
    x: Array, share: float, seeds: int, batch_size: int, estimator: Estimator, sampling: Sampling
) -> Array:
    """Return the actual error, claimed over actual (each a root mean square), and the coverage."""
    truth, rows = np.cov(x.T, bias=True), []
    for seed in range(seeds):
        estimate, _ = play(x, share, seed, batch_size=batch_size, estimator=estimator, sampling=sampling)
        miss, error = np.abs(estimate.covariance(estimator) - truth), estimate.standard_error(estimator)
        covered = np.mean((miss <= 1.96 * error)[~np.isnan(error)])
        rows.append([np.nansum(miss**2) / np.sum(truth**2), estimate.relative_error(estimator) or 0, covered])
    squared, claimed, coverage = np.transpose(rows)
    actual = np.sqrt(squared.mean())
    return np.array([actual, np.sqrt(np.mean(claimed**2)) / actual, coverage.mean()])


def cells(figures: Array) -> str:
    """Format the rows of `calibration` for several estimators."""
    return " | ".join(f"{error:.3g} | {ratio:.2f} | {coverage:.1%}" for error, ratio, coverage in figures)


def listened(x: Array, periods: tuple[int, ...]) -> Estimate:
    """Return the estimate of a network whose sensors have timers of these periods in turn."""
    moments, seen = Moments(x.shape[1]), np.arange(len(x))[:, None] % np.resize(periods, x.shape[1]) == 0
    for start in range(0, len(x), 100):
        moments.fold((x * seen)[start : start + 100], 1.0 * seen[start : start + 100])
    return moments.estimate()


def with_spikes(x: Array) -> Array:
    """Give two sensors four spikes each, of 40 times the largest standard deviation."""
    rng, spiky = np.random.default_rng(0), x.copy()
    for sensor in rng.choice(x.shape[1], 2, replace=False):
        spiky[rng.choice(len(x), 4, replace=False), sensor] += 40 * x.std(axis=0).max()
    return spiky


def forecast_rows(recordings: list[Array], seeds: int) -> Iterator[str]:
    """Yield the error that a listening network foretells for a budget of 25%, over the actual one."""
    for sampling in SAMPLINGS:
        for spiky, timers in ((False, [(1,), (1, 2, 5), (1, 3, 10, 30)]), (True, [(1,)])):
            fields = [with_spikes(x) if spiky else x for x in recordings]
            actual = [calibration(x, 0.25, seeds, 100, "normalized", sampling)[0] for x in fields]
            for periods in timers:
                foretold = [
                    error_at_budget(listened(x, periods), x.shape[1] / 4, sampling=sampling, own_timers=True)
                    for x in fields
                ]
                ratios = " | ".join(f"{(a or 0) / b:.2f}" for a, b in zip(foretold, actual, strict=True))
                yield f"| {sampling} | {', '.join(map(str, periods))}{', with spikes' * spiky} | {ratios} |"


def following_advice(x: Array, seeds: int, batch_size: int) -> str:
    """Ask after a quarter of the shuffled rounds for 0.6 times the error; return reached over target."""
    reached = []
    for seed in range(seeds):
        shuffled = np.random.default_rng([seed, 1]).permutation(x)
        estimate, p = play(shuffled[: len(x) // 4], 0.25, seed, batch_size=batch_size)
        target = 0.6 * (estimate.relative_error() or 0)
        advice = advise(estimate, p, target)
        assert advice.rounds_needed
        assert advice.budget_needed
        ways = (advice.rounds_needed, 0.25), (len(x) // 4, advice.budget_needed / x.shape[1])
        for rounds, share in ways:
            part = np.resize(shuffled, (rounds, x.shape[1]))
            truth, (later, _) = np.cov(part.T, bias=True), play(part, share, seed, batch_size=batch_size)
            reached.append(np.nansum((later.covariance() - truth) ** 2) / np.sum(truth**2) / target**2)
    return " | ".join(f"{ratio:.2f}" for ratio in np.sqrt(np.reshape(reached, (-1, 2)).mean(axis=0)))


def bound_rows(seeds: int) -> Iterator[str]:
    positions = np.random.default_rng(0).random((FIELD_SENSORS, 2))
    for share in (0.75, 0.5, 0.25):
        for rounds in (500, 5000):
            pairs = []
            for seed in range(seeds):
                field = GaussianField({0: FieldSpec()}, positions, RandomStreams(seed, FIELD_SENSORS), rounds)
                estimate, p = play(field.values(range(rounds)), share, seed, estimator="unbiased")
                error = np.linalg.norm(estimate.covariance("unbiased") - field.truth(0))
                pairs.append([assess(estimate, p, estimator="unbiased").bound or 0, error])
            ratios = np.divide(*np.transpose(pairs))
            held = f"{np.sum(ratios >= 1)} of {seeds}"
            yield f"| {share:.0%} | {rounds} | {held} | {np.median(ratios):.0f} | {ratios.min():.0f} |"


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("COVNET_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $COVNET_DATA")
    parser.add_argument("--seeds", type=int, default=20, help="MNIST gets a tenth as many")
    args = parser.parse_args()
    cases = [(name, read_recording(args.data / f"{name}.csv").values, args.seeds, 100) for name in RECORDINGS]
    eights = Population(read_eights([args.data / "mnist_eights.npz"]), 1)
    cases.append(("MNIST eights", np.vstack(eights.draw(0, 0)), max(1, args.seeds // 10), 300))

    figures = "error", "claimed / actual", "coverage"
    title = "Error against having had every reading, and coverage of 95% intervals: normalized, then unbiased"
    heading(title, "sampling", "data", "budget", *figures, *figures)
    for sampling in SAMPLINGS:
        for share in (0.1, 0.25, 0.5):
            shown = cases if sampling == "independent" and share == 0.25 else cases[: len(RECORDINGS)]
            table = np.array(
                [
                    [calibration(x, share, seeds, size, e, sampling) for e in ESTIMATORS]
                    for _, x, seeds, size in shown
                ]
            )
            real = table[: len(RECORDINGS)]
            if share == 0.25:
                for (name, *_), row in zip(shown, table, strict=True):
                    print(f"| {sampling} | {name} | {share:.0%} | {cells(row)} |")
            mean = np.exp(np.log(real).mean(axis=0))
            print(f"| {sampling} | the four, geometric mean | {share:.0%} | {cells(mean)} |", flush=True)
    title = "The error at 25% that a listening network foretells, over the actual"
    heading(title, "sampling", "periods", *RECORDINGS)
    print(*forecast_rows([x for _, x, _, _ in cases[: len(RECORDINGS)]], args.seeds), sep="\n")
    heading("Error reached over the target, on following the advice", "data", "by rounds", "by budget")
    for name, x, seeds, size in cases:
        print(f"| {name} | {following_advice(x, seeds, size)} |", flush=True)
    title = f"Theorem 1 on a Gaussian field of {FIELD_SENSORS} sensors"
    heading(title, "budget", "rounds", "bound held", "bound / error, median", "least")
    print(*bound_rows(args.seeds), sep="\n")


if __name__ == "__main__":
    main()
