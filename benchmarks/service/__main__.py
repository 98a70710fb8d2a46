"""python -m benchmarks.service [NAME ...]"""

import argparse

from benchmarks.service import heavy, ingest, latency, scaling

ROWS = {
    "bulk": ingest.bulk,
    "lines": ingest.line_protocol,
    "posts": ingest.single_posts,
    "entries": ingest.single_entries,
    "plan": latency.new_plan,
    "covariance": latency.covariance,
    "abandoned": heavy.abandoned,
    "limit": heavy.at_the_limit,
    "rounds": scaling.rounds,
    "networks": scaling.networks,
    "idle": scaling.idle,
    "costs": scaling.costs,
}

parser = argparse.ArgumentParser(description="The running service beside its peers.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(ROWS)}; by default, all")
names = parser.parse_args().names or ROWS
print("| work | covnet | peer | ratio | target |\n| --- | --- | --- | --- | --- |")
for name in names:
    for row in ROWS[name]():
        print(f"| {' | '.join(row)} |", flush=True)
