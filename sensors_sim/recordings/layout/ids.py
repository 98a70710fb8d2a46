"""Telling a long file from a wide one, and which of its columns hold the ids and the values."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from covnet.estimation.faults import find_period, steps_between

from .._messages import RecordingError, Remarks, listed, quoted
from ..cells.missing import holds_readings
from ..cells.names import means_date_part, means_flag, means_measure, means_place, means_sensor, means_value
from ..cells.steps import evenness, present, repeats, takes_turns
from ..cells.table import CellTable, Column, Floats, Integers
from ..time.axes import TimeAxis
from ..time.rounds import is_repeat, pair_keys, to_periods

_SAMPLE_COLUMNS = 12
_OTHERWISE = "if each column is a sensor, pass --layout wide"


def sensor_codes(columns: Sequence[Column]) -> tuple[Integers, list[str]]:
    """Each row's sensor as an index in a list of ids, or -1. Several columns make ids such as "roof/wind"."""
    codes, ids = columns[0].labels
    for column in columns[1:]:
        more, texts = column.labels
        known = (codes >= 0) & (more >= 0)
        pairs, distinct = pd.factorize(codes[known].astype(np.int64) * len(texts) + more[known])
        ids = [f"{ids[pair // len(texts)]}/{texts[pair % len(texts)]}" for pair in distinct]
        codes = np.full(len(codes), -1)
        codes[known] = pairs
    return codes, ids


def clashes(ticks: Floats, codes: Integers) -> float:
    """The share of rows whose tick and sensor an earlier row has too."""
    return float(is_repeat(pair_keys(ticks, codes)).mean())


def find_sensor_column(
    table: CellTable, free: Sequence[Column], axes: Sequence[TimeAxis], *, surely: bool
) -> Column | None:
    """The column of ids, if the file is long; `surely` if a flag has said that it is."""
    timed = {column for axis in axes if not axis.guessed for column in axis.columns}
    columns = [column for column in free if column not in timed]
    numeric = [column for column in columns if holds_readings(column)]
    has_value = any(means_value(column.name) for column in numeric)
    # Where rows share their times, even a depth or a latitude may be what tells them apart.
    crowded = bool(axes) and axes[0].in_seconds and repeats(axes[0].ticks) > 0.4
    found = []
    for index, column in enumerate(columns):
        named, text = means_sensor(column.name), column.is_text
        discrete = text or column.is_whole or crowded or (named and (has_value or surely))
        if not (named or index < _SAMPLE_COLUMNS) or not discrete or means_value(column.name):
            continue
        if numeric in ([], [column]) or means_date_part(column.name):
            continue
        axis = _best_axis([axis for axis in axes if column not in axis.columns])
        suspect = axis and (not column.name or index < 3 or repeats(axis.ticks[:5000]) > 0.25)
        if not (named or text or surely or suspect):
            continue
        codes, ids = column.labels
        if named and (has_value or surely) and len(ids) <= max(1, len(table) / (1.1 if text else 1.5)):
            found.append((len(ids) > 1, True, text, column, axis))
        elif 2 <= len(ids) <= len(table) / 1.5 and (codes >= 0).mean() > 0.9:
            lone_value = len(set(numeric) - {column, *(axis.columns if axis else ())}) == 1
            if _acts_as_ids(column, codes, axis, text=text, hinted=named or surely, lone_value=lone_value):
                found.append((True, named, text, column, axis))
    if not found:
        if surely:
            raise RecordingError("no column looks like sensor ids; name it with --sensor-column")
        return None

    def merit(entry: tuple[bool, bool, bool, Column, TimeAxis | None]) -> tuple[float, ...]:
        several, named, text, column, axis = entry
        if axis is None:
            return several, True, 0, named, text
        # A sensor reports throughout a recording, whereas each value of a counter belongs to one moment.
        ticks = pd.Series(axis.ticks).groupby(codes := column.labels[0])
        lasts = named or text or (ticks.max() - ticks.min()).median() > np.ptp(present(axis.ticks)) / 4
        return several, bool(lasts), -round(clashes(axis.ticks, codes), 1), named, text

    _, named, text, column, axis = max(found, key=merit) if len(found) > 1 else found[0]
    if axis and axis.guessed and not axis.in_seconds and not (named or text):
        first, second = column.flag, axis.columns[0].flag
        raise RecordingError(
            f"{axis} and {column} both count, from {table.place(0)} on, so a row may be one reading; pass "
            f"--sensor-column {first} --round-column {second}, or the reverse; {_OTHERWISE}"
        )
    return column


def complete_ids(ids: list[Column], free: Sequence[Column], axes: Sequence[TimeAxis]) -> list[Column]:
    """The ids with the further columns that tell series apart, such as a field beside a tag.

    Without them, a station's temperature and humidity would pass for copies of one reading.
    """
    axis = _best_axis(axes)
    tags = [c for c in free if c.is_text or c.is_whole or means_place(c.name)][:_SAMPLE_COLUMNS]
    axis = axis and _in_rounds(axis, ids, tags)
    while axis and (before := clashes(axis.ticks, sensor_codes(ids)[0])) >= 0.2:
        # A tag adds few series, since each of its values recurs at most times. Integer readings add many.
        trials = [(tag, *sensor_codes([*ids, tag])) for tag in tags if not means_value(tag.name)]
        sound = [t for t in trials if len(t[2]) < len(t[1]) / 2 and (t[0].is_text or _fill(axis, t[1]) > 0.6)]
        best = min(sound, key=lambda t: (round(clashes(axis.ticks, t[1]), 2), not t[0].is_text), default=None)
        if best is None or clashes(axis.ticks, best[1]) > before - 0.1:
            break
        ids = list(dict.fromkeys([*ids, *name_series(best[0], [*ids, *tags])]))
    return ids


def name_series(found: Column, free: Sequence[Column]) -> list[Column]:
    """The columns that ids are made of, given one that tells sensors apart.

    A sensor's id is joined with the name of its measure. A column that only numbers the series gives way to
    the tags that tell the same series apart.
    """

    def count(*columns: Column) -> int:
        return len(sensor_codes(columns)[1]) if columns else 1

    others = [c for c in free if c is not found and (c.is_text or c.is_whole)][:_SAMPLE_COLUMNS]
    if found.is_text or means_sensor(found.name):
        pairs, half = means_sensor if means_measure(found.name) else means_measure, len(found.numbers) / 2
        return [found, *[c for c in others if pairs(c.name) and count(found) < count(found, c) < half][:1]]
    tags: list[Column] = []
    for column in sorted(others, key=lambda column: not column.is_text):
        if count(found, column) == count(found) and count(*tags, column) > count(*tags):
            tags.append(column)
    numbers_series = np.array_equal(found.numbers, found.labels[0])
    return tags if tags and (tags[0].is_text or numbers_series) and count(*tags) == count(found) else [found]


def _in_rounds(axis: TimeAxis, ids: list[Column], tags: Sequence[Column]) -> TimeAxis:
    """The axis in whole periods, if tags split the rows into series that each follow a slower timer.

    Devices that report at different moments of a period then share their ticks, as if they reported at once.
    """
    if not tags or not axis.in_seconds:
        return axis
    rows = np.argsort(axis.ticks, kind="stable")[: min(len(present(axis.ticks)), 20_000)]
    ticks, words = axis.ticks[rows], [c for c in tags if c.is_text and len(c.labels[1]) < len(rows) / 3]
    series = [sensor_codes([c.take(rows) for c in (*ids, *words, tag)])[0] for tag in tags]
    period = max(find_period(ticks, codes) or 0 for codes in series)
    steps = steps_between(ticks, sensor_codes([c.take(rows) for c in ids])[0] if ids else None)
    step = np.quantile(steps, 0.25) if steps.size else np.inf
    # The hour and the day of the week also come round on a timer, but with long or exactly even steps.
    calendar = period >= 7 * step and (step >= 3600 or np.mean(steps == step) > 0.97)
    if period <= 1.5 * step or calendar:
        return axis
    return replace(axis, ticks=to_periods(np.nan_to_num(axis.ticks, nan=ticks[0]), period, axis, Remarks()))


def _fill(axis: TimeAxis, codes: Integers) -> float:
    """The number of rows, as a share of the cells in a grid of ticks × sensors."""
    return 1 / (1 - repeats(axis.ticks)) / max(int(codes.max()) + 1, 1)


def _best_axis(axes: Sequence[TimeAxis]) -> TimeAxis | None:
    """The first axis that is not merely a row number."""
    return next((axis for axis in axes if axis.kind != "row" or repeats(axis.ticks) > 0.25), None)


def _acts_as_ids(
    column: Column, codes: Integers, axis: TimeAxis | None, *, text: bool, hinted: bool, lone_value: bool
) -> bool:
    if hinted and (text or re.search(r"id\b", column.name.lower())):
        return True
    if axis is None:
        return hinted or (text and lone_value and takes_turns(codes))
    # The day of the week takes turns too, but then the times are evenly spaced.
    ticks, even = axis.ticks, evenness(axis.ticks, 0.1)
    axis = _in_rounds(axis, [], [column] if even < 0.9 else [])
    shared = repeats(axis.ticks)
    # Integer readings also differ between rows of one time. Ids, unlike them, recur in most rounds.
    recurs = text or hinted or _fill(axis, codes) > 0.6
    if (shared > 0.25 and recurs and clashes(axis.ticks, codes) < shared / 4) or _in_runs(codes, ticks):
        return True
    return (hinted or even < 0.6 or lone_value) and takes_turns(codes)


def _in_runs(codes: Integers, ticks: Floats) -> bool:
    """Whether each value has a run of rows, after which the time starts again; a few rows may stray."""
    known = (codes >= 0) & ~np.isnan(ticks)
    changes, steps = np.diff(codes[known]) != 0, np.sign(np.diff(ticks[known]))
    if not 0 < changes.sum() <= 1.2 * codes.max():
        return False
    return bool((steps[changes] == (1 if steps.sum() < -changes.sum() else -1)).mean() > 0.6)


def find_value_column(
    table: CellTable, free: Sequence[Column], ids: Sequence[Column], axis: TimeAxis | None
) -> Column:
    candidates = [column for column in free if holds_readings(column)]
    codes, _ = sensor_codes(ids)

    def varies(column: Column) -> bool:
        """Whether it changes within a sensor, and not merely by counting that sensor's messages."""
        steps = pd.Series(column.numbers).groupby(codes).diff().dropna()
        return bool(steps.any() and not (column.is_whole and (steps == 1).mean() > 0.7))

    def measures(column: Column) -> bool:
        return not means_flag(column.name) and not (means_place(column.name) and means_place(ids[0].name))

    for narrow in (lambda c: means_value(c.name), measures, varies):
        if len(candidates) > 1:
            candidates = [column for column in candidates if narrow(column)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise RecordingError(f"{ids[0]} holds ids, but no column holds plain numbers; export it as CSV")
    when = "" if axis and repeats(axis.ticks) > 0.3 else ", and --period" if axis else ", and --round-column"
    choices = listed((f"{column.flag} ({column.cell(0) or 'empty'})" for column in candidates), 10)
    flag = ",".join(column.flag for column in ids)
    raise RecordingError(
        f"{ids[0]} holds sensor ids ({quoted(ids[0].cell(0))} on {table.place(0)}), so a row is one "
        f"sensor's, but several columns could be its value: {choices}. Pass --sensor-column {flag} "
        f"with --value-column{when}; {_OTHERWISE}"
    )
