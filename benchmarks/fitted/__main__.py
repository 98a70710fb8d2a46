"""python -m benchmarks.fitted [PART ...] --data DIR"""

import argparse
import os
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.fitted import accuracy, cost, field
from benchmarks.fitted.loop import Setup

PARTS = {
    "recordings": accuracy.recordings,
    "mnist": accuracy.mnist,
    "hard": accuracy.hard,
    "awkward": accuracy.awkward,
    "field": field.filled_in,
    "faults": field.faults,
    "time": cost.time,
    "memory": cost.memory,
}

parser = argparse.ArgumentParser(description="The fitted estimator beside its peers.")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default, all")
data = os.environ.get("COVNET_DATA")
parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $COVNET_DATA")
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument(
    "--budgets", type=int, nargs="+", default=[25, 10, 50], help="for the errors, in per cent"
)
args = parser.parse_args()
if unknown := set(args.parts) - PARTS.keys():
    parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(PARTS)}")
with threadpool_limits(1):
    for part in args.parts or PARTS:
        print(f"\n### {part}\n")
        rows = PARTS[part](Setup(args.data, range(args.seeds), [budget / 100 for budget in args.budgets]))
        heading = next(rows)
        print(f"| {' | '.join(heading)} |\n{'| --- ' * len(heading)}|")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)
