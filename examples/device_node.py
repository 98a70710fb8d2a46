"""A node on a real device: a Linux thermometer, which is a file that holds thousandths of a degree.

    covnet create house --sensors kitchen,hall --budget 1 --period-seconds 1
    python examples/device_node.py house kitchen /sys/class/thermal/thermal_zone0/temp

COVNET_URL and COVNET_TOKEN say where the service is.
"""

import argparse
import logging
import os
import signal
import sys
from pathlib import Path

from covnet.client import CovnetError, Node

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("network")
parser.add_argument("sensor")
parser.add_argument("thermometer", type=Path)
parser.add_argument("--spool", type=Path, help="a file that keeps unsent readings through a reboot")
parser.add_argument("--rounds", type=int, help="stop after so many")
args = parser.parse_args()

logging.basicConfig(format="%(asctime)s %(message)s")
logging.getLogger("covnet.client").setLevel(logging.INFO)
# Leave the `with` block when the system stops us, so that the last readings are sent.
signal.signal(signal.SIGTERM, signal.default_int_handler)

url = os.environ.get("COVNET_URL", "http://127.0.0.1:8000")
token = os.environ.get("COVNET_TOKEN")
try:
    with Node(args.network, args.sensor, url=url, token=token, spool=args.spool) as node:
        node.run(lambda sensor: int(args.thermometer.read_text()) / 1000, rounds=args.rounds)
except CovnetError as error:
    sys.exit(str(error))
except KeyboardInterrupt:
    pass
print(f"{node.stats.rounds} rounds, {node.stats.sent} readings, {node.stats.messages} messages")
