"""A gateway that writes a round of many sensors to the Redis stream as one packed entry.

Each file in FOLDER is a sensor: its name is the id, and it holds the present value.

    covnet create house --sensors kitchen,hall --budget 1 --period-seconds 1
    python examples/gateway.py house FOLDER --redis-url redis://127.0.0.1:6379 --spool house.spool

COVNET_URL and COVNET_TOKEN say where the plan is. A gateway that cannot reach Redis, or that has
under a thousand readings a second, is better off with `covnet.client.Node`.
"""

import argparse
import itertools
import json
import os
import sqlite3
import sys
import time
import uuid
from contextlib import ExitStack, closing, suppress
from functools import cache
from pathlib import Path

from redis import RedisError

from covnet.client import Client, CovnetError, Plan, UnavailableError
from covnet.limits import MAX_VALUE
from covnet.stream import connect, pack, stream_key

MOST_UNSENT_ROUNDS = 10_000
TABLES = """
    CREATE TABLE IF NOT EXISTS plans (network TEXT PRIMARY KEY, plan TEXT);
    CREATE TABLE IF NOT EXISTS unsent (network_id TEXT, id TEXT, entry BLOB);
"""


def sample(plan: Plan, round: int, files: dict[str, Path]) -> bytes:
    """One round as a packed entry, in which a sensor is its position in the plan."""
    own = {position: files[id] for position, id in enumerate(plan.sensors) if id in files}
    values = {}
    for position, file in own.items():
        if plan.due(position, round):  # a sensor that is not due is never read
            with suppress(OSError, ValueError):
                value = float(file.read_text())
                if abs(value) <= MAX_VALUE:  # one value out of range, or NaN, would spoil the entry
                    values[position] = value
    p = [plan.p[position] for position in values]
    return pack(list(values), round, list(values.values()), p, progress=dict.fromkeys(own, round))


def latest_plan(client: Client, spool: sqlite3.Connection, network: str) -> Plan:
    """The service's plan or, while the service is away, the last one that the spool has."""
    try:
        plan = client.plan(network)
    except UnavailableError:
        if saved := spool.execute("SELECT plan FROM plans WHERE network = ?", [network]).fetchone():
            return Plan.from_dict(json.loads(saved[0]))
        raise
    spool.execute("REPLACE INTO plans VALUES (?, ?)", [network, json.dumps(plan.to_dict())])
    return plan


def send(redis, spool: sqlite3.Connection, network: str, plan: Plan) -> None:
    """Send the unsent entries, oldest first. Those of a deleted network of the same name stay behind."""
    query = "SELECT rowid, id, entry FROM unsent WHERE network_id = ? ORDER BY rowid LIMIT 1"
    while found := spool.execute(query, [plan.network_id]).fetchone():
        row, id, entry = found
        # The id stays with the entry, so one that is sent twice is counted once.
        redis.xadd(stream_key(network), {"packed": entry, "id": id})
        spool.execute("DELETE FROM unsent WHERE rowid = ?", [row])


def wait_for_round(plan: Plan, last: int) -> int:
    """Sleep until the next round begins, and return it. A clock that is set far back is followed."""
    current = max(plan.round_at(time.time()), -1)
    round = last + 1 if 0 <= last - current <= plan.batch_size else current + 1
    time.sleep(max(plan.time_of(round) - time.time(), 0))
    return round


def serve(client: Client, spool: sqlite3.Connection, args: argparse.Namespace) -> None:
    plan = latest_plan(client, spool, args.network)
    files = {file.name: file for file in args.folder.iterdir()}
    if files.keys().isdisjoint(plan.sensors):
        raise ValueError(f"no file in {args.folder} is named after a sensor of {args.network}")
    round = -1
    with ExitStack() as connections:
        # Connected at the first success, so that the gateway can start while Redis is away.
        redis = cache(lambda: connections.enter_context(connect(args.redis_url)))
        for _ in itertools.islice(itertools.count(), args.rounds):
            last, round = round, wait_for_round(plan, round)
            entry = [plan.network_id, uuid.uuid4().hex, sample(plan, round, files)]
            row = spool.execute("INSERT INTO unsent VALUES (?, ?, ?)", entry).lastrowid
            if spool.execute("DELETE FROM unsent WHERE rowid <= ?", [row - MOST_UNSENT_ROUNDS]).rowcount:
                print("the spool is full: its oldest round was dropped", file=sys.stderr)
            try:
                send(redis(), spool, args.network, plan)
                if round // plan.batch_size != last // plan.batch_size:  # a batch has just closed
                    plan = latest_plan(client, spool, args.network)
            except (RedisError, CovnetError) as error:
                print(f"round {round}: {error}", file=sys.stderr)
    if unsent := spool.execute("SELECT count(*) FROM unsent").fetchone()[0]:
        sys.exit(f"{unsent} rounds are unsent")


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("network")
parser.add_argument("folder", type=Path)
parser.add_argument("--redis-url", required=True)
parser.add_argument("--spool", default=":memory:", help="a file that keeps unsent rounds through a reboot")
parser.add_argument("--rounds", type=int, help="stop after so many")
args = parser.parse_args()

url = os.environ.get("COVNET_URL", "http://127.0.0.1:8000")
try:
    with (
        Client(url, token=os.environ.get("COVNET_TOKEN"), timeout=2) as client,
        closing(sqlite3.connect(args.spool, isolation_level=None)) as spool,  # each statement is committed
        suppress(KeyboardInterrupt),
    ):
        spool.executescript(TABLES)
        serve(client, spool, args)
except (CovnetError, RedisError, OSError, ValueError, sqlite3.Error) as error:
    sys.exit(str(error))
