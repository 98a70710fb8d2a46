"""Readings that are written as words: numbers with a label or a unit, and the states of a switch."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from .._messages import Remarks, listed
from .._options import ReadOptions
from .kinds import affixes
from .names import SECONDS, UNIT, means_sensor
from .numbers import Notation
from .table import LARGEST, CellTable, Column, Floats, Integers

_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "h": 100, "c": 0.01, "m": 1e-3, "µ": 1e-6, "μ": 1e-6}
_PREFIXES |= {"u": 1e-6, "n": 1e-9, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_PREFIXED = re.compile(
    rf"({'|'.join(_PREFIXES)})?((?:[mgsVAWlLJNSB]|Wh|VA|Pa|Hz|bar|mol|b|bit|bps)(?:/\S+)?)"
)
# Units that are not a prefix and a base unit: their base unit, and the scale and offset that lead to it.
_CONVERSIONS = {"C": ("K", 1.0, 273.15), "F": ("K", 5 / 9, 459.67 * 5 / 9), "km/h": ("m/s", 1 / 3.6, 0.0)}
_CONVERSIONS |= {"mph": ("m/s", 0.44704, 0.0), "knots": ("m/s", 1852 / 3600, 0.0)}
_CONVERSIONS |= {unit: ("s", size, 0.0) for unit, size in SECONDS.items()}
_AFFIXED = re.compile(r" *([-+−]?[\d.,]*\d)\s*(.*)")
_STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def strip_affixes(table: CellTable, options: ReadOptions, remarks: Remarks) -> None:
    """Read cells such as "21.5 °C" and "hall=21.5" as numbers, converting those whose unit changes."""
    has_ids = options.get("sensor_column") or any(means_sensor(column.name) for column in table.columns)
    for index, column in enumerate(table.columns):
        words = np.flatnonzero(column.wordy)
        sample = column.spellings[words[:: 1 + len(words) // 200]].tolist()
        forms = list(filter(None, map(affixes, sample))) if column.is_text or has_ids else []
        if len({label for label, _ in forms}) != 1 or 2 * len(forms) < len(sample):
            continue
        label = forms[0][0]
        parts = [_AFFIXED.fullmatch(word.removeprefix(label)) for word in column.spellings[words].tolist()]
        cells, units = ([part[k] if part else "" for part in parts] for k in (1, 2))
        known = {
            unit: _in_base_unit(unit) for unit in dict.fromkeys(units) if unit == "" or UNIT.fullmatch(unit)
        }
        notation = Notation(options, remarks)
        if notation.mark is None:
            notation.learn((f"the rows of {column}", 0, cell) for cell in cells[:5000])
        values = np.array(notation.parse(cells))
        values[(np.abs(values) > LARGEST) | ~np.isin(units, list(known))] = np.nan
        known.pop("", None)
        # Each quantity is read in its unit with the shortest name, and in °C rather than °F. In a long table,
        # each sensor may measure a quantity of its own.
        targets = {known[unit][0]: unit for unit in sorted(known, key=lambda u: (-len(u), "F" not in u, u))}
        if len(targets) > 1:
            outcome = "each number was read in its own" if has_ids else "it was left out"
            remarks.warn(f"{column} mixes {listed(known)}, which do not convert into one unit; {outcome}.")
            if not has_ids:
                continue
        for unit, (base, scale, offset) in known.items():
            if unit != targets[base]:
                _, to_scale, to_offset = known[targets[base]]
                rows = np.array(units) == unit
                values[rows] = (values[rows] * scale + offset - to_offset) / to_scale
                remarks.warn(f"{column} changes unit; what is in {unit} was read in {targets[base]}.")
        table.columns[index] = replace(_as_numbers(column, values), name=column.name or label.rstrip(":= "))
        remarks.note("Numbers were read without the labels or units in their cells.")


def _in_base_unit(unit: str) -> tuple[str, float, float]:
    """A unit's base unit, and the scale and offset that convert to it. An unknown unit is its own base."""
    plain = re.sub(r"^(?:[°º]|deg(?:rees?)?)[ _]?(?=[CFK])", "", unicodedata.normalize("NFKC", unit))
    found = _PREFIXED.fullmatch(plain)
    prefixed = (found[2], _PREFIXES.get(found[1], 1.0), 0.0) if found else (plain, 1.0, 0.0)
    return _CONVERSIONS.get(plain, prefixed)


def read_switch(column: Column, remarks: Remarks, sensors: Integers | None = None) -> Column:
    """The column with True and on as 1 and False and off as 0, if it holds little else.

    In a long table, each of the `sensors` that has no number is read so. Among numbers, "off" is a status.
    """
    if not column.word_count or len(column.spellings) > 10_000:
        return column
    words = column.spellings[column.wordy].tolist()
    switch = _as_numbers(column, np.array([_STATES.get(word.lower(), np.nan) for word in words]))
    if sensors is not None:
        read = column.is_word & ~switch.is_word & ~np.isin(sensors, sensors[~np.isnan(column.numbers)])
        codes = np.where(read, -1, np.asarray(column.codes))
        switch = replace(column, numbers=np.where(read, switch.numbers, column.numbers), codes=codes)
    elif not column.is_text or switch.word_count >= column.word_count / 2:
        return column
    if switch.word_count < column.word_count:
        remarks.note("True and on were read as 1, False and off as 0.")
    return switch


def _as_numbers(column: Column, values: Floats) -> Column:
    """The column with a value, or NaN, for each of its words."""
    by_code = np.full(len(column.spellings) + 1, np.nan)
    by_code[:-1][column.wordy] = values
    numbers = np.where(column.is_word, by_code[column.codes], column.numbers)
    return replace(column, numbers=numbers, wordy=column.wordy & np.isnan(by_code[:-1]))
