"""Dates and times that are written as numbers, in one column or in several."""

from collections.abc import Sequence

import numpy as np

from ..cells.dates import DAY
from ..cells.names import means_date_part, means_time, seconds_in_unit, suggests_part
from ..cells.steps import evenness, monotonicity, present, regularity, typical_step
from ..cells.table import Column, Floats

_SERIAL_OF_1970 = 25569
_DATES = ("year month day", "day month year", "month day year", "year yearday", "year month")
_DATE_LAYOUTS = [layout.split() for layout in (*_DATES, "year yearday month day", "year month day yearday")]


def read_number_as_time(column: Column, *, hinted: bool) -> tuple[Floats, bool] | None:
    """Seconds since 1970 and whether they are local time, if the numbers are in the range of dates.

    Knows 20240131 with or without a time after it, 202401, 240131, Unix time in any unit, and a
    spreadsheet's serial days. The tests are looser if a name or a flag has `hinted` at a time.
    """
    numbers = column.numbers
    known = present(numbers)
    if not known.size:
        return None
    low, high = np.quantile(known, [0.02, 0.98], method="nearest")
    digits = len(f"{low:.0f}")
    packed = [(numbers, digits)] if digits in (8, 10, 12, 14) else []
    if digits == 6 and (hinted or monotonicity(numbers) == 1):
        packed = [(numbers, 6), (numbers + np.where(numbers < 500_000, 20_000_000, 19_000_000), 8)]
    for stamps, length in packed if column.is_whole else ():
        full = stamps * 10.0 ** (14 - length)
        month, day, hour, minute, second = (full // 10.0**power % 100 for power in (8, 6, 4, 2, 0))
        seconds = _date(full // 1e10, month, day + (length == 6)) + 3600 * hour + 60 * minute + second
        seconds[(hour > 24) | (minute > 59) | (second > 60)] = np.nan
        if len(present(seconds)) >= 0.98 * len(known):
            return seconds, True
    for per_second in (1, 1e3, 1e6, 1e9):
        if low / per_second >= 3e8 and high / per_second < 4.2e9 and (hinted or high / per_second < 2.5e9):
            return numbers / per_second, False
    if low >= 20_000 and high < 70_000 and seconds_in_unit(column.name) in (None, DAY):
        # Under the name "time", whole numbers in this range are more likely seconds.
        fractions = not column.is_whole and 1 < DAY * (typical_step(numbers) or 1) < DAY
        if "dat" in column.name.lower() or fractions:
            return np.rint((numbers - _SERIAL_OF_1970) * DAY), True
    return None


def find_date(columns: Sequence[Column]) -> tuple[Floats, list[Column]] | None:
    """A date spread over several columns, by their names or else by their values."""
    whole = [column for column in columns if column.is_whole]
    for layout in (_DATE_LAYOUTS[0], *_DATE_LAYOUTS[3:5]):
        parts = [next((c for c in whole if suggests_part(c.name, part)), None) for part in layout]
        named = [part for part in parts if part]
        if len(named) < len(layout) or (days := _assemble(layout, named)) is None:
            continue
        sure = all(means_date_part(column.name) for column in named) or typical_step(days) is None
        if sure or max(monotonicity(days), regularity(days)) >= 0.8:
            return days, named

    for start in range(min(len(columns), 4)):
        fits = []
        for layout in _DATE_LAYOUTS:
            run = list(columns[start : start + len(layout)])
            pairs = zip(run, layout, strict=False)
            fit = [c.is_whole and (suggests_part(c.name, p) or not means_date_part(c.name)) for c, p in pairs]
            if sum(fit) < len(layout) or (days := _assemble(layout, run)) is None:
                continue
            # Small integers make valid dates by chance; they do not also make a regular series.
            full_year = np.nanmin(run[layout.index("year")].numbers) > 1000
            # Hours, minutes and seconds also pass for a date, but one whose year moves fastest.
            moves = [np.count_nonzero(np.diff(column.numbers)) for column in run]
            slow_year = len(layout) >= 3 and moves[layout.index("year")] < max(moves)
            regular = regularity(days, 0.12)
            one_day = full_year and len(layout) >= 3 and typical_step(days) is None
            in_order = monotonicity(days) >= 0.9 and len(np.unique(days)) >= (2 if full_year else 4)
            series = (in_order and regular >= 0.6) or (full_year and regular >= 0.9 and len(days) >= 12)
            # A file of a day or two shows no series of dates, but does once the time of day is added.
            after = (column.take(slice(5000)) for column in columns[start + len(run) :][:3])
            seconds, clock = find_time_of_day([c for c in after if c.is_whole], run[-1].position, days[:5000])
            timed = len(clock) > (not full_year) and evenness(days[:5000] + seconds) >= 0.8
            if timed or one_day or (series and (full_year or slow_year)):
                merit = len(run) + timed * len(clock), len(run), full_year, round(regular, 1)
                fits.append(((*merit, -np.ptp(present(days))), days, run))
        if fits:
            return max(fits, key=lambda fit: fit[0])[1:]
    return None


def find_time_of_day(columns: Sequence[Column], after: int, days: Floats) -> tuple[Floats, list[Column]]:
    """The seconds to add to `days`, from columns named for hours and minutes or placed `after` the date."""
    seconds, used = np.zeros(len(days)), list[Column]()
    found = seconds, used
    for part, size, cycle in (("hour", 3600, DAY), ("minute", 60, 3600), ("second", 1, 60)):
        named = [column for column in columns if column not in used and suggests_part(column.name, part)]
        sure = [column for column in named if means_date_part(column.name) or means_time(column.name)]
        if not sure:
            sure = [c for c in named if c.is_whole and _advances(days + seconds, c.numbers * size, cycle)]
        adjacent = [c for c in columns if c.position == after + 1 and (c.is_whole or c in named)]
        if not (sure or adjacent):
            break
        column = (sure or adjacent)[0]
        values, top = column.numbers, float(np.nanmax(column.numbers))
        # A number past 24, or one that is written as 0005, holds minutes too.
        digits = max(len(column.cell(0)), len(f"{top:.0f}"))
        hhmm = size == 3600 and column.is_whole and (top > 24 or digits > 2) and np.nanmax(values % 100) < 60
        offsets = values * size
        if hhmm:
            hhmmss = values * (100 if digits <= 4 and top <= 2400 else 1)
            offsets = hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100
        if np.nanmin(offsets) < 0 or np.nanmax(offsets) > cycle:
            break
        if typical_step(offsets) is None:
            # A constant column is part of the time only if its name says so, if a later part varies, or if
            # it is 0 and follows another part.
            previous = "hour" if part == "minute" else "minute"
            follows = bool(used) and not suggests_part(used[-1].name, previous)
            proven = column in named or (follows and not np.nanmax(offsets))
            proven &= found[1] == used or not (seconds > 0).any()
        else:
            hinted = column in named or (hhmm and digits == 4 and typical_step(days) is None and days.any())
            proven = _advances(days + seconds, offsets, cycle, named=bool(hinted))
        seconds, used, after = seconds + offsets, [*used, column], column.position
        if proven or sure:
            found = seconds, used
        if hhmm:
            break
    return found


def _advances(coarse: Floats, fine: Floats, cycle: float, named: bool = False) -> bool:
    """Whether `fine` counts through each `cycle` of `coarse`, as minutes count through an hour."""
    whole, step = coarse + fine, typical_step(fine) or 0
    if monotonicity(whole) < 0.8:
        return False
    if len(np.unique(whole)) <= len(np.unique(coarse)):
        # Each row has its own minute. Seconds that drift then even out the steps, whereas a reading does not.
        usual = np.abs(np.diff(coarse)) <= 2 * (typical_step(coarse) or 0)
        return bool(usual.sum() > 10 and np.std(np.diff(whole)[usual]) < np.std(np.diff(coarse)[usual]) / 2)
    # Sensor ids from 1 to 12 also count up within each day, but leave half of it empty.
    covers = len(np.unique(present(fine))) * step >= cycle
    regular = typical_step(whole) == step and regularity(whole) >= (0.9 if covers else 1)
    return named or regular or (covers and monotonicity(whole) >= 0.99 > monotonicity(fine))


def _assemble(layout: Sequence[str], columns: Sequence[Column]) -> Floats | None:
    parts = {part: column.numbers for part, column in zip(layout, columns, strict=True)}
    year, one = parts["year"], np.ones(len(parts["year"]))
    if np.nanmin(year) >= 0 and np.nanmax(year) < 100:
        # Two-digit years start after their widest gap, so 98, 99, 00 and 01 run from 1998 to 2001.
        years = np.unique(present(year))
        first = years[np.argmax(np.diff(years, prepend=years[-1] - 100))]
        year = year + 100 * (year < first) + (1900 if first >= 50 else 2000)
    if "yearday" in parts:
        yearday = np.where((parts["yearday"] >= 1) & (parts["yearday"] <= 366), parts["yearday"], np.nan)
        days = _date(year, one, one) + (yearday - 1) * DAY
        if "month" in parts:  # the date is given twice, and both must agree
            days[days != _date(year, parts["month"], parts["day"])] = np.nan
    else:
        days = _date(year, parts["month"], parts.get("day", one))
    share = 1 if len(layout) == 4 else 0.95
    return days if len(present(days)) >= share * columns[0].number_count else None


def _date(year: Floats, month: Floats, day: Floats) -> Floats:
    """Seconds since 1970, or NaN where there is no such day."""
    valid = (year >= 1700) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = (m.astype("datetime64[D]").astype(np.float64) for m in (months, months + 1))
    return np.where(valid & (day <= following - first), (first + day - 1) * DAY, np.nan)
