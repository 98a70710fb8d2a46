"""CPU time beside pandas' pairwise covariance, and memory as the rounds grow."""

import tracemalloc
from time import process_time

import numpy as np
import pandas as pd

from benchmarks.fitted.loop import RECORDINGS, SHARE, Run, Setup, Table, gaussian_field
from sensors_sim.paper.experiment import BATCH_SIZE
from sensors_sim.results.scoring import relative_error


def time(setup: Setup) -> Table:
    yield ["data", "rounds × sensors", "CPU seconds in all", "of which the last fit", "times pandas' `cov`"]
    runs = {name: Run(setup.recording(name), SHARE, 0) for name in RECORDINGS}
    runs["MNIST"] = Run(np.vstack(setup.eights().draw(0, 0)), SHARE, 0, size=BATCH_SIZE, mean="zero")
    for name, run in runs.items():
        frame, clock = pd.DataFrame(run.readings), [process_time()]
        model = run.model()
        for work in (lambda: None, model.fit, frame.cov):
            work()
            clock.append(process_time())
        folding, fitting, peer = np.diff(clock)
        figures = f"{folding + fitting:.1f}", f"{fitting:.1f}", f"{(folding + fitting) / peer:.0f}"
        yield [name, " × ".join(map(str, frame.shape)), *figures]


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
