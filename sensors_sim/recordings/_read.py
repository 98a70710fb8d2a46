"""From a file to a recording, stage by stage."""

import os
from pathlib import Path

import numpy as np

from covnet.limits import MAX_ID_LENGTH

from ._checks import check_readings
from ._messages import RecordingError, Remarks, counted, duration, listed, quoted
from ._options import ReadOptions, check_options
from ._recording import Recording
from .cells.missing import ReadingFilter
from .cells.table import Floats, Mask
from .cells.units import strip_affixes
from .formats.load import read_table
from .formats.source import DAMAGE
from .layout.long import read_long
from .layout.reshape import refuse_second_header, reshape
from .layout.roles import assign_roles
from .layout.wide import read_wide


def _run_stages(path: Path, options: ReadOptions, remarks: Remarks) -> Recording:
    table = read_table(path, options, remarks)  # formats: bytes become columns of cells
    refuse_second_header(table)
    strip_affixes(table, options, remarks)  # cells: "21.5 °C" becomes a number
    table, options = reshape(table, options, remarks)  # layout: totals go, and a sideways table is turned
    roles = assign_roles(table, options, remarks)  # time and layout: which columns are times, ids or values
    readings = ReadingFilter(table, options.get("missing", ()))
    gather = read_long if roles.ids else read_wide  # time: rows become rounds
    sensors, values, period = gather(table, roles, readings, options, remarks)
    readings.report(remarks)
    return _finish(sensors, values, period, remarks)


def read(path: str | os.PathLike[str], options: ReadOptions) -> Recording:
    """Run the stages, and word every failure as one line that names the file."""
    try:
        check_options(options)
        return _run_stages(Path(path), options, Remarks())
    except RecordingError as error:
        raise RecordingError(f"cannot read {path}: {' '.join(str(error).splitlines())}") from error.__cause__
    except DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error}); copy it again"
        raise RecordingError(f"cannot read {path}: {cause}") from error


def _named(sensors: list[str], which: Mask) -> str:
    return listed(quoted(sensors[j]) for j in np.flatnonzero(which))


def _finish(sensors: list[str], values: Floats, period: float | None, remarks: Remarks) -> Recording:
    """Leave out sensors without a reading, check the values, and sum up what was read."""
    counts = len(values) - np.count_nonzero(np.isnan(values), axis=0)
    if not counts.any():
        raise RecordingError("every reading is missing; check --missing and --value-column")
    if not counts.all():
        remarks.note(f"Left out, having no reading: {_named(sensors, counts == 0)}.")
        sensors, values = [sensors[j] for j in np.flatnonzero(counts)], values[:, counts > 0]
    if any(len(id) > MAX_ID_LENGTH for id in sensors):
        remarks.note(f"Ids longer than {MAX_ID_LENGTH} characters were shortened and numbered.")
        cut = MAX_ID_LENGTH - 8
        sensors = [f"{id[:cut]}... {k}" if id[MAX_ID_LENGTH:] else id for k, id in enumerate(sensors, 1)]
    check_readings(sensors, values, remarks)
    constant = ~(values[:100] > np.fmin.reduce(values[:100])).any(axis=0)  # the first rows clear most sensors
    constant[constant] = np.fmin.reduce(rest := values[:, constant]) == np.fmax.reduce(rest)
    if constant.any() and len(values) > 1:
        remarks.note(f"Constant throughout: {_named(sensors, constant)}.")
    missing = values.size - int(counts.sum())
    share = f"{missing / values.size:.1%}" if missing >= values.size / 1000 else "under 0.1%"
    summary = (
        f"Read {counted(len(values), 'round')} of {counted(len(sensors), 'sensor')} ({listed(sensors, 3)})"
        + (f", a round every {duration(period)}" if period else "")
        + (f"; {counted(missing, 'cell')} missing ({share})." if missing else "; no cell missing.")
    )
    notes = [summary, *remarks.notes]
    return Recording(sensors, np.ascontiguousarray(values), period, notes, list(remarks.warnings))
