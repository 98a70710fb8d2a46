"""The field: how good the filled-in values and their intervals are, and whether a fault shows."""

from copy import deepcopy

import numpy as np
import pandas as pd

from benchmarks.fitted.loop import RECORDINGS, SHARE, Run, Setup, Table

_FAULT = 3.0  # of the sensor's standard deviations
_LASTING = 50  # rounds
_ALARM = 4.0


def filled_in(setup: Setup) -> Table:
    yield ["data", "values", "RMS error", "of the last reading", "ratio", "95% intervals cover"]
    for name in RECORDINGS:
        x, found = setup.recording(name), []
        for seed in setup.seeds:
            run, model = Run(x, SHARE, seed), None
            held = pd.DataFrame(run.readings).ffill().to_numpy()
            for t in _moments(x[:1500], seed, count=max(240 // x.shape[1], 3)):
                fit = (model := run.model(t + 1, model)).fit()
                found.append(np.array([fit.value - x[t], held[t] - x[t], fit.sd])[:, ~fit.observed])
        misses, stale, sd = np.hstack(found)
        ours, theirs = np.sqrt(np.mean(misses**2)), np.sqrt(np.mean(stale**2))
        figures = f"{ours:#.3g}", f"{theirs:#.3g}", f"{ours / theirs:.2f}"
        yield [name, str(len(sd)), *figures, f"{np.mean(np.abs(misses) <= 1.96 * sd):.1%}"]


def faults(setup: Setup) -> Table:
    """One of the sensors that report reads too high, in the last round alone or in the last 50."""
    yield [
        "data",
        "fault",
        "its median surprise",
        "it is the largest",
        f"healthy readings beyond ±{_ALARM:g}",
    ]
    for name in RECORDINGS:
        x = setup.recording(name)
        for label, rounds in (("a spike", 1), (f"{_LASTING} rounds", _LASTING)):
            faulty, first, healthy = [], [], []
            for seed in setup.seeds:
                run, rng = Run(x, SHARE, seed), np.random.default_rng(seed)
                for t in _moments(x[:750], seed, count=2):
                    t += np.argmax(np.count_nonzero(run.weights[t:], axis=1) > 1)
                    sensor, broken = rng.choice(np.flatnonzero(run.weights[t])), deepcopy(run)
                    rows = slice(t + 1 - rounds, t + 1)
                    broken.values[rows, sensor] += (
                        _FAULT * x[:, sensor].std() * (run.weights[rows, sensor] > 0)
                    )
                    scores = np.abs(broken.model(t + 1).fit().surprise)
                    faulty.append(scores[sensor])
                    first.append(np.nanargmax(scores) == sensor)
                    healthy.extend(np.delete(scores, sensor))
            alarms = f"{np.sum(np.greater(healthy, _ALARM))} of {np.isfinite(healthy).sum()}"
            yield [name, label, f"{np.median(faulty):.1f}", f"{sum(first)} of {len(first)}", alarms]


def _moments(x: np.ndarray, seed: int, count: int) -> list[int]:
    """Return rounds at random, from the 300th on."""
    return sorted(np.random.default_rng([seed, 3]).choice(range(300, len(x) - 10), count, False).tolist())
