"""Which columns hold times, which hold sensor ids, and which may hold readings."""

from dataclasses import dataclass

from .._messages import RecordingError, Remarks, listed
from .._options import ReadOptions
from ..cells.missing import holds_readings
from ..cells.names import means_sensor
from ..cells.table import CellTable, Column
from ..cells.units import read_switch
from ..time.axes import TimeAxis, find_axes, unused
from .ids import complete_ids, find_sensor_column, name_series


@dataclass
class ColumnRoles:
    """A table's columns, sorted by what they hold.

    Attributes:
        axes: The candidates for the time axis, the likeliest first.
        ids: The columns of sensor ids. A table that has any is long; any other is wide.
        value: The columns that `--value-column` names.
        kept: The columns that `--keep` names.
        free: The other columns, apart from those that `--ignore` names.
    """

    axes: list[TimeAxis]
    ids: list[Column]
    value: list[Column]
    kept: list[Column]
    free: list[Column]


def assign_roles(table: CellTable, options: ReadOptions, remarks: Remarks) -> ColumnRoles:
    """Follow the flags, and infer from names and values the roles that they leave open."""
    ignored = table.find(options.get("ignore"), "--ignore")
    kept = table.find(options.get("keep"), "--keep")
    ids = table.find(options.get("sensor_column"), "--sensor-column")
    value = table.find(options.get("value_column"), "--value-column")
    if ignored:
        remarks.note(f"Left out by --ignore: {listed(map(str, ignored))}.")
    named = {*ignored, *kept, *ids, *value}
    free = [column for column in table.columns if column not in named]
    axes = find_axes(table, free, options)
    # In a file that also has numbers, True and False are status flags, unless the user asks for them.
    kept, value = [read_switch(c, remarks) for c in kept], [read_switch(c, remarks) for c in value]
    if not value and not any(holds_readings(c) and not means_sensor(c.name) for c in unused(free, axes)):
        free = [read_switch(column, remarks) for column in free]
    if not ids and (layout := options.get("layout")) != "wide":
        found = find_sensor_column(table, free + value, axes, surely=layout == "long" or bool(value))
        ids = name_series(found, unused(free, axes)) if found else []
        free = [column for column in free if column is not found]
    axes = [axis for axis in axes if not set(axis.columns) & set(ids)]
    free = unused(free, axes)
    if ids and (complete := complete_ids(ids, free, axes)) != ids:
        if options.get("sensor_column") is not None:
            raise RecordingError(
                f"rows repeat a time and {ids[0]}, but with another {complete[-1]}; pass --sensor-column "
                f"{','.join(column.flag for column in complete)} to make a sensor of each combination"
            )
        ids = complete
    return ColumnRoles(axes, ids, value, kept, [column for column in free if column not in ids])
