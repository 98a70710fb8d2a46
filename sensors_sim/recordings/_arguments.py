"""The public ways to call the reader: with keywords, or with command-line flags."""

import argparse
import os
from typing import Unpack

from ._options import DATE_ORDERS, DECIMALS, LAYOUTS, ReadOptions
from ._recording import Recording


def read_recording(path: str | os.PathLike[str], **options: Unpack[ReadOptions]) -> Recording:
    """Read a file of readings, wide or long, in any of the formats in docs/recordings.md.

    Each keyword is the command-line flag of the same name; `missing`, `ignore` and `keep` take lists::

        read_recording("log.csv", missing=[-9999], sensor_column="node", time_column=1, period=60)

    Raises:
        RecordingError: The file is unreadable, past a limit, or ambiguous without a keyword.
    """
    from ._read import read  # pandas is slow to load, and `--help` does without it

    return read(path, options)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_from_arguments` reads."""
    about = "Needed only where a file cannot explain itself. A column is a name, or a number from 1."
    add = parser.add_argument_group("reading the file", about).add_argument
    add("--missing", action="append", default=[], metavar="VALUE", help="stands for no reading; repeatable")
    add("--ignore", action="append", default=[], metavar="A,B", help="columns to leave out")
    add("--keep", action="append", default=[], metavar="A,B", help="sensors that look like times or flags")
    add("--sensor-column", metavar="COLUMN", help="the ids, in a file with a row a reading; A,B joins two")
    add("--value-column", metavar="COLUMN", help="the values, in a file with a row a reading")
    add("--round-column", metavar="COLUMN", help="the round of each row")
    add("--time-column", metavar="COLUMN", help="the time of each row; A,B for a date and a time")
    add("--period", type=float, metavar="SECONDS", help="gather the times into rounds of this length")
    add("--hold", type=float, metavar="SECONDS", help="how long a value stands, in a log of changes; or inf")
    add("--layout", choices=LAYOUTS, help="a column a sensor, a row a reading, or a row a sensor")
    add("--header", type=int, metavar="LINE", help="the line that names the columns; 0 for none")
    add("--delimiter", metavar="CHARACTER", help="between cells: one character, tab or space")
    add("--decimal", choices=list(DECIMALS), help="the decimal mark")
    add("--encoding", metavar="NAME", help="of the text, such as cp1250")
    add("--date-order", choices=DATE_ORDERS, help="of dates such as 01/02/03")
    add("--table", metavar="NAME", help="the sheet, array or packed file, by name or number")


def read_from_arguments(path: str | os.PathLike[str], args: argparse.Namespace) -> Recording:
    """Read a recording as the flags of `add_arguments` direct."""
    return read_recording(path, **{k: v for k, v in vars(args).items() if k in ReadOptions.__annotations__})
