"""Time and memory to read a large recording, beside pandas when it is told everything about the file.

python -m benchmarks.reading [--megabytes 100]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sensors_sim.recordings import read_recording


@dataclass
class Case:
    """A kind of file: how to write a frame of times × sensors, and how pandas gets that frame back."""

    sensors: int
    write: Callable[[pd.DataFrame, Path], object]
    peer: Callable[[Path], pd.DataFrame]


def _long(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.stack().rename_axis(["time", "sensor"]).rename("value").reset_index()


def _pivot(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.pivot(index="time", columns="sensor", values="value")


_EUROPEAN: dict[str, Any] = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}
_TIMED: dict[str, Any] = {"index_col": 0, "parse_dates": True}
CASES = {
    "wide CSV, 200 sensors": Case(200, pd.DataFrame.to_csv, lambda path: pd.read_csv(path, **_TIMED)),
    "wide CSV, 4,000 sensors": Case(4000, pd.DataFrame.to_csv, lambda path: pd.read_csv(path, **_TIMED)),
    "wide CSV, 4 sensors": Case(4, pd.DataFrame.to_csv, lambda path: pd.read_csv(path, **_TIMED)),
    "decimal commas and day first, 20 sensors": Case(
        20,
        lambda frame, path: frame.to_csv(path, **_EUROPEAN),
        lambda path: pd.read_csv(path, **_TIMED, **_EUROPEAN),
    ),
    "1% status words, 200 sensors": Case(
        200,
        lambda frame, path: frame.to_csv(path, na_rep="ERR"),
        lambda path: pd.read_csv(path, **_TIMED, na_values=["ERR"]),
    ),
    "long CSV, 50 sensors": Case(
        50,
        lambda frame, path: _long(frame).to_csv(path, index=False),
        lambda path: _pivot(pd.read_csv(path, parse_dates=["time"])),
    ),
    "long JSON Lines, 50 sensors": Case(
        50,
        lambda frame, path: _long(frame).to_json(path, orient="records", lines=True, date_format="iso"),
        lambda path: _pivot(pd.read_json(path, lines=True, convert_dates=["time"])),
    ),
}


def _write(name: str, path: Path, megabytes: float) -> None:
    case, rng = CASES[name], np.random.default_rng(0)
    rounds = 100
    for _ in range(2):  # the first, small file gives the bytes a round
        values = rng.normal(20, 3, (rounds, case.sensors)).round(3)
        values[rng.random(values.shape) < 0.01] = np.nan
        times = pd.date_range("2024-01-13", periods=rounds, freq="10s", name="time")
        case.write(pd.DataFrame(values, times, [f"s{j:04}" for j in range(case.sensors)]), path)
        rounds = int(rounds * megabytes * 1e6 / path.stat().st_size)


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _measure(name: str, path: Path, ours: bool) -> tuple[float, int, int, float]:
    """CPU seconds, the rise in peak memory, the bytes of the readings, and a checksum of them in order."""
    memory, start = _peak_bytes(), time.process_time()
    values = read_recording(path).values if ours else CASES[name].peer(path).to_numpy(float)
    seconds, memory = time.process_time() - start, _peak_bytes() - memory
    return seconds, memory, values.nbytes, float(np.nansum(values, axis=1) @ np.arange(len(values)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, default=100, help="the size of each file (default: 100)")
    megabytes = parser.parse_args().megabytes
    print("| file | readings, MB | CPU s | × pandas | peak memory, MB | × pandas |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    # A process a task, so that each peak is that task's own.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "recording"
        for name in CASES:
            pool.submit(_write, name, path, megabytes).result()
            seconds, memory, size, checksum = pool.submit(_measure, name, path, True).result()
            peer_seconds, peer_memory, _, expected = pool.submit(_measure, name, path, False).result()
            np.testing.assert_allclose(
                checksum, expected, rtol=1e-10, err_msg=f"{name}: the readers disagree"
            )
            print(
                f"| {name} | {size / 1e6:.0f} | {seconds:.1f} | {seconds / peer_seconds:.1f} "
                f"| {memory / 1e6:.0f} | {memory / max(peer_memory, 1):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
