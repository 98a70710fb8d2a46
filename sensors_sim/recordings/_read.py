"""From a file to a recording."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np

from covnet.limits import MAX_ID_LENGTH

from ._binary import read_npy, read_npz, read_parquet
from ._cleanup import drop_footer, fill_down, has_times_across, refuse_second_header, transpose
from ._clocks import Clock, find_clocks, find_finer_hand
from ._encoding import read_blocks
from ._excel import read_excel
from ._json import is_json, read_json
from ._layout import find_sensor_column, find_value_column
from ._limits import check_sensors
from ._long import choose_clock, read_long
from ._names import means_sensor
from ._options import DATE_ORDERS, DECIMALS, LAYOUTS, Account, Options
from ._phrases import counted, duration, listed, quoted
from ._readings import Readings, holds_readings, warn_of_sentinels
from ._recording import Recording, RecordingError
from ._rounds import span
from ._source import DAMAGE, open_source
from ._table import Column, Floats, Table
from ._text import read_text
from ._wide import choose_sensors, name_sensors, read_wide
from ._words import read_switches, strip_affixes

_READERS = {"npy": read_npy, "npz": read_npz, "parquet": read_parquet, "excel": read_excel}

_Found = tuple[list[str], Floats, float | None]


def read(path: str | os.PathLike[str], options: Options) -> Recording:
    account = Account()
    try:
        _check(options)
        sensors, values, period = _interpret(_read_table(Path(path), options, account), options, account)
        return _finish(sensors, values, period, account)
    except RecordingError as error:
        raise RecordingError(f"cannot read {path}: {' '.join(str(error).splitlines())}") from error.__cause__
    except DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error}); copy it again"
        raise RecordingError(f"cannot read {path}: {cause}") from error


def _check(options: Options) -> None:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"read_recording() got an unexpected keyword argument {min(unknown)!r}")
    for key in ("missing", "ignore", "keep"):
        if isinstance(options.get(key), str):
            raise TypeError(f"{key} takes a list, such as [{options.get(key)!r}]")
    for key, choices in (("layout", LAYOUTS), ("date_order", DATE_ORDERS), ("decimal", DECIMALS)):
        if options.get(key) not in (None, *choices):
            raise RecordingError(
                f"--{key.replace('_', '-')} {options.get(key)}: choose from {', '.join(choices)}"
            )
    if (period := options.get("period")) is not None and not 0 < period < math.inf:
        raise RecordingError(f"--period {period:g}: give a number of seconds above 0")
    if (options.get("header") or 0) < 0:
        raise RecordingError("--header: give the number of a line, or 0 for none")
    if options.get("round_column") is not None and options.get("time_column") is not None:
        raise RecordingError("pass --round-column or --time-column, not both")
    if options.get("layout") == "wide" and (options.get("sensor_column") or options.get("value_column")):
        raise RecordingError(
            "--sensor-column and --value-column are for long files; drop them or --layout wide"
        )


def _read_table(path: Path, options: Options, account: Account) -> Table:
    with ExitStack() as stack:
        file, format = open_source(path, options.get("table"), stack)
        if format != "text":
            return _READERS[format](file, options, account)
        blocks = read_blocks(file, options.get("encoding"), account)
        stack.callback(blocks.close)
        first = next(blocks, (1, []))
        reader = read_json if is_json(first[1]) and not options.get("delimiter") else read_text
        return reader(chain([first], blocks), options, account)


def _interpret(table: Table, options: Options, account: Account) -> _Found:
    """Give each column its role, and read the table as wide or as long."""
    refuse_second_header(table)
    strip_affixes(table, options, account)
    table = drop_footer(table, account)
    fill_down(table, account)
    layout = options.get("layout")
    if layout == "transposed" or (layout is None and has_times_across(table)):
        table, layout = transpose(table, options, account), "wide"
        options = {**options, "ignore": (), "sensor_column": None}

    ignored = [column for name in options.get("ignore", ()) for column in table.find(name, "--ignore")]
    kept = [column for name in options.get("keep", ()) for column in table.find(name, "--keep")]
    ids = table.find(options.get("sensor_column"), "--sensor-column")
    value = table.find(options.get("value_column"), "--value-column")
    if ignored:
        account.note(f"Left out by --ignore: {listed(map(str, ignored))}.")
    spoken_for = {*ignored, *kept, *ids, *value}
    free = [column for column in table.columns if column not in spoken_for]
    clocks = find_clocks(table, free, options)
    # Beside numbers, True and False are flags, unless they are asked for.
    kept, value = read_switches(kept, account), read_switches(value, account)
    timed = {column for clock in clocks for column in clock.columns}
    if not value and not any(holds_readings(c) and not means_sensor(c.name) for c in free if c not in timed):
        free = read_switches(free, account)
    if not ids and layout != "wide":
        found = find_sensor_column(table, free + value, clocks, surely=layout == "long" or bool(value))
        ids = [found] if found else []
    clocks = [clock for clock in clocks if not set(clock.columns) & set(ids)]
    used = {*ids, *(column for clock in clocks for column in clock.columns)}
    free = [column for column in free if column not in used]

    readings = Readings(table, options.get("missing", ()))
    period = options.get("period")
    if ids:
        if len(value) > 1:
            raise RecordingError("--value-column takes one column; replay one measure at a time")
        named = period or options.get("time_column") or options.get("round_column")
        clock = clocks[0] if named and clocks else choose_clock(table, ids, clocks, free)
        if clock and clock.kind == "row":
            clock.kind = "round"
        free = [column for column in free if not clock or column not in clock.columns]
        column = value[0] if value else find_value_column(table, free + kept, ids, clocks)
        spare = [other for other in free if other is not column]
        account.note(
            f"Long: a row a reading, with ids in {' + '.join(map(str, ids))} and values in {column}."
        )
        _say_clocks(clock, clocks, account)
        if spare:
            account.note(f"Left out: {listed(map(str, spare))}.")
        result = read_long(table, ids, readings.of(column), clock, period, spare, account)
    else:
        account.note("Wide: a column a sensor.")
        clock = clocks[0] if clocks else None
        if clock and (hand := find_finer_hand(clock, free)):
            clocks.append(hand)
            free.remove(hand.columns[0])
        _say_clocks(clock, clocks, account)
        sensors = choose_sensors(free, kept, account)
        if not sensors:
            raise RecordingError(_no_sensors(table, clocks))
        check_sensors(len(sensors), "if each row is a sensor, pass --layout transposed")
        if len(sensors) > max(len(table), 20):
            account.warn(
                "There are more sensors than rounds. If each row is a sensor, pass --layout transposed."
            )
        result = name_sensors(sensors, account), *read_wide(table, sensors, clock, period, readings, account)
    readings.report(account)
    return result


def _say_clocks(chosen: Clock | None, clocks: Sequence[Clock], account: Account) -> None:
    if chosen and not np.isnan(chosen.ticks).all():
        if chosen.kind == "row":
            account.note(f"Rows are numbered or labelled by {chosen}.")
        else:
            what = "Rounds" if chosen.kind == "round" else "Times"
            account.note(f"{what} are in {chosen}, {span(chosen.ticks, chosen)}.")
        if chosen.doubt:
            account.warn(chosen.doubt)
    if others := [clock for clock in clocks if clock is not chosen]:
        account.note(f"Left out as other times or counters: {listed(map(str, others))}.")
    for clock in clocks:
        if clock.is_doubtful:
            account.warn(
                f"{clock} moves like a clock or a counter, and was left out. "
                f"If it is a sensor, pass --keep {clock.columns[0].flag}."
            )
    for clock in others:
        if (
            chosen
            and chosen.in_seconds
            and clock.kind == chosen.kind
            and min(len(np.unique(clock.ticks - chosen.ticks)), len(np.unique(clock.ticks))) > 20
        ):
            account.warn(f"{clock} holds other times than {chosen}; each row was still read as one time.")


def _no_sensors(table: Table, clocks: Sequence[Clock]) -> str:
    cells = listed(quoted(column.cell(0)) for column in table.columns)
    counters: list[Column] = [c for clock in clocks for c in clock.columns if c.number_count]
    fix = (
        f"--keep {counters[-1].flag} if that is a sensor"
        if counters
        else "--delimiter, --decimal or --header"
    )
    return f"no column holds readings; {table.place(0)} has {cells}. Check --ignore, or pass {fix}"


def _finish(sensors: list[str], values: Floats, period: float | None, account: Account) -> Recording:
    counts = len(values) - np.count_nonzero(np.isnan(values), axis=0)
    if not counts.any():
        raise RecordingError("every reading is missing; check --missing and --value-column")
    if not counts.all():
        account.note(
            f"Left out, having no reading: {listed(quoted(sensors[j]) for j in np.flatnonzero(counts == 0))}."
        )
        sensors, values = [sensors[j] for j in np.flatnonzero(counts)], values[:, counts > 0]
    if any(len(id) > MAX_ID_LENGTH for id in sensors):
        account.note(f"Ids longer than {MAX_ID_LENGTH} characters were shortened and numbered.")
        cut = MAX_ID_LENGTH - 8
        sensors = [
            id if len(id) <= MAX_ID_LENGTH else f"{id[:cut]}... {k}" for k, id in enumerate(sensors, 1)
        ]
    warn_of_sentinels(sensors, values, account)
    constant = np.fmin.reduce(values, axis=0) == np.fmax.reduce(values, axis=0)
    if constant.any() and len(values) > 1:
        account.note(f"Constant throughout: {listed(quoted(sensors[j]) for j in np.flatnonzero(constant))}.")
    missing = values.size - int(counts.sum())
    share = f"{missing / values.size:.1%}" if missing >= values.size / 1000 else "under 0.1%"
    summary = (
        f"Read {counted(len(values), 'round')} of {counted(len(sensors), 'sensor')} ({listed(sensors, 3)})"
        + (f", a round every {duration(period)}" if period else "")
        + (f"; {counted(missing, 'cell')} missing ({share})." if missing else "; no cell missing.")
    )
    return Recording(
        sensors, np.ascontiguousarray(values), period, [summary, *account.notes], account.warnings
    )
