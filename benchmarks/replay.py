"""`sensors-sim replay` on four public recordings: errors, and readings sent against the budget.

python -m benchmarks.replay --data DIR
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from covnet.local import LocalService

# The errors of independent NumPy prototypes at a budget of 25%, each a mean of 3 to 5 seeds.
REFERENCE = {
    "intel_lab": {"unbiased": 0.062, "normalized": 0.043, "fitted": 0.0026, "periodic": 0.001},
    "los_loop": {"unbiased": 0.292, "normalized": 0.282, "fitted": 0.084, "periodic": 0.039},
    "irish_wind": {"unbiased": 0.097, "normalized": 0.081, "fitted": 0.038, "periodic": 0.029},
    "molene": {"unbiased": 0.233, "normalized": 0.187, "fitted": 0.026, "periodic": 0.018},
}
SHARE = 0.25


def replay(path: Path, seed: int, service: LocalService) -> dict[str, Any]:
    command = [sys.executable, "-m", "sensors_sim", "replay", str(path), "--json", f"--budget={SHARE:.0%}"]
    command += [f"--seed={seed}", f"--url={service.url}", f"--redis-url={service.redis_url}"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    result: dict[str, Any] = json.loads(done.stdout)
    return result


def error_row(name: str, runs: list[dict[str, Any]]) -> str:
    cells = []
    for way, reference in REFERENCE[name].items():
        errors = [(run["errors"] | run["baselines"])[way] for run in runs]
        cells.append(f"{statistics.mean(errors):.4f} ± {statistics.stdev(errors):.4f} ({reference:g})")
    return f"| {name} | {' | '.join(cells)} |"


def spending_row(name: str, runs: list[dict[str, Any]]) -> str:
    sent, messages = ([run[key] for run in runs] for key in ("readings_sent", "messages_sent"))
    n, budgeted = len(runs[0]["sensors"]), runs[0]["rounds"] * runs[0]["budget"]
    # The last plan stands for all of them; an uneven plan has less variance than a uniform one.
    variance = sum(run["rounds"] * p * (1 - p) for run in runs for p in run["p"])
    miss = (sum(sent) - len(runs) * budgeted) / math.sqrt(variance)
    return (
        f"| {name} | {budgeted:,.0f} | {statistics.mean(sent):,.0f} | {miss:+.1f} "
        f"| {statistics.mean(sent) / n:,.0f} | {statistics.mean(messages) / n:,.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("COVNET_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $COVNET_DATA")
    parser.add_argument("--seeds", type=int, default=5, help="at least 2")
    args = parser.parse_args()
    if args.seeds < 2:
        parser.error("a spread takes at least 2 seeds")
    with LocalService() as service:
        results = {
            name: [replay(args.data / f"{name}.csv", seed, service) for seed in range(args.seeds)]
            for name in REFERENCE
        }
    print(f"Relative error at {SHARE:.0%}: mean ± standard deviation of {args.seeds} seeds (reference)\n")
    print("| recording | `unbiased` | `normalized` | `fitted` | all sensors, 1 round in 4 |")
    print("| --- " * 5 + "|")
    print(*(error_row(name, runs) for name, runs in results.items()), sep="\n")
    print("\n| recording | budgeted | sent | standard errors off | readings a node | messages a node |")
    print("| --- " * 6 + "|")
    print(*(spending_row(name, runs) for name, runs in results.items()), sep="\n")


if __name__ == "__main__":
    main()
