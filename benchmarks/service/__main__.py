"""python -m benchmarks.service [NAME ...]"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

from benchmarks.service import heavy, ingest, latency, scaling
from benchmarks.service.workload import Row

ROWS: dict[str, Callable[[], Iterator[Row]]] = {
    "bulk": partial(ingest.bulk, 200),
    "bulk-50": partial(ingest.bulk, 50),
    "bulk-784": partial(ingest.bulk, 784),
    "lines": ingest.line_protocol,
    "posts": ingest.single_posts,
    "entries": ingest.single_entries,
    "plan": latency.new_plan,
    "covariance": latency.covariance,
    "abandoned": heavy.abandoned,
    "limit": heavy.at_the_limit,
    "rounds": scaling.rounds,
    "networks": scaling.networks,
    "costs": scaling.costs,
}

parser = argparse.ArgumentParser(description="The running service beside its peers.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(ROWS)}; by default, all")
names = parser.parse_args().names or list(ROWS)
if unknown := set(names) - ROWS.keys():
    parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(ROWS)}")
print("| work | covnet | peer | ratio | target |\n| --- | --- | --- | --- | --- |")
for name in names:
    for row in ROWS[name]():
        print(f"| {' | '.join(row)} |", flush=True)
