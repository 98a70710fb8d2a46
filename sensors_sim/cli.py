"""The `sensors-sim` command."""

import io
import signal
import sys
from collections.abc import Sequence

from covnet.cli.terminal import run_command
from sensors_sim import paper
from sensors_sim.commands import demo, mqtt, replay, run, scenarios
from sensors_sim.errors import SimulationError

__all__ = ["main"]

_EXAMPLES = """\
  sensors-sim demo
  sensors-sim replay readings.csv --budget 10%,25%,50%
  sensors-sim run factory --compare --report factory.html
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for file names in an ASCII terminal
    # Treat SIGTERM as Ctrl-C, so that `docker stop` and `kill` also shut a temporary service down.
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return run_command(
            argv,
            (demo, replay, run, mqtt, scenarios, paper),
            prog="sensors-sim",
            description="Play simulated or recorded sensor networks against a covnet service.",
            examples=_EXAMPLES,
        )
    except SimulationError as error:
        print(f"sensors-sim: {error}", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
