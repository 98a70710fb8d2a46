"""The CPU time of an estimate after every batch, beside peers; and memory as the rounds grow."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from time import process_time

import numpy as np

from benchmarks.fitted import every_batch
from benchmarks.fitted.loop import SHARE, Run, Setup, Table, gaussian_field
from covnet.estimation.arrays import Floats
from sensors_sim.results.scoring import relative_error

_TRAINING = 400  # rounds, from which statsmodels learns
_FACTORS = 8


def time(setup: Setup) -> Table:
    """Every method gets the same readings, those of the first seed."""
    yield ["data", "method", "CPU seconds", "times covnet's", "last error", "errors' geometric mean"]
    for name in setup.recordings:
        run = Run(x := setup.recording(name), SHARE, 0)
        methods = {
            "covnet": lambda run: every_batch.estimates(run.values, run.weights, True),
            "statsmodels": _statsmodels,
        }
        if setup.release:
            methods["the release"] = lambda run: _released(setup.release, run, True)
        ours = None
        for label, method in methods.items():
            seconds, estimates = method(run)
            ours, ends = ours or seconds, every_batch.ends(len(x))
            pairs = zip(estimates[::-1], [end for end in ends[::-1] if end >= _TRAINING], strict=False)
            errors = [relative_error(estimate, np.cov(x[:end].T, bias=True)) for estimate, end in pairs]
            figures = f"{errors[0]:#.3g}", f"{np.exp(np.log(errors).mean()):#.3g}"
            yield [name, label, f"{seconds:.1f}", f"{seconds / ours:.1f}", *figures]


def release(setup: Setup) -> Table:
    """The last error, as the mean over the seeds, beside that of `--release` on the same readings."""
    yield ["data", "covnet", "the release", "ratio", "ratio for each seed"]
    for name in setup.recordings if setup.release else []:
        truth, errors = np.cov((x := setup.recording(name)).T, bias=True), []
        for seed in setup.seeds:
            run = Run(x, SHARE, seed)
            found = run.model().fit().covariance, _released(setup.release, run, False)[1][-1]
            errors.append([relative_error(estimate, truth) for estimate in found])
        (ours, theirs), each = np.mean(errors, axis=0), ", ".join(f"{a / b:.2f}" for a, b in errors)
        yield [name, f"{ours:#.3g}", f"{theirs:#.3g}", f"{ours / theirs:.2f}", each]


def _released(checkout: Path, run: Run, every: bool) -> tuple[float, Floats]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "run.npz", values=run.values, weights=run.weights, every=every)
        environment = os.environ | {"PYTHONPATH": str(checkout / "service"), "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([sys.executable, every_batch.__file__, file], env=environment, check=True)
        with np.load(file) as found:
            return float(found["seconds"]), found["estimates"]


def _statsmodels(run: Run) -> tuple[float, list[Floats]]:
    """A dynamic factor model learns once, by 20 steps of EM. Each later batch goes through `extend`."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    readings, start = run.readings, process_time()
    centre, scale = np.nanmean(readings[:_TRAINING], axis=0), np.nanstd(readings[:_TRAINING], axis=0)
    scaled = (readings - centre) / scale
    model = DynamicFactorMQ(
        scaled[:_TRAINING], factor_multiplicities=_FACTORS, idiosyncratic_ar1=False, standardize=False
    )
    result = model.fit_em(maxiter=20, tolerance=0, disp=False)
    loadings, noise = result.model["design"], result.model["obs_cov"].diagonal()
    filled, estimates, done = scaled.copy(), [], 0
    for end in (end for end in every_batch.ends(len(scaled)) if end >= _TRAINING):
        result = result.extend(scaled[done:end]) if done else result
        filled[done:end] = np.where(
            np.isnan(scaled[done:end]), (loadings @ result.smoothed_state).T, scaled[done:end]
        )
        spread = np.diag(noise * np.isnan(scaled[:end]).mean(axis=0))
        estimates.append((np.cov(filled[:end].T, bias=True) + spread) * np.outer(scale, scale))
        done = end
    return process_time() - start, estimates


def memory(setup: Setup) -> Table:
    yield ["rounds of 20 sensors", "peak memory, MB", "stored state, MB", "error"]
    for rounds in (5000, 50000):
        run = Run(x := gaussian_field(rounds, 20, 0), SHARE, 0)
        tracemalloc.start()
        fit = (model := run.model()).fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        stored = sum(array.nbytes for array in model.to_arrays().values())
        error = relative_error(fit.covariance, np.cov(x.T, bias=True))
        yield [str(rounds), f"{peak / 1e6:.1f}", f"{stored / 1e6:.2f}", f"{error:#.2g}"]
