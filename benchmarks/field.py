"""The live field and the series: `python -m benchmarks.field accuracy|delay`.

`accuracy` is measured on the recordings, at a budget of 25%. `delay` is how soon a round shows.
"""

import argparse
import os
import time
from itertools import product
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

from benchmarks.fitted.loop import RECORDINGS, SHARE, Run, gaussian_field
from covnet.estimation.fitted.live import fill_last_round, fill_rounds, rows_needed
from covnet.estimation.sampling import SAMPLINGS, Sampling
from covnet.local import LocalService
from sensors_sim.recordings import read_recording

_BATCH, _SERIES, _FIRST, _MOST_ROUNDS = 100, 1024, 200, 2500
_FAULT = 3.0  # of the sensor's standard deviation


def _scores(ours: np.ndarray, peers: np.ndarray, sd: np.ndarray) -> list[str]:
    ratio = np.sqrt(np.nanmean(ours**2) / np.nanmean(peers**2))
    return [f"{ratio:.2f}", f"{np.mean(np.abs(ours) <= 1.96 * sd):.1%}"]


def misses(x: np.ndarray, sampling: Sampling, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each round is filled in with the parameters of the batches that had closed before it."""
    run, model, rng = Run(x, SHARE, seed, sampling=sampling), None, np.random.default_rng(seed)
    readings, rounds = run.readings, np.arange(len(x))
    held, live, found = pd.DataFrame(readings).ffill().to_numpy(), [], []
    for first in range(_FIRST, len(x), _BATCH):
        parameters = (model := run.model(first, model)).fit().parameters
        for t in rng.choice(rounds[first : first + _BATCH], 8, replace=False):
            kept = slice(max(t + 1 - _SERIES, 0), t + 1)
            rows = kept.start + rows_needed(rounds[kept], readings[kept], t - kept.start, t + 1 - kept.start)
            value, sd, _ = fill_last_round(parameters, rows, window := readings[rows])
            live.append(np.array([value - x[t], held[t] - x[t], sd])[:, np.isnan(readings[t])])
            if len(reporting := np.flatnonzero(np.isfinite(readings[t]))) > 1:
                sensor = rng.choice(reporting)
                window[-1, sensor] += _FAULT * x[:, sensor].std()
                found.append(
                    np.nanargmax(np.abs(fill_last_round(parameters, rows, window).surprise)) == sensor
                )
    last, parameters = slice(-_SERIES, None), run.model(len(x), model).fit().parameters
    value, sd = fill_rounds(parameters, rounds[last], readings[last])
    line = pd.DataFrame(readings[last]).interpolate(limit_direction="both").to_numpy()
    series = np.array([value - x[last], line - x[last], sd])[:, np.isnan(readings[last])]
    return np.hstack(live), series, np.array(found)


def accuracy(x: np.ndarray, sampling: Sampling, seeds: int) -> list[str]:
    runs = [misses(x, sampling, seed) for seed in range(seeds)]
    live, series, found = map(np.hstack, zip(*runs, strict=True))
    return [*_scores(*live), *_scores(*series), f"{np.mean(found):.0%}"]


def delays(n: int = 200, rounds: int = 300) -> np.ndarray:
    """Milliseconds from sending a round until /field has it, and until the network's counters have it."""
    x = gaussian_field(1000 + rounds, n, seed=0).round(3)
    cells = np.where(np.random.default_rng(0).random(x.shape) < SHARE, x, None).tolist()
    rows = [{"round": t, "values": values, "p": [SHARE] * n} for t, values in enumerate(cells)]
    with LocalService() as service, httpx.Client(base_url=f"{service.url}/v1/networks", timeout=120) as http:
        http.put(
            "/bench", json={"sensors": [f"s{i}" for i in range(n)], "budget": SHARE * n}
        ).raise_for_status()
        http.post("/bench/observations", json={"rounds": rows[:1000]}).raise_for_status()
        http.get("/bench/field", params={"wait": 60})
        taken = []
        for row in rows[1000:]:
            time.sleep(0.1)
            start = time.perf_counter()
            http.post("/bench/observations", json={"rounds": [row]}).raise_for_status()
            reply = http.get("/bench" if row["round"] % 2 else "/bench/field").raise_for_status().json()
            taken.append(1000 * (time.perf_counter() - start))
            if reply.get("round", row["round"]) != row["round"]:
                raise RuntimeError(f"the field is at round {reply['round']}, not {row['round']}")
    return np.reshape(taken, (-1, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["accuracy", "delay"])
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("COVNET_DATA"), help="default: $COVNET_DATA"
    )
    parser.add_argument("--samplings", nargs="+", choices=SAMPLINGS, default=SAMPLINGS)
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    if args.part == "accuracy":
        if not args.data:
            parser.error("give the folder of the recordings as --data")
        ratios = "`/field` / last reading | covers | `/series` / interpolation | covers"
        print(f"| sampling | data | {ratios} | fault found |\n{'| --- ' * 7}|")
        for sampling, name in product(args.samplings, RECORDINGS):
            x = read_recording(args.data / f"{name}.csv").values[:_MOST_ROUNDS]
            print(f"| {sampling} | {name} | {' | '.join(accuracy(x, sampling, args.seeds))} |", flush=True)
        return
    field, counters = np.median(delays(), axis=0)
    print(
        f"\nn = 200: a round is in /field after {field:.0f} ms, and in the counters after {counters:.0f} ms."
    )


if __name__ == "__main__":
    main()
