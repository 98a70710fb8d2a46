"""A gateway that writes a round of many sensors to the Redis stream as one packed entry.

Each file in FOLDER is a sensor: its name is the id, and it holds the present value.

    covnet create house --sensors kitchen,hall --budget 1 --period-seconds 1
    python examples/gateway.py house FOLDER --redis-url redis://127.0.0.1:6379

COVNET_URL and COVNET_TOKEN say where the plan is. A gateway that cannot reach Redis, or that has
under a thousand readings a second, is better off with `covnet.client.Node`.
"""

import argparse
import itertools
import os
import random
import sys
import time
import uuid
from collections import deque
from contextlib import suppress
from pathlib import Path

from redis import RedisError

from covnet.client import Client, CovnetError, Plan
from covnet.limits import MAX_VALUE
from covnet.stream import connect, pack, stream_key


def sample(plan: Plan, round: int, files: dict[int, Path]) -> bytes:
    """One round as a packed entry, in which a sensor is its index in the plan."""
    values = {}
    for index, file in files.items():
        if random.random() < plan.p[index]:  # the coin comes first: a sensor that is not drawn is never read
            with suppress(OSError, ValueError):
                value = float(file.read_text())
                if abs(value) <= MAX_VALUE:  # one value out of range, or NaN, would spoil the entry
                    values[index] = value
    p = [plan.p[index] for index in values]
    progress = dict.fromkeys(files, round)
    return pack(list(values), [round] * len(values), list(values.values()), p, progress=progress)


def serve(client: Client, args: argparse.Namespace) -> None:
    plan = client.plan(args.network)
    present = {file.name: file for file in args.folder.iterdir()}
    files = {index: present[id] for index, id in enumerate(plan.sensors) if id in present}
    if not files:
        raise ValueError(f"no file in {args.folder} is named after a sensor of {args.network}")
    unsent: deque[tuple[str, bytes]] = deque(maxlen=10_000)
    round = -1
    with connect(args.redis_url) as redis:
        redis.ping()
        for _ in itertools.islice(itertools.count(), args.rounds):
            round = max(round, plan.round_at(time.time())) + 1
            time.sleep(max(plan.time_of(round) - time.time(), 0))
            unsent.append((uuid.uuid4().hex, sample(plan, round, files)))
            try:
                while unsent:
                    # The id stays with the entry, so one that is sent twice is counted once.
                    id, entry = unsent[0]
                    redis.xadd(stream_key(args.network), {"packed": entry, "id": id})
                    unsent.popleft()
                if round % plan.batch_size == 0:  # a batch has just closed
                    plan = client.plan(args.network)
            except (RedisError, CovnetError) as error:
                print(f"{len(unsent)} rounds are unsent: {error}", file=sys.stderr)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("network")
parser.add_argument("folder", type=Path)
parser.add_argument("--redis-url", required=True)
parser.add_argument("--rounds", type=int, help="stop after so many")

url = os.environ.get("COVNET_URL", "http://127.0.0.1:8000")
try:
    with Client(url, token=os.environ.get("COVNET_TOKEN"), timeout=2) as client, suppress(KeyboardInterrupt):
        serve(client, parser.parse_args())
except (CovnetError, RedisError, OSError, ValueError) as error:
    sys.exit(str(error))
