"""Faults injected into four recordings, in closed loop through a network's state: what is flagged, and when.

python -m benchmarks.faults --data DIR [--runs 6] [--fitted 2]
"""

import argparse
import os
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covnet.estimation.arrays import Floats
from covnet.estimation.fitted import FieldModel
from covnet.estimation.glitches import GlitchScreen
from covnet.network import packed
from covnet.network.commands import Flush
from covnet.network.flags import sensor_health
from covnet.network.settings import Settings
from covnet.network.state import NetworkState
from sensors_sim.recordings import read_recording

RECORDINGS = ("intel_lab", "los_loop", "irish_wind", "molene")
FLAGS = ("outlier", "shifted", "wraps", "stuck", "silent")
SHARE, BATCH = 0.25, 100
MOST_VARIANCE = 3  # times the truth, that `fitted` may give a healthy sensor


@dataclass(frozen=True)
class Fault:
    name: str
    flags: tuple[str, ...]
    """Any of these counts as finding it."""
    spoil: Callable[[Floats, float, np.random.Generator], Floats]
    """From the true readings since the fault began and the sensor's standard deviation, to what it sends."""


def spikes(size: float) -> Callable[[Floats, float, np.random.Generator], Floats]:
    return lambda x, sd, rng: x + size * sd * rng.choice([-1, 0, 1], len(x), p=[0.01, 0.98, 0.01])


def absent(x: Floats, rounds: int) -> Floats:
    return np.where(np.arange(len(x)) < rounds, np.nan, x)


FAULTS = (
    Fault("stuck at zero", ("stuck", "shifted"), lambda x, sd, rng: np.zeros_like(x)),
    Fault("stuck at its last value", ("stuck",), lambda x, sd, rng: np.full_like(x, x[0])),
    Fault("spikes of 10 sd", ("outlier",), spikes(10)),
    Fault("spikes of 30 sd", ("outlier",), spikes(30)),
    Fault("spikes of 100 sd", ("outlier",), spikes(100)),
    Fault("unit: × 1.8 + 32", ("shifted",), lambda x, sd, rng: 1.8 * x + 32),
    Fault("unit: × 1000", ("shifted",), lambda x, sd, rng: 1000 * x),
    Fault("unit: ÷ 1000", ("shifted",), lambda x, sd, rng: x / 1000),
    Fault("dead", ("silent",), lambda x, sd, rng: absent(x, len(x))),
    Fault("replaced, 5 sd off", ("shifted",), lambda x, sd, rng: absent(x + 5 * sd, 20)),
    Fault("outage of 250 rounds", ("silent",), lambda x, sd, rng: absent(x, 250)),
)


@dataclass
class Run:
    state: NetworkState
    sent: np.ndarray
    raised: dict[tuple[int, str], int]
    """For each sensor and flag, the rounds that had passed when it was first seen."""

    def error(self, truth: Floats) -> float:
        return relative_error(self.state.folding.moments.estimate().covariance("normalized"), truth)


def play(x: Floats, seed: int, outliers: str = "flag") -> Run:
    """Send each reading with the probability that the plan in force gives it, through one gateway."""
    n, rng = x.shape[1], np.random.default_rng(seed)
    ids = [str(i) for i in range(n)]
    state = NetworkState(Settings(sensors=ids, budget=SHARE * n, batch_size=BATCH, outliers=outliers))
    run = Run(state, np.zeros(x.shape, dtype=bool), {})
    for first in range(0, len(x), BATCH):
        rows, at = x[first : first + BATCH], first + 1
        due = run.sent[first : first + BATCH] = (rng.random(rows.shape) < state.plan) & np.isfinite(rows)
        round, sensor = np.nonzero(due)
        records = np.empty(len(round), packed.READING_DTYPE)
        records["round"], records["sensor"] = first + round, sensor
        records["value"], records["p"] = rows[due], state.plan[sensor]
        state.take(records, np.full(len(records), at))
        state.declare(first + len(rows) - 1, packed.EVERY_SENSOR, at)
        state.obey(Flush(), at)  # the last batch is short
        for i, health in enumerate(sensor_health(state)):
            for flag in health.flags:
                run.raised.setdefault((i, flag), first + len(rows))
    return run


def injected(x: Floats, fault: Fault, runs: int) -> Iterator[tuple[Run, int, int]]:
    """Yield runs, each with its faulty sensor and the round of the first wrong or missing reading."""
    for seed in range(runs):
        rng = np.random.default_rng([seed, 1])
        sensor, start = int(rng.integers(x.shape[1])), int(len(x) * (0.1 + 0.5 * (seed + 0.5) / runs))
        faulty = x.copy()
        faulty[start:, sensor] = fault.spoil(x[start:, sensor], x[:, sensor].std(), rng)
        run = play(faulty, seed)
        wrong = np.isnan(faulty[:, sensor]) | (run.sent & (faulty != x))[:, sensor]
        if wrong.any():  # rare spikes may all fall in rounds that were not drawn
            yield run, sensor, int(wrong.argmax())


def relative_error(estimate: Floats, truth: Floats) -> float:
    return float(np.linalg.norm(np.nan_to_num(estimate) - truth) / np.linalg.norm(truth))


def table(title: str, *header: str) -> None:
    print(f"\n{title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def detection(recordings: dict[str, Floats], runs: int) -> None:
    title = "Runs in which the fault was flagged (median delay in rounds), and the highest p at their end"
    table(title, "fault", "flag", *recordings, "highest p")
    for fault in FAULTS:
        cells, highest = [], 0.0
        for x in recordings.values():
            delays, total = [], 0
            for run, sensor, start in injected(x, fault, runs):
                total += 1
                times = [run.raised.get((sensor, flag), 0) for flag in fault.flags]
                if later := [time - start for time in times if time > start]:
                    delays.append(min(later))
                    highest = max(highest, run.state.plan[sensor])
            cells.append(f"{len(delays)}/{total}" + (f" ({statistics.median(delays):.0f})" if delays else ""))
        row(fault.name, " or ".join(f"`{flag}`" for flag in fault.flags), *cells, f"{highest:.2f}")


def false_flags(recordings: dict[str, Floats], runs: int) -> None:
    title = f"No fault injected: sensors that were ever flagged in {runs} runs, and what `reject` does"
    table(
        title, "recording", "sensors × runs", *(f"`{flag}`" for flag in FLAGS), "dropped", "error changes by"
    )
    for name, x in recordings.items():
        truth = np.ma.cov(np.ma.masked_invalid(x), rowvar=False, bias=True).filled(0)
        flagged, dropped, sent, change = Counter[str](), 0, 0, 0.0
        for seed in range(runs):
            kept, strict = play(x, seed), play(x, seed, "reject")
            flagged.update(flag for _, flag in kept.raised)
            dropped, sent = dropped + strict.state.status.counters.invalid, sent + strict.sent.sum()
            change = max(change, abs(strict.error(truth) / kept.error(truth) - 1))
        counts = (flagged[flag] for flag in FLAGS)
        row(name, x.shape[1] * runs, *counts, f"{dropped} of {sent:,}", f"{change:.1%} at most")


def fitted(recordings: dict[str, Floats], runs: int) -> bool:
    """Return whether `fitted` kept its promises to the healthy sensors in every run."""
    title = "Healthy sensors, worst run: error of `fitted` over that of `unbiased`; variance over the truth"
    table(title, "fault", *recordings)
    failures = []
    for fault in FAULTS:
        cells = []
        for name, x in recordings.items():
            worst = np.zeros(2)
            for run, sensor, start in injected(x, fault, runs):
                model = FieldModel(x.shape[1])
                for update in run.state.folding.updates:
                    model.fold(update.batch.first_round, *update.batch.dense())
                healthy = np.ix_(*[np.delete(np.arange(x.shape[1]), sensor)] * 2)
                truth, fit = np.cov(x.T, bias=True)[healthy], model.fit().covariance[healthy]
                unbiased = run.state.folding.moments.estimate().covariance("unbiased")[healthy]
                ratio = relative_error(fit, truth) / relative_error(unbiased, truth)
                variance = (fit.diagonal() / truth.diagonal()).max()
                worst = np.maximum(worst, [ratio, variance])
                if not (ratio <= 1 and variance <= MOST_VARIANCE):
                    where = f"{name}, {fault.name}, sensor {sensor} from round {start}"
                    failures.append(f"FAILED {where}: {ratio:.2f}; {variance:.2f}")
            cells.append("{:.2f}; {:.2f}".format(*worst))
        row(fault.name, *cells)
    print("", *failures, sep="\n")
    return not failures


def cost() -> None:
    rng, screen, seconds = np.random.default_rng(0), GlitchScreen(200), []
    for batch in range(200):
        weights = (rng.random((BATCH, 200)) < SHARE) / SHARE
        values = rng.normal(20, 1, weights.shape) * (weights > 0)
        started = time.process_time()
        screen.screen(batch * BATCH, values, weights)
        seconds.append(time.process_time() - started)
    print(f"\nScreening {BATCH} clean rounds of 200 sensors takes {statistics.median(seconds) * 1e3:.2f} ms.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("COVNET_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $COVNET_DATA")
    parser.add_argument("--runs", type=int, default=6, help="for each fault and recording; 0 skips the flags")
    parser.add_argument(
        "--fitted", type=int, default=0, metavar="RUNS", help="the same for `fitted`, which is slow"
    )
    parser.add_argument(
        "--clean", type=Path, nargs="*", default=[], help="more recordings to find false flags in"
    )
    args = parser.parse_args()
    recordings = {name: read_recording(args.data / f"{name}.csv").values for name in RECORDINGS}
    if args.runs:
        detection(recordings, args.runs)
        more = [args.data / "raw" / "beijing_pm25.txt", *args.clean]
        false_flags(recordings | {path.stem: read_recording(path).values for path in more}, args.runs)
        cost()
    if args.fitted and not fitted(recordings, args.fitted):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
