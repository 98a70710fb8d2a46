"""The columns that say when a row was taken: times, rounds and row numbers. None of them is a sensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from . import _names as names
from ._calendar import find_date, find_time_of_day, read_number_as_time
from ._dates import DAY, Stamps, read_months, read_stamps
from ._options import Options
from ._phrases import quoted
from ._recording import RecordingError
from ._series import evenness, is_staircase, present, regularity, repeats, steadiness, typical_step
from ._table import Column, Floats, Table

# The first three count seconds: on a wall clock that may change, on a steady one, and since midnight.
Kind = Literal["local", "steady", "daily", "elapsed", "round", "row"]
_PREFERENCE: tuple[Kind, ...] = ("steady", "local", "daily", "elapsed", "round", "row")

# Fewer rows than this are too little evidence against a column that has a name of its own.
_CONVINCING_ROWS = 12


@dataclass(eq=False)
class Clock:
    """Each row's tick, NaN if unknown. `guessed` means that only the values gave the columns away."""

    columns: list[Column]
    ticks: Floats
    kind: Kind
    guessed: bool = False
    doubt: str | None = None

    def __str__(self) -> str:
        return " + ".join(map(str, self.columns))

    @property
    def in_seconds(self) -> bool:
        return self.kind in ("local", "steady", "daily")

    @property
    def is_doubtful(self) -> bool:
        """Whether it may well be a sensor."""
        weak = self.kind == "elapsed" or (self.kind == "row" and len(self.ticks) < _CONVINCING_ROWS)
        return self.guessed and (weak or bool(self.columns[0].name))

    @property
    def has_dates(self) -> bool:
        return self.kind == "local" or (self.kind == "steady" and bool(np.nanmax(self.ticks) >= 3e8))


def find_clocks(table: Table, free: Sequence[Column], options: Options) -> list[Clock]:
    """Every clock that the flags name or that is among the `free` columns, the best first."""
    order = options.get("date_order")
    times = table.find(options.get("time_column"), "--time-column")
    rounds = table.find(options.get("round_column"), "--round-column")
    if len(rounds) > 1:
        raise RecordingError("--round-column takes one column; --time-column takes several")
    named = [_as_rounds(column, order) for column in rounds]
    clocks = _search([column for column in free if column not in rounds], order)
    # A flag that names only the date, or only the time of day, means the two together.
    if times and (whole := next((c for c in clocks if c.has_dates and set(times) <= set(c.columns)), None)):
        clocks.remove(whole)
        named, whole.guessed = [whole], False
    elif times:
        clocks = _search([column for column in free if column not in times], order)
        if not (named := _search(times, order, hinted=True)):
            row = int(times[0].is_word.argmax())
            raise RecordingError(
                f"--time-column {times[0].flag}: {quoted(times[0].cell(row))} on {table.place(row)} is not "
                "a time; write times as 2024-01-31 12:00:00 or as Unix time, or pass --round-column instead"
            )
    clocks.sort(key=lambda c: (typical_step(c.ticks[::7]) is None, _PREFERENCE.index(c.kind) // 2, c.guessed))
    return named + clocks


def find_finer_hand(clock: Clock, free: Sequence[Column]) -> Clock | None:
    """The column after a coarse clock that counts within each tick: nanoseconds, or a day's half-hours."""
    column = next((c for c in free if c.position == clock.columns[-1].position + 1), None)
    if column is None or len(free) < 2 or not column.is_whole:
        return None
    within, steps = np.diff(clock.ticks) == 0, np.diff(column.numbers)
    if within.sum() < max(_CONVINCING_ROWS, 0.4 * len(steps)) or within.all():
        return None
    counts = np.mean(steps[within] > 0) >= 0.98 and np.mean(steps[~within] < 0) >= 0.9
    return Clock([column], column.numbers, "row", guessed=True) if counts else None


def _as_rounds(column: Column, order: str | None) -> Clock:
    if column.number_count > column.word_count:
        return Clock([column], column.numbers, "round")
    if stamps := read_stamps(column, order):
        return _from_stamps(column, stamps)
    codes, _ = column.labels()
    return Clock([column], np.where(codes >= 0, codes, np.nan), "round")


def _search(columns: Sequence[Column], order: str | None, *, hinted: bool = False) -> list[Clock]:
    clocks = [_from_stamps(column, stamps) for column in columns if (stamps := read_stamps(column, order))]
    numeric = [column for column in columns if column.number_count > column.word_count]
    by_position = {column.position: column for column in columns}
    for clock in clocks:
        _add_half_of_day(clock, by_position.get(clock.columns[0].position + 1))
    months = list(filter(None, map(read_months, columns)))
    if date := find_date(sorted(numeric + months, key=lambda column: column.position)):
        clocks.append(Clock([by_position[part.position] for part in date[1]], date[0], "local"))
    elif (
        months
        and (day := by_position.get(months[0].position + 1))
        and day.is_whole
        and np.nanmax(day.numbers) <= 31
    ):
        clocks.append(
            Clock([by_position[months[0].position], day], 31 * months[0].numbers + day.numbers, "row")
        )
    for column in _unused(numeric, clocks):
        if stamp := _number_as_clock(column, hinted=hinted):
            clocks.append(stamp)

    for clock in [clock for clock in clocks if clock.kind == "local" and _only_dates(clock.ticks)]:
        if daily := next((other for other in clocks if other.kind == "daily"), None):
            clocks.remove(daily)
            seconds, columns_used = daily.ticks, daily.columns
        else:
            last = max(column.position for column in clock.columns)
            seconds, columns_used = find_time_of_day(_unused(numeric, clocks), last, clock.ticks)
        clock.ticks, clock.columns = clock.ticks + seconds, clock.columns + columns_used
    if numeric and not clocks:
        seconds, hands = find_time_of_day(numeric, numeric[0].position - 1, np.zeros(len(numeric[0].numbers)))
        if len(hands) > 1 and typical_step(seconds):
            clocks.append(Clock(hands, seconds, "daily"))

    if parts := [
        column
        for column in _unused(numeric, clocks)
        if column.is_whole and names.means_date_part(column.name)
    ]:
        ranks = np.unique(np.column_stack([part.numbers for part in parts[:6]]), axis=0, return_inverse=True)[
            1
        ]
        clocks.append(Clock(parts, ranks.ravel().astype(np.float64), "row"))
    clocks += filter(None, [_by_name(column, hinted=hinted) for column in _unused(numeric, clocks)])
    rest = _unused(numeric, clocks)
    guesses = list(filter(None, (_by_values(column, rest, alone=not clocks) for column in rest)))
    if len(guesses) == len(rest):
        # A table of nothing but ramps is somebody's example; an unnamed one before others numbers the rows.
        rightmost = _unused(columns, clocks)[-1:]
        guesses = [g for g in guesses if not g.columns[0].name and g.columns != rightmost][:1]
    clocks += guesses
    labels = [
        column
        for column in _unused(columns, clocks)
        if column.word_count and names.heads_an_axis(column.name)
    ]
    return clocks + [
        Clock([column], _as_rounds(column, order).ticks, "row") for column in labels if not hinted
    ]


def _unused(columns: Sequence[Column], clocks: Sequence[Clock]) -> list[Column]:
    used = {column for clock in clocks for column in clock.columns}
    return [column for column in columns if column not in used]


def _add_half_of_day(clock: Clock, after: Column | None) -> None:
    """Where spaces divide the cells, AM and PM stand in a column of their own."""
    if after is not None and after.cell(0).upper() in ("AM", "PM"):
        codes, halves = after.labels()
        afternoon = np.array([half.upper() == "PM" for half in halves])[codes]
        clock.ticks = clock.ticks + DAY / 2 * (afternoon - (clock.ticks % DAY >= DAY / 2).astype(int))
        clock.columns.append(after)


def _only_dates(ticks: Floats) -> bool:
    return not (present(ticks) % DAY).any()


def _from_stamps(column: Column, stamps: Stamps) -> Clock:
    kind: Kind = "daily" if not stamps.dated else "steady" if stamps.zoned else "local"
    return Clock([column], stamps.seconds, kind, doubt=stamps.doubt)


def _number_as_clock(column: Column, *, hinted: bool) -> Clock | None:
    sure = hinted or names.means_time(column.name)
    if not (np.abs(column.numbers[:64]) >= 20_000).any():
        return None
    named = sure or names.suggests_time(column.name)
    found = read_number_as_time(column, hinted=named)
    if found is None:
        return None
    seconds, local = found
    if not sure:
        # A pressure or a meter can lie in the same range; it does not also tick.
        enough = len(seconds) >= (5 if column.name and not named else 3)
        regular = regularity(seconds, 0.12) >= 0.8 and (
            (typical_step(seconds) or 0) >= 5 or not repeats(seconds)
        )
        rising = max(steadiness(seconds), steadiness(seconds[:: 1 + len(seconds) // 16])) >= 0.9
        spread = (
            not local and not column.name and np.nanmin(seconds) > 1.1e9 and np.ptp(present(seconds)) > 600
        )
        if not enough or not (regular or ((rising or spread) and (named or column.position <= 2))):
            return None
    return Clock([column], seconds, "local" if local else "steady", guessed=not named)


def _by_name(column: Column, *, hinted: bool) -> Clock | None:
    name, numbers = column.name, column.numbers
    if names.means_row(name) and (column.is_whole or column.position == 1):
        return Clock([column], numbers, "row")
    if names.means_round(name) and (column.is_whole or steadiness(numbers) >= 0.9):
        return Clock([column], numbers, "round")
    if names.suggests_row(name) and column.is_whole and _counts(numbers):
        return Clock([column], numbers, "row")
    if hinted or names.means_time(name) or (names.suggests_time(name) and _ticks(column)):
        unit = names.seconds_in_unit(name)
        return Clock([column], numbers * (unit or 1), "steady" if unit else "elapsed")
    return None


def _counts(numbers: Floats) -> bool:
    """Whether integers number the rows, perhaps with some rows filtered out or in another order."""
    rising = len(numbers) > 2 and bool((np.diff(present(numbers)) > 0).all())
    return rising or evenness(numbers) >= 0.9 or (not repeats(numbers) and regularity(numbers) >= 0.9)


def _ticks(column: Column) -> bool:
    """Whether a column that may be a time by its name, or a temperature, moves as a time does."""
    numbers = column.numbers
    even = max(evenness(numbers, 0.1), regularity(numbers) * (not repeats(numbers))) >= 0.8
    rising = bool((np.diff(present(numbers)) >= 0).all()) and typical_step(numbers) is not None
    if column.position == 1 and column.name != "T":
        return even or rising or is_staircase(numbers) or _runs_through_again(numbers)
    return len(numbers) >= _CONVINCING_ROWS and (
        even or is_staircase(numbers) or _runs_through_again(numbers)
    )


def _runs_through_again(numbers: Floats) -> bool:
    """Whether all values come round equally often, as the times of a long file do in any order."""
    counts = np.unique(present(numbers), return_counts=True)[1]
    return len(counts) >= 8 and regularity(numbers) >= 0.95 and bool(np.mean(counts == counts.max()) >= 0.9)


def _by_values(column: Column, numeric: Sequence[Column], *, alone: bool) -> Clock | None:
    numbers = column.numbers
    leading = column is numeric[0] and column.position <= 2
    # The blank corner of a header stands over an index, in whatever order.
    corner = not column.name and column.position == 1 and any(other.name for other in numeric)
    if corner and (column.is_whole or steadiness(numbers) == 1):
        return Clock([column], numbers, "row")
    if len(numbers) < (3 if leading and not column.name and column.is_whole else _CONVINCING_ROWS):
        return None
    if not leading and evenness(numbers[:200], 1e-6) < 0.8:
        return None
    one_way = steadiness(numbers) == 1
    shuffled = leading and column.is_whole and len(numbers) >= _CONVINCING_ROWS and not repeats(numbers)
    if evenness(numbers, 1e-6) >= 0.9 and (one_way or not column.name):
        return Clock([column], numbers, "row", guessed=True)
    again = evenness(numbers) >= 0.8 and _runs_through_again(numbers)
    if (
        leading
        and column.is_whole
        and len(numbers) >= _CONVINCING_ROWS
        and (again or (alone and is_staircase(numbers)))
    ):
        return Clock([column], numbers, "row", guessed=True)
    if shuffled and regularity(numbers) >= 0.9:
        return Clock([column], numbers, "row", guessed=True)
    rises = (np.diff(present(numbers)) > 0).all() or evenness(numbers) >= 0.9  # a logger may restart
    if leading and alone and len(numbers) >= _CONVINCING_ROWS and rises:
        # Among meters that all rise, one more rising column is a meter too.
        others_rise = any(steadiness(other.numbers) == 1 for other in numeric[1:4])
        if not others_rise and (not column.name or evenness(numbers, 0.1) >= 0.8):
            return Clock([column], numbers, "elapsed", guessed=True)
    return None
