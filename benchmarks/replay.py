"""`sensors-sim replay` through a live service, on four public recordings: errors, and what the nodes sent.

python -m benchmarks.replay --data DIR --sampling together
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.sampling import RECORDINGS, print_row
from covnet.estimation.sampling import SAMPLINGS
from covnet.local import LocalService

ERRORS = ("unbiased", "normalized", "fitted", "periodic")


def replay(path: Path, sampling: str, seed: int, service: LocalService) -> dict[str, Any]:
    command = [sys.executable, "-m", "sensors_sim", "replay", str(path), "--json", f"--sampling={sampling}"]
    command += [f"--seed={seed}", f"--url={service.url}", f"--redis-url={service.redis_url}"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    result: dict[str, Any] = json.loads(done.stdout)
    return result


def cells(runs: list[dict[str, Any]]) -> list[str]:
    errors = ([(run["errors"] | run["baselines"])[name] for run in runs] for name in ERRORS)
    sent, messages = (sum(run[key] for run in runs) for key in ("readings_sent", "messages_sent"))
    budgeted = sum(run["rounds"] * run["budget"] for run in runs)
    spreads = (f"{statistics.mean(one):.4f} ± {statistics.stdev(one):.4f}" for one in errors)
    return [*spreads, f"{sent / budgeted:.3f}", f"{messages / sent:.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("COVNET_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $COVNET_DATA")
    parser.add_argument("--sampling", choices=SAMPLINGS, default="independent")
    parser.add_argument("--seeds", type=int, default=5, help="at least 2")
    args = parser.parse_args()
    if args.seeds < 2:
        parser.error("a spread takes at least 2 seeds")
    print(f"Relative error at 25%, {args.sampling}: mean ± standard deviation of {args.seeds} seeds\n")
    print_row(heading := ["recording", *ERRORS, "readings sent ÷ budgeted", "messages ÷ readings"])
    print_row(["---"] * len(heading))
    with LocalService() as service:
        for name in RECORDINGS:
            runs = [
                replay(args.data / f"{name}.csv", args.sampling, seed, service) for seed in range(args.seeds)
            ]
            print_row([name, *cells(runs)])


if __name__ == "__main__":
    main()
