"""Tables for people and JSON for scripts. Control characters from the service are escaped."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from covnet.cli.terminal import inert

NO_SENSORS = "The network has no sensors yet: each joins with its first reading."
NO_ESTIMATE = (
    "There is no estimate yet: it comes when the first batch of readings closes, or at `covnet flush`."
)
_REMARKS = {
    "stale": "It is stale: the coordinator or the model is behind, so it may miss accepted readings.",
    "lost_entries": "Redis lost {} stream entries before they were folded.",
    "repaired": "It was repaired to be positive semi-definite.",
    "shrinkage": "Before it was inverted, the covariance was shrunk {} of the way to its diagonal.",
    "fallback": "It is not from the fitted model: {}.",
}


def cell(value: object) -> str:
    """Format a value for a table. A missing value is a dash."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
    return inert(str(value))


def percent(share: float) -> str:
    """The share as a percentage with two significant digits, which is as well as an error is known."""
    return f"{float(f'{100 * share:.2g}'):,g}%"


def as_json(document: Any) -> str:
    return json.dumps(document, indent=2) + "\n"


def print_json(document: Any) -> None:
    sys.stdout.write(as_json(document))


def print_facts(facts: Mapping[str, object]) -> None:
    """Names and values in two columns, the names as the API has them."""
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:{width}}  {cell(value)}")


def print_records(columns: Sequence[str], records: Iterable[Mapping[str, object]]) -> None:
    print_table(columns, [[record[column] for column in columns] for record in records])


class Figure(str):
    """A number that is already formatted, which a table still sets to the right."""


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """A table with numbers to the right. Nothing is wrapped or cut short, so `grep` works on it."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for index, title in enumerate(header):
        is_text = any(type(row[index]) is str for row in rows)
        table.add_column(Text(inert(title)), justify="left" if is_text else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    console = Console(width=10**6, height=1)
    with console.capture() as captured:
        console.print(table)
    for line in captured.get().splitlines():
        print(line.rstrip())


def note(text: str) -> None:
    """Print a remark on standard error, so that it does not mix with the result."""
    sys.stdout.flush()
    print(inert(text), file=sys.stderr)


def note_remarks(reply: Mapping[str, Any]) -> None:
    """Print a remark for each of the reply's caveats, such as `stale`."""
    for name, remark in _REMARKS.items():
        if reply.get(name):
            note(remark.format(percent(reply[name]) if name == "shrinkage" else cell(reply[name])))


def note_repair(network: str, sensors: Iterable[Mapping[str, Any]]) -> None:
    """If a sensor is flagged, name the command for the changes that the service describes as a `PATCH`."""
    if any(sensor["flags"] for sensor in sensors):
        note(
            "Where a fix is to reset a sensor or to change a setting, `covnet update` does it, "
            f"as in `covnet update {network} --reset-sensors ID`."
        )
