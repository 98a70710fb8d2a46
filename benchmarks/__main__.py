"""Every speed benchmark, each in a process of its own: `make bench`."""

import os
import subprocess
import sys

for name in ("fold", "service", "field", "reading"):
    print(f"\n## {name}\n", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True)
