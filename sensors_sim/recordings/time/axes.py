"""Time axes: the columns of times, rounds or row numbers, which say when a row was taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._messages import RecordingError, quoted
from .._options import ReadOptions
from ..cells import names
from ..cells.dates import DAY, AxisKind, read_months, read_stamps
from ..cells.steps import evenness, is_staircase, monotonicity, present, regularity, repeats, typical_step
from ..cells.table import CellTable, Column, Floats
from .calendar import find_date, find_time_of_day, read_number_as_time

_PREFERENCE: tuple[AxisKind, ...] = ("steady", "local", "daily", "elapsed", "round", "row")

# With fewer rows than this, a named column that moves like a counter may do so by chance.
CONVINCING_ROWS = 12


@dataclass(eq=False)
class TimeAxis:
    """One or more columns that together say when each row was taken.

    Attributes:
        ticks: Each row's place on the axis, or NaN if it is unreadable. `kind` gives the unit.
        doubt: A warning to give if this axis is used.
        guessed: Whether the axis was recognised by its values alone, with no help from a name or a flag.
    """

    columns: list[Column]
    ticks: Floats
    kind: AxisKind
    doubt: str | None = None
    guessed: bool = False

    def __str__(self) -> str:
        return " + ".join(map(str, self.columns))

    @property
    def in_seconds(self) -> bool:
        return self.kind in ("local", "steady", "daily")

    @property
    def has_dates(self) -> bool:
        return self.kind == "local" or (self.kind == "steady" and bool(np.nanmax(self.ticks) >= 3e8))


def find_axes(table: CellTable, free: Sequence[Column], options: ReadOptions) -> list[TimeAxis]:
    """The axis that a flag names, followed by those among the `free` columns, the likeliest first."""
    order = options.get("date_order")
    times = table.find(options.get("time_column"), "--time-column")
    rounds = table.find(options.get("round_column"), "--round-column")
    if len(rounds) > 1:
        raise RecordingError("--round-column takes one column; --time-column takes several")
    named = [_as_rounds(column, order) for column in rounds]
    axes = _search([column for column in free if column not in rounds], order)
    # A flag that names only the date, or only the time of day, means the two together.
    if times and (whole := next((c for c in axes if c.has_dates and set(times) <= set(c.columns)), None)):
        axes.remove(whole)
        named, whole.guessed = [whole], False
    elif times:
        axes = _search([column for column in free if column not in times], order)
        if not (named := _search(times, order, hinted=True)):
            row = int(times[0].is_word.argmax())
            raise RecordingError(
                f"--time-column {times[0].flag}: {quoted(times[0].cell(row))} on {table.place(row)} is not "
                "a time; write times as 2024-01-31 12:00:00 or as Unix time, or pass --round-column instead"
            )
    axes.sort(key=lambda c: (typical_step(c.ticks[::7]) is None, _PREFERENCE.index(c.kind) // 2, c.guessed))
    return named + axes


def find_subcounter(axis: TimeAxis, free: Sequence[Column]) -> TimeAxis | None:
    """The column after `axis` that counts up within each tick, such as nanoseconds after seconds."""
    column = next((c for c in free if c.position == axis.columns[-1].position + 1), None)
    if column is None or len(free) < 2 or not column.is_whole:
        return None
    within, steps = np.diff(axis.ticks) == 0, np.diff(column.numbers)
    if within.sum() < max(CONVINCING_ROWS, 0.4 * len(steps)) or within.all():
        return None
    counts = np.mean(steps[within] > 0) >= 0.98 and np.mean(steps[~within] < 0) >= 0.9
    return TimeAxis([column], column.numbers, "row", guessed=True) if counts else None


def _as_rounds(column: Column, order: str | None) -> TimeAxis:
    if column.is_numeric:
        return TimeAxis([column], column.numbers, "round")
    if stamps := read_stamps(column, order):
        return TimeAxis([column], *stamps)
    codes, _ = column.labels
    return TimeAxis([column], np.where(codes >= 0, codes, np.nan), "round")


def _search(columns: Sequence[Column], order: str | None, *, hinted: bool = False) -> list[TimeAxis]:
    axes = [TimeAxis([column], *stamps) for column in columns if (stamps := read_stamps(column, order))]
    numeric = [column for column in columns if column.is_numeric]
    by_position = {column.position: column for column in columns}
    for axis in axes:
        _add_half_of_day(axis, by_position.get(axis.columns[0].position + 1))
    months = list(filter(None, map(read_months, columns)))
    if date := find_date(sorted(numeric + months, key=lambda column: column.position)):
        axes.append(TimeAxis([by_position[part.position] for part in date[1]], date[0], "local"))
    elif months and (day := by_position.get(months[0].position + 1)):
        month = months[0]
        if day.is_whole and np.nanmax(day.numbers) <= 31:
            axes.append(TimeAxis([by_position[month.position], day], 31 * month.numbers + day.numbers, "row"))
    axes += filter(None, [_number_as_axis(column, hinted=hinted) for column in unused(numeric, axes)])

    for axis in [axis for axis in axes if axis.kind == "local" and not (present(axis.ticks) % DAY).any()]:
        if daily := next((other for other in axes if other.kind == "daily"), None):
            axes.remove(daily)
            seconds, columns_used = daily.ticks, daily.columns
        else:
            last = max(column.position for column in axis.columns)
            seconds, columns_used = find_time_of_day(unused(numeric, axes), last, axis.ticks)
        axis.ticks, axis.columns = axis.ticks + seconds, axis.columns + columns_used
    if numeric and not axes:
        seconds, used = find_time_of_day(numeric, numeric[0].position - 1, np.zeros_like(numeric[0].numbers))
        if len(used) > 1 and typical_step(seconds):
            axes.append(TimeAxis(used, seconds, "daily"))
        elif numeric[0].is_whole and np.isin(np.diff(days := numeric[0].numbers * DAY), (0, DAY)).all():
            seconds, used = find_time_of_day(numeric[1:], numeric[0].position, days)
            if used and np.nanmax(used[0].numbers) > 59:  # a count of days, and then a time such as 2330
                axes.append(TimeAxis([numeric[0], *used], days + seconds, "steady"))

    if parts := [c for c in unused(numeric, axes) if c.is_whole and names.means_date_part(c.name)]:
        _, ranks = np.unique(np.column_stack([c.numbers for c in parts[:6]]), axis=0, return_inverse=True)
        axes.append(TimeAxis(parts, ranks.ravel().astype(np.float64), "row"))
    axes += filter(None, [_by_name(column, hinted=hinted) for column in unused(numeric, axes)])
    rest = unused(numeric, axes)
    clock = next((axis.ticks for axis in axes if axis.in_seconds and typical_step(axis.ticks[:5000])), None)
    found = (_by_values(column, rest, alone=not axes) or _as_copy(column, clock) for column in rest)
    guesses = list(filter(None, found))
    if len(guesses) == len(rest):
        # If every column counts evenly, they are test data. Only an unnamed first one is a row number.
        rightmost = unused(columns, axes)[-1:]
        guesses = [g for g in guesses if not g.columns[0].name and g.columns != rightmost][:1]
    axes += guesses
    labels = [c for c in unused(columns, axes) if c.word_count and names.heads_an_axis(c.name) and not hinted]
    return axes + [TimeAxis([column], _as_rounds(column, order).ticks, "row") for column in labels]


def _as_copy(column: Column, seconds: Floats | None) -> TimeAxis | None:
    """The column, if it is the time in another unit, such as decimal hours. It may be rounded, or wrap."""
    if seconds is None:
        return None
    steps, moves = np.diff(seconds[:500]), np.diff(column.numbers[:500])
    rates = moves[steps != 0] / steps[steps != 0]
    if len(rates) < (CONVINCING_ROWS if column.name else 6) or np.mean(rates > 0) < 0.9:
        return None
    ratios = np.outer((1e-3, 1, 60, 3600, DAY, 365.25 * DAY), rates)
    near = np.abs(ratios - 1) < 0.25
    same = any(n.mean() >= 0.9 and abs(r[n].mean() - 1) < 0.01 for r, n in zip(ratios, near, strict=True))
    return TimeAxis([column], column.numbers, "row", guessed=True) if same else None


def unused(columns: Sequence[Column], axes: Sequence[TimeAxis]) -> list[Column]:
    used = {column for axis in axes for column in axis.columns}
    return [column for column in columns if column not in used]


def _add_half_of_day(axis: TimeAxis, after: Column | None) -> None:
    """Where spaces divide the cells, AM and PM stand in a column of their own."""
    if after is not None and after.cell(0).upper() in ("AM", "PM"):
        codes, halves = after.labels
        afternoon = np.array([half.upper() == "PM" for half in halves])[codes]
        axis.ticks = axis.ticks + DAY / 2 * (afternoon - (axis.ticks % DAY >= DAY / 2).astype(int))
        axis.columns.append(after)


def _number_as_axis(column: Column, *, hinted: bool) -> TimeAxis | None:
    sure = hinted or names.means_time(column.name)
    if not (np.abs(column.numbers[:64]) >= 20_000).any():
        return None
    named = sure or names.suggests_time(column.name)
    if (found := read_number_as_time(column, hinted=named)) is None:
        return None
    seconds, local = found
    step = typical_step(seconds)
    if not sure and (step or not local or not column.is_whole):  # a file of one day has a constant date
        # A pressure or a meter can lie in the range of dates, so the values must also advance as times do.
        enough = len(seconds) >= (5 if column.name and not named else 3)
        regular = regularity(seconds, 0.12) >= 0.8 and ((step or 0) >= 5 or not repeats(seconds))
        rising = max(monotonicity(seconds), monotonicity(seconds[:: 1 + len(seconds) // 16])) >= 0.9
        spread = not (local or column.name) and np.nanmin(seconds) > 1.1e9 and np.ptp(present(seconds)) > 600
        if not enough or not (regular or ((rising or spread) and (named or column.position <= 2))):
            return None
    return TimeAxis([column], seconds, "local" if local else "steady", guessed=not named)


def _by_name(column: Column, *, hinted: bool) -> TimeAxis | None:
    name, numbers = column.name, column.numbers
    numbered = names.suggests_row(name) and column.is_whole and _numbers_rows(numbers)
    if numbered or (names.means_row(name) and (column.is_whole or column.position == 1)):
        return TimeAxis([column], numbers, "row")
    if names.means_round(name) and (column.is_whole or monotonicity(numbers) >= 0.9):
        return TimeAxis([column], numbers, "round")
    if hinted or names.means_time(name) or (names.suggests_time(name) and _moves_like_time(column)):
        unit = names.seconds_in_unit(name)
        return TimeAxis([column], numbers * (unit or 1), "steady" if unit else "elapsed")
    return None


def _numbers_rows(numbers: Floats) -> bool:
    """Whether integers number the rows, perhaps with some rows filtered out or in another order."""
    rising = len(numbers) > 2 and bool((np.diff(present(numbers)) > 0).all())
    return rising or evenness(numbers) >= 0.9 or (not repeats(numbers) and regularity(numbers) >= 0.9)


def _moves_like_time(column: Column) -> bool:
    """Whether a column that may be a time by its name, or a temperature, moves as a time does."""
    numbers = column.numbers
    even = max(evenness(numbers, 0.1), regularity(numbers) * (not repeats(numbers))) >= 0.8
    rising = bool((np.diff(present(numbers)) >= 0).all()) and typical_step(numbers) is not None
    first = column.position == 1 and column.name != "T"
    fits = even or (first and rising) or is_staircase(numbers) or _runs_through_again(numbers)
    return fits and (first or len(numbers) >= CONVINCING_ROWS)


def _runs_through_again(numbers: Floats) -> bool:
    """Whether all values come round equally often, as the times of a long file do in any order."""
    counts = np.unique(present(numbers), return_counts=True)[1]
    return len(counts) >= 8 and regularity(numbers) >= 0.95 and bool(np.mean(counts == counts.max()) >= 0.9)


def _by_values(column: Column, numeric: Sequence[Column], *, alone: bool) -> TimeAxis | None:
    numbers = column.numbers
    leading = column is numeric[0] and column.position <= 2
    # pandas and R leave the name of the index column blank, and its values may be in any order.
    corner = not column.name and column.position == 1 and any(other.name for other in numeric)
    if corner and (column.is_whole or monotonicity(numbers) == 1):
        return TimeAxis([column], numbers, "row")
    if len(numbers) < (3 if leading and not column.name and column.is_whole else CONVINCING_ROWS):
        return None
    if not leading and evenness(numbers[:200], 1e-6) < 0.8:
        return None
    counts = evenness(numbers, 1e-6) >= 0.9 and (monotonicity(numbers) == 1 or not column.name)
    if not counts and leading and column.is_whole and len(numbers) >= CONVINCING_ROWS:
        again = evenness(numbers) >= 0.8 and _runs_through_again(numbers)
        shuffled = not repeats(numbers) and regularity(numbers) >= 0.9
        counts = again or shuffled or (alone and is_staircase(numbers))
    if counts:
        return TimeAxis([column], numbers, "row", guessed=True)
    rises = (np.diff(present(numbers)) > 0).all() or evenness(numbers) >= 0.9  # a logger may restart
    if leading and alone and len(numbers) >= CONVINCING_ROWS and rises:
        # Among meters that all rise, one more rising column is a meter too.
        others_rise = any(monotonicity(other.numbers) == 1 for other in numeric[1:4])
        if not others_rise and (not column.name or evenness(numbers, 0.1) >= 0.8):
            return TimeAxis([column], numbers, "elapsed", guessed=True)
    return None
