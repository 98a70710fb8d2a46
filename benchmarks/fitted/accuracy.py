"""Relative Frobenius errors of the covariance; each is the mean over the seeds."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.fitted.loop import RECORDINGS, SHARE, Run, Setup, Table, gaussian_field
from covnet.estimation.arrays import Floats
from sensors_sim.paper.experiment import BATCH_SIZE
from sensors_sim.recordings import Recording, read_recording
from sensors_sim.results.scoring import relative_error

_METHODS = ["`fitted`", "`unbiased`", "`normalized`", "pandas", "interpolated", "every k-th"]
_HEADING = ["data", "budget", *_METHODS, "gain"]
_ROUNDS, _SENSORS = 3000, 40


def recordings(setup: Setup) -> Table:
    yield _HEADING
    for share in setup.shares:
        gains = []
        for name in RECORDINGS:
            errors = _mean_errors(setup, setup.recording(name), share)
            gains.append(errors[1] / errors[0])
            yield _row(name, share, errors)
        yield ["geometric mean", f"{share:.0%}", *[""] * len(_METHODS), f"{np.exp(np.log(gains).mean()):.1f}"]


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
    yield _row("molene, 30% lost", SHARE, errors_of(molene, loss=0.3))


def _over_normalized(setup: Setup, make: Callable[[int], Floats], share: float) -> str:
    misses = []
    for seed in setup.seeds:
        run, truth = Run(x := make(seed), share, seed), np.cov(x.T, bias=True)
        estimates = run.model().fit().covariance, run.running.covariance("normalized")
        misses.append([relative_error(estimate, truth) for estimate in estimates])
    fitted, normalized = np.transpose(misses)
    return f"{fitted.mean() / normalized.mean():.2f} ({np.max(fitted / normalized):.2f})"


def _mean_errors(setup: Setup, x: Floats, share: float, loss: float = 0) -> Floats:
    truth = _pairwise(x)
    return np.mean([_errors(x, truth, Run(x, share, seed, loss=loss), share) for seed in setup.seeds], axis=0)


def _errors(x: Floats, truth: Floats, run: Run, share: float) -> list[float]:
    """Return each method's error. Periodic sampling loses no packets, and is averaged over its phases."""
    frame, k = pd.DataFrame(run.readings), round(1 / share)
    estimates = [
        run.model().fit().covariance,
        run.running.covariance("unbiased"),
        run.running.covariance("normalized"),
        frame.cov().to_numpy(),
        np.cov(frame.interpolate(limit_direction="both").to_numpy().T, bias=True),
    ]
    periodic = np.mean([relative_error(_pairwise(x[phase::k]), truth) for phase in range(k)])
    return [*(relative_error(estimate, truth) for estimate in estimates), periodic]


def _pairwise(x: Floats) -> Floats:
    return Recording([str(column) for column in range(x.shape[1])], x).covariance()


def _row(name: str, share: float, errors: Floats) -> list[str]:
    cells = [f"**{error:#.2g}**" if error == errors.min() else f"{error:#.2g}" for error in errors]
    return [name, f"{share:.0%}", *cells, f"{errors[1] / errors[0]:.1f}"]
