"""A column a sensor, and a row a round."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._clocks import Clock
from ._names import means_flag, means_label, means_place, means_sensor
from ._options import Account
from ._phrases import counted, listed, quoted
from ._readings import Readings, holds_readings
from ._recording import RecordingError
from ._rounds import describe, past_midnights, snap, undo_clock_change
from ._series import evenness, steadiness, takes_turns
from ._table import Column, Floats, Integers, Mask, Table

_HAS_A_NUMBER = re.compile(r"(?:^|[:=])[-+<>$€£ ]*\d")


def choose_sensors(free: Sequence[Column], kept: Sequence[Column], account: Account) -> list[Column]:
    """The columns that hold readings, in the file's order."""
    sensors = []
    left: dict[str, list[Column]] = {"text": [], "empty": [], "describing the site": []}
    for column in free:
        if not column.number_count and not column.word_count:
            left["empty"] += [column] if column.name else []
        elif not holds_readings(column):
            left["text"].append(column)
        elif _describes_site(column):
            left["describing the site"].append(column)
        else:
            sensors.append(column)
    for reason, columns in left.items():
        if columns:
            account.note(f"Left out as {reason}: {listed(map(str, columns))}.")
    for column in left["text"]:
        cells = column.spellings[column.wordy][:50].tolist()
        if 2 * sum(_HAS_A_NUMBER.search(cell) is not None for cell in cells) > len(cells):
            cause = f"cells such as {quoted(cells[0])} are not plain numbers"
            if not sensors and not kept:
                raise RecordingError(
                    f"no column holds readings: in {column}, {cause}; "
                    "save the numbers alone, or pass --delimiter"
                )
            account.warn(f"{column} was left out, since {cause}.")
        elif column.number_count > column.word_count / 10:
            account.warn(
                f"{column} was left out as text, but has {counted(column.number_count, 'number')}. "
                f"If it is a sensor, pass --keep {column.flag}."
            )
    if (
        len(sensors) > 1
        and sensors[0].position == 1
        and sensors[0].number_count > 3
        and evenness(sensors[0].numbers) == 1
    ):
        account.warn(
            f"{sensors[0]} was read as a sensor. If it numbers the rows, pass --ignore {sensors[0].flag}."
        )
    for column in sensors[:3] if len(sensors) > 1 else ():
        if column.is_whole and takes_turns(pd.factorize(column.numbers[:5000])[0]):
            account.warn(
                f"{column} was read as a sensor, but its values take turns as ids do. If they are ids, pass "
                f"--sensor-column {column.flag}; --ignore {column.flag} leaves it out."
            )
    if flags := [c for c in sensors if means_flag(c.name) and c.is_whole and len(np.unique(c.numbers)) <= 16]:
        account.warn(
            f"{listed(map(str, flags))} may be flags, but were read as sensors; "
            f"--ignore {','.join(column.flag for column in flags[:6])} leaves them out."
        )
    return sorted({*sensors, *kept}, key=lambda column: column.position)


def _describes_site(column: Column) -> bool:
    named = means_place(column.name) or means_sensor(column.name) or means_label(column.name)
    return named and column.number_count > 1 and np.nanmin(column.numbers) == np.nanmax(column.numbers)


def name_sensors(columns: Sequence[Column], account: Account) -> list[str]:
    ids = [column.name or f"column-{column.position}" for column in columns]
    counts = Counter(ids)
    if repeated := [id for id in counts if counts[id] > 1]:
        account.warn(f"Several columns are named {listed(map(quoted, repeated))}; their numbers were added.")
    return [
        id if counts[id] == 1 else f"{id} (column {column.position})"
        for id, column in zip(ids, columns, strict=True)
    ]


def read_wide(
    table: Table,
    sensors: Sequence[Column],
    clock: Clock | None,
    period: float | None,
    readings: Readings,
    account: Account,
) -> tuple[Floats, float | None]:
    """The readings in time order, and the period."""
    values = np.empty((len(table), len(sensors)))
    for start in range(0, len(sensors), 8):  # eight at a time fill whole cache lines
        values[:, start : start + 8] = np.array([readings.of(c) for c in sensors[start : start + 8]]).T
    if clock is None or clock.kind == "row":
        return values, period

    rows, ticks = _timed_rows(table, clock, values, account)
    if steadiness(ticks) >= 0.9 and 2 * np.count_nonzero(np.diff(ticks) < 0) > np.count_nonzero(
        np.diff(ticks)
    ):
        rows, ticks = rows[::-1], ticks[::-1]
        account.note("The newest row comes first; the order was reversed.")
    nobody = np.zeros(len(rows), np.int32)
    if clock.kind == "daily":
        ticks = past_midnights(ticks, nobody)
    exact = ticks
    if period:
        ticks = snap(ticks, period, clock, account)
    if clock.kind == "local" and (np.diff(ticks) <= 0).any():
        sums = np.nansum(values[:, :50], axis=1)[rows]
        ticks = undo_clock_change(ticks, nobody, sums, Table([], table.lines[rows], table.unit), account)
    if (back := np.diff(ticks, prepend=ticks[0]) < 0).any():
        place = table.place(int(rows[back.argmax()]))
        if not period and not clock.has_dates and steadiness(ticks) >= 0.9 and _restarts(ticks, back):
            account.note(f"{clock} starts again at {place}; the rows were kept in the file's order.")
            return _rows_of(values, rows), None
        account.note(f"The rows are out of order, first at {place}; they were sorted by {clock}.")
    order = np.lexsort((exact, ticks)) if period else np.argsort(ticks, kind="stable")
    rows, ticks = rows[order], ticks[order]
    values, lines = _rows_of(values, rows), table.lines[rows]

    first = np.diff(ticks, prepend=-np.inf) > 0
    if not first.all():
        if period:
            values = pd.DataFrame(values, copy=False).groupby(np.cumsum(first)).first().to_numpy(copy=True)
            account.warn(
                f"Merged {counted((~first).sum(), table.unit)} into earlier ones of the same --period, from "
                f"{table.unit} {lines[first.argmin()]} on; each sensor's first reading in a round counts."
            )
        else:
            first = _merge_repeats(values, first, Table([], lines, table.unit), account)
            values = values if first.all() else values[first]
        ticks, lines = ticks[first], lines[first]
    found = describe(ticks, clock, period, lines, table.unit, account)
    return values, found if np.count_nonzero(np.diff(ticks)) > 0.8 * (len(ticks) - 1) else None


def _restarts(ticks: Floats, back: Mask) -> bool:
    """Whether a counter goes back over values that it has had, as after a logger's restart."""
    return bool(
        ticks[back.argmax()] >= ticks[0] or np.isin(ticks[back.argmax() :], ticks[: back.argmax()]).any()
    )


def _rows_of(values: Floats, rows: Integers) -> Floats:
    return values if np.array_equal(rows, np.arange(len(values))) else values[rows]


def _timed_rows(table: Table, clock: Clock, values: Floats, account: Account) -> tuple[Integers, Floats]:
    """The rows that are rounds, and their ticks. A row without a time stays after the row before it."""
    untimed = np.isnan(clock.ticks)
    if not untimed.any():
        return np.arange(len(table)), clock.ticks
    if untimed.all():
        raise RecordingError(f"{clock} holds no time; pass another --time-column")
    stray = untimed.copy()
    for row in np.flatnonzero(untimed).tolist():
        text = clock.columns[0].cell(row)
        # "Total" is not a time at all, whereas "31/02/2024" is a faulty one.
        stray[row] = np.isnan(values[row]).all() or text[:1].isalpha()
    rows, kept = np.flatnonzero(~stray), untimed & ~stray
    for mask, outcome in ((stray, "Left out"), (kept, "Kept in place")):
        if mask.any():
            account.warn(
                f"{outcome} {counted(mask.sum(), table.unit)} without a readable time in {clock}; the first "
                f"is {table.place(mask)}, with {quoted(clock.columns[0].cell(int(mask.argmax())))}."
            )
    return rows, np.interp(rows, np.flatnonzero(~untimed), clock.ticks[~untimed])


def _merge_repeats(values: Floats, first: Mask, table: Table, account: Account) -> Mask:
    """Fold rows of one time into the first of them, in place, where they agree. Returns the rows to keep."""
    starts = np.flatnonzero(first)
    group = np.cumsum(first) - 1
    clash = np.zeros(len(starts), bool)
    for column in values.T:
        clash |= np.fmax.reduceat(column, starts) > np.fmin.reduceat(column, starts)
    # Where many times clash, the clock is coarser than the rounds, and equal rows are no copies.
    coarse = clash.sum() > max(1, 0.2 * len(starts))
    copies: Mask = ~first & ~clash[group] & ~coarse
    if copies.any():
        merged = np.unique(group[copies])
        for column in values.T:
            column[starts[merged]] = np.fmax.reduceat(column, starts)[merged]
        account.note(
            f"Merged {counted(copies.sum(), table.unit)} into earlier ones of the same time, with which "
            f"they agree; the first is {table.place(copies)}."
        )
    if (again := ~first & ~copies).any():
        account.warn(
            f"Kept as rounds of their own {counted(again.sum(), table.unit)} with a repeated time but other "
            f"readings; the first is {table.place(again)}. --period keeps one reading a round; if a row is "
            "one sensor's, pass --sensor-column."
        )
    return ~copies
