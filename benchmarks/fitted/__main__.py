"""python -m benchmarks.fitted [PART ...] --data DIR"""

import argparse
import os
from pathlib import Path

import scipy.linalg  # noqa: F401  It must be loaded before its threads can be limited.
from threadpoolctl import threadpool_limits

from benchmarks.fitted import accuracy, cost
from benchmarks.fitted.loop import RECORDINGS, Setup
from covnet.estimation.sampling import SAMPLINGS

PARTS = {
    "recordings": accuracy.recordings,
    "mnist": accuracy.mnist,
    "hard": accuracy.hard,
    "awkward": accuracy.awkward,
    "time": cost.time,
    "release": cost.release,
    "memory": cost.memory,
}

parser = argparse.ArgumentParser(description="The fitted estimator beside its peers.")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default, all")
data = os.environ.get("COVNET_DATA")
parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $COVNET_DATA")
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--budgets", type=int, nargs="+", default=[25], help="for the errors, in per cent")
parser.add_argument("--samplings", nargs="+", choices=SAMPLINGS, default=SAMPLINGS, help="for `recordings`")
parser.add_argument("--recordings", nargs="+", choices=RECORDINGS, default=RECORDINGS, help="default: all")
parser.add_argument("--release", type=Path, help="a checkout of an earlier covnet, for `time` and `release`")
args = parser.parse_args()
if unknown := set(args.parts) - PARTS.keys():
    parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(PARTS)}")
with threadpool_limits(1):
    for part in args.parts or PARTS:
        print(f"\n### {part}\n")
        shares = [budget / 100 for budget in args.budgets]
        setup = Setup(args.data, range(args.seeds), shares, args.samplings, args.recordings, args.release)
        rows = PARTS[part](setup)
        heading = next(rows)
        print(f"| {' | '.join(heading)} |\n{'| --- ' * len(heading)}|")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)
