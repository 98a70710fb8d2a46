"""The `covnet` command."""

from collections.abc import Sequence

from covnet.cli import accuracy, bridge, field, matrices, networks, reports, serve, tokens
from covnet.cli.terminal import run_command

__all__ = ["main"]

_EXAMPLES = """\
  covnet serve
  covnet create lab --sensors a,b,c --budget 1.5
  covnet plan lab
  covnet covariance lab --output lab.csv
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    return run_command(
        argv,
        (serve, networks, reports, field, accuracy, matrices, tokens, bridge),
        prog="covnet",
        description="Learn how sensors vary together from a fraction of their readings.",
        examples=_EXAMPLES,
    )
