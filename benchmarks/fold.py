"""The fold and the plan solver, each beside its peers on the same readings and one thread.

python -m benchmarks.fold
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numbagg
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg.blas import dsyrk
from threadpoolctl import threadpool_limits

from covnet.estimation import Moments, correlation, solve_plan
from covnet.estimation.sampling import Sampling, draws

Array = NDArray[np.float64]

BATCH_SIZE = 300
SHARE = 0.25
STALE_ROUNDS = 20


def sample(n: int) -> tuple[Array, Array]:
    """Return a batch of correlated readings of unequal variance, with NaN for a gap, and its plan."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((8, n)) * rng.lognormal(0, 0.5, n)
    x = 20 + rng.standard_normal((BATCH_SIZE, 8)) @ loadings + rng.standard_normal((BATCH_SIZE, n))
    p = solve_plan(x.var(axis=0), SHARE * n)
    return np.where(rng.random(x.shape) < p, x, np.nan), p


def scheduled_fold(n: int, sampling: Sampling) -> Callable[[], None]:
    """Return a job that folds a batch drawn on this schedule."""
    seen, moments = draws(sampling, 0, range(BATCH_SIZE), n) < SHARE, Moments(n)
    values, weights = seen * np.random.default_rng(0).standard_normal(seen.shape), seen / SHARE
    return lambda: moments.fold(values, weights, sampling=sampling)


def check_agreement(gappy: Array, values: Array, weights: Array, peers: list[Array]) -> None:
    """The peers scale each pair by its own rounds, so it is the correlations that must agree."""
    moments = Moments(gappy.shape[1])
    moments.fold(values, weights)
    seen = (weights > 0).astype(np.float64)
    enough = seen.T @ seen > 2
    for peer in peers:
        np.testing.assert_allclose(
            correlation(moments.estimate().covariance())[enough], peer[enough], atol=1e-7
        )


def least_milliseconds(jobs: dict[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    """Time the jobs in turn, so that all meet the same machine. The first of three calls warms the cache."""
    least, deadline, turns = dict.fromkeys(jobs, np.inf), time.monotonic() + seconds, 0
    while turns < 2 or time.monotonic() < deadline:
        turns += 1
        for name, job in jobs.items():
            for _ in range(3):
                start = time.thread_time()
                job()
                least[name] = min(least[name], 1000 * (time.thread_time() - start))
    return least


def measure(n: int, seconds: float) -> str:
    gappy, p = sample(n)
    values, weights = np.nan_to_num(gappy), ~np.isnan(gappy) / p
    stale = weights.copy()
    stale[:STALE_ROUNDS] = (weights[:STALE_ROUNDS] > 0) / SHARE
    frame, by_sensor, total = pd.DataFrame(gappy), np.ascontiguousarray(gappy.T), np.zeros((n, n), order="F")
    check_agreement(gappy, values, weights, [frame.corr().to_numpy(), numbagg.nancorrmatrix(by_sensor)])
    moments, other = Moments(n), Moments(n)
    jobs: dict[str, Callable[[], Any]] = {
        "fold": lambda: moments.fold(values, weights),
        "stale": lambda: other.fold(values, stale),
        "together": scheduled_fold(n, "together"),
        "staggered": scheduled_fold(n, "staggered"),
        "error": moments.relative_error,
        "dsyrk": lambda: dsyrk(1.0, values.T, beta=1.0, c=total, overwrite_c=True),
        "numbagg": lambda: numbagg.nancovmatrix(by_sensor),
        "pandas": frame.cov,
        "plan": lambda: solve_plan(moments.variances("normalized"), SHARE * n),
    }
    ms = least_milliseconds(jobs, seconds)
    fold, state = ms["fold"], sum(array.nbytes for array in moments.to_arrays().values())
    ratios = " | ".join(
        f"{ms[job] / ms['dsyrk']:.1f}" for job in ("fold", "stale", "together", "staggered", "error")
    )
    return (
        f"| {n} | {fold:.2f} | {ratios} "
        f"| {ms['numbagg'] / fold:.1f} | {ms['pandas'] / fold:.1f} "
        f"| {ms['plan']:.2f} | {ms['plan'] / fold:.3f} | {state / 1e6:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", default=[50, 200, 784, 2000])
    parser.add_argument("--seconds", type=float, default=5, help="spent on each row")
    args = parser.parse_args()
    print(f"One batch of {BATCH_SIZE} rounds at {SHARE:.0%}, error bars included; least CPU time\n")
    print(
        "| n | fold, ms | fold / dsyrk | with a change of plan | together | staggered "
        "| reading the error | numbagg / fold | pandas / fold | plan, ms | plan / fold | state, MB |"
    )
    print("| --- " * 12 + "|")
    with threadpool_limits(1):
        for n in args.sensors:
            print(measure(n, args.seconds), flush=True)


if __name__ == "__main__":
    main()
