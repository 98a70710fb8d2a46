"""Every speed benchmark, each in a process of its own: `make bench`."""

import os
import subprocess
import sys
import time

# The last two are cut down to fit the time. Their own pages give the figures at full size.
COMMANDS = ["fold", "service", "bridge --messages 10000", "reading --megabytes 10"]

environment = os.environ | {"OMP_NUM_THREADS": "1"}
failed = []
for command in COMMANDS:
    print(f"\n## {command}\n", flush=True)
    started = time.monotonic()
    if subprocess.run([sys.executable, "-m", *f"benchmarks.{command}".split()], env=environment).returncode:
        failed.append(command)
    print(f"\nThat took {time.monotonic() - started:.0f} s.", flush=True)
sys.exit(f"These benchmarks failed: {', '.join(failed)}" if failed else 0)
