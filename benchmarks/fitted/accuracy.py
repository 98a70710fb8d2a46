"""Relative Frobenius errors of the covariance; each is the mean over the seeds."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fitted.loop import SHARE, Run, Setup, Table, gaussian_field
from covnet.estimation.arrays import Floats
from sensors_sim.paper.experiment import BATCH_SIZE
from sensors_sim.recordings import Recording, read_recording
from sensors_sim.results.scoring import relative_error

_METHODS = ["`fitted`", "`unbiased`", "`normalized`", "pandas", "interpolated", "the timer"]
_HEADING = ["data", "budget", *_METHODS, "gain"]
_ROUNDS, _SENSORS = 3000, 40


def recordings(setup: Setup) -> Table:
    """Under each way of sampling, beside the timer, with the error bars' record."""
    yield [
        "sampling",
        "budget",
        "data",
        "`fitted`",
        "`normalized`",
        "the timer",
        "`fitted` over the timer",
        "claimed over actual",
        "95% intervals cover",
    ]
    for share, sampling in product(setup.shares, setup.samplings):
        ratios = []
        for name in setup.recordings:
            x, found = setup.recording(name), []
            truth = np.cov(x.T, bias=True)
            for seed in setup.seeds:
                fit = (run := Run(x, share, seed, sampling=sampling)).model().fit()
                errors = (relative_error(each, truth) for each in (fit.covariance, run.running.covariance()))
                found.append(
                    [
                        *errors,
                        fit.relative_error,
                        np.mean(np.abs(fit.covariance - truth) <= 1.96 * fit.standard_error),
                    ]
                )
            (fitted, running, claimed, cover), timer = np.mean(found, axis=0), _timer(x, truth, share)
            ratios.append(fitted / timer)
            cells = *(f"{error:#.2g}" for error in (fitted, running, timer)), f"{ratios[-1]:.2f}"
            yield [sampling, f"{share:.0%}", name, *cells, f"{claimed / fitted:.2f}", f"{cover:.0%}"]
        yield [
            sampling,
            f"{share:.0%}",
            "geometric mean",
            "",
            "",
            "",
            f"**{np.exp(np.log(ratios).mean()):.2f}**",
            "",
            "",
        ]


def mnist(setup: Setup) -> Table:
    """As in the paper, the mean is known and the truth is the population's."""
    yield _HEADING
    eights = setup.eights()
    for share in setup.shares:
        errors = []
        for seed in setup.seeds:
            x = np.vstack(eights.draw(0, seed))
            run = Run(x, share, seed, size=BATCH_SIZE, mean="zero")
            errors.append(_errors(x, eights.covariance, run, share))
        yield _row("MNIST, θ = 1/n", share, np.mean(errors, axis=0))


def hard(setup: Setup) -> Table:
    """Data on which a Gaussian model of space and time has little to find, or is wrong."""

    def normal(seed: int, rows: int = _ROUNDS) -> Floats:
        return np.random.default_rng([seed, rows]).standard_normal((rows, _SENSORS))

    def heavy(seed: int) -> Floats:
        sizes = np.sqrt(np.random.default_rng(seed).chisquare(3, (_ROUNDS, 1)))
        return gaussian_field(_ROUNDS, _SENSORS, seed, decay=0) / sizes

    def regimes(seed: int) -> Floats:
        before, after = (gaussian_field(_ROUNDS // 2, _SENSORS, 2 * seed + half) for half in (0, 1))
        return np.vstack([before, after * normal(seed, 1) * 2 + normal(seed, 2)[0]])

    molene = setup.recording("molene")
    cases: dict[str, Callable[[int], Floats]] = {
        "independent sensors": lambda seed: normal(seed) * np.linspace(1, 3, _SENSORS),
        "full-rank noise": lambda seed: normal(seed) @ normal(seed, _SENSORS),
        "shuffled rounds (molene)": lambda seed: np.random.default_rng(seed).permutation(molene),
        "heavy tails (t, 3 degrees)": heavy,
        "a change of regime": regimes,
    }
    yield ["error over `normalized`'s", *(f"at {share:.0%} (worst seed)" for share in setup.shares)]
    for name, make in cases.items():
        yield [name, *(_over_normalized(setup, make, share) for share in setup.shares)]


def awkward(setup: Setup) -> Table:
    """Data as users bring it. Where a recording has gaps, the truth is its pairwise covariance."""
    yield _HEADING
    los_loop, molene = setup.recording("los_loop"), setup.recording("molene")
    cycle = np.sin(np.pi / 2 * np.arange(_ROUNDS)[:, None] + np.linspace(0, 1, 12))
    cases = {
        "beijing_pm25, 13% gaps": read_recording(setup.data / "raw/beijing_pm25.txt").values,
        "molene, 200 rounds": molene[:200],
        "los_loop, 100 rounds": los_loop[:100],
        "irish_wind, 3 sensors": setup.recording("irish_wind")[:, :3],
        "a cycle of 4 rounds": 2 * cycle + gaussian_field(_ROUNDS, 12, 0),
    }
    errors_of = partial(_mean_errors, setup, share=SHARE)
    for name, x in cases.items():
        yield _row(name, SHARE, errors_of(x))
    yield _row("that cycle, staggered", SHARE, errors_of(cases["a cycle of 4 rounds"], sampling="staggered"))
    yield _row("molene, 30% lost", SHARE, errors_of(molene, loss=0.3))


def _over_normalized(setup: Setup, make: Callable[[int], Floats], share: float) -> str:
    misses = []
    for seed in setup.seeds:
        run, truth = Run(x := make(seed), share, seed), np.cov(x.T, bias=True)
        estimates = run.model().fit().covariance, run.running.covariance("normalized")
        misses.append([relative_error(estimate, truth) for estimate in estimates])
    fitted, normalized = np.transpose(misses)
    return f"{fitted.mean() / normalized.mean():.2f} ({np.max(fitted / normalized):.2f})"


def _mean_errors(setup: Setup, x: Floats, share: float, **options: Any) -> Floats:
    truth = _pairwise(x)
    return np.mean([_errors(x, truth, Run(x, share, seed, **options), share) for seed in setup.seeds], axis=0)


def _errors(x: Floats, truth: Floats, run: Run, share: float) -> list[float]:
    """Return each method's error. The timer loses no packets."""
    frame = pd.DataFrame(run.readings)
    estimates = [
        run.model().fit().covariance,
        run.running.covariance("unbiased"),
        run.running.covariance("normalized"),
        frame.cov().to_numpy(),
        np.cov(frame.interpolate(limit_direction="both").to_numpy().T, bias=True),
    ]
    return [*(relative_error(estimate, truth) for estimate in estimates), _timer(x, truth, share)]


def _timer(x: Floats, truth: Floats, share: float) -> float:
    """Return the error of waking all sensors every k-th round, averaged over the k phases."""
    k = round(1 / share)
    return float(np.mean([relative_error(_pairwise(x[phase::k]), truth) for phase in range(k)]))


def _pairwise(x: Floats) -> Floats:
    return Recording([str(column) for column in range(x.shape[1])], x).covariance()


def _row(name: str, share: float, errors: Floats) -> list[str]:
    cells = [f"**{error:#.2g}**" if error == errors.min() else f"{error:#.2g}" for error in errors]
    return [name, f"{share:.0%}", *cells, f"{errors[1] / errors[0]:.1f}"]
