"""Readings that are written as words: numbers with a label or a unit, and the states of a switch."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from .._options import DECIMALS, ReadOptions, Remarks
from .._phrases import listed
from .kinds import affixes
from .numbers import Notation
from .table import LARGEST, CellTable, Column, Floats

_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "µ": 1e-6, "μ": 1e-6}
_STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def strip_affixes(table: CellTable, options: ReadOptions, remarks: Remarks) -> None:
    """Read cells such as "21.5 °C" and "hall=21.5" as numbers, in columns that keep to one form."""
    for index, column in enumerate(table.columns):
        if column.codes is None or column.word_count <= column.number_count:
            continue
        words = np.flatnonzero(column.wordy)
        sample = column.spellings[words[:: 1 + len(words) // 200]].tolist()
        forms = Counter(filter(None, map(affixes, sample)))
        labels, scales = {label for label, _ in forms}, _scales({unit for _, unit in forms})
        if len(labels) != 1 or not scales or 2 * forms.total() < len(sample):
            continue
        label, texts = labels.pop(), column.spellings[words].tolist()
        units = [next((unit for unit in scales if text.endswith(unit)), "") for text in texts]
        cells = [
            t.removeprefix(label).removesuffix(unit).strip() for t, unit in zip(texts, units, strict=True)
        ]
        notation = Notation(DECIMALS.get(options.get("decimal") or ""), remarks)
        if notation.mark is None:
            notation.learn((f"the rows of {column}", 0, cell) for cell in cells[:5000])
        values = np.array(notation.parse(cells))
        values[np.abs(values) > LARGEST] = np.nan
        table.columns[index] = _as_numbers(column, values * [scales.get(unit, 1.0) for unit in units])
        table.columns[index].name = column.name or label.rstrip(":= ")
        remarks.note("Numbers were read without the labels or units in their cells.")
        if len(scales) > 1:
            remarks.warn(
                f"{column} mixes {listed(scales)}, and was read in {list(scales)[-1]}; "
                "other columns keep their units."
            )


def _scales(units: Collection[str]) -> dict[str, float]:
    """Each unit's size, the longest name first; nothing unless they differ only by prefix, as W and kW do."""
    names = sorted(units, key=lambda unit: (-len(unit), unit))
    if len(names) < 2:
        return dict.fromkeys(names, 1.0)
    for base in filter(None, (names[-1], names[-1][1:])):
        sizes = {name: _PREFIXES.get(name.removesuffix(base), 0.0) for name in names if name.endswith(base)}
        if len(sizes) == len(names) and all(sizes.values()):
            return {name: size / sizes[names[-1]] for name, size in sizes.items()}
    return {}


def read_switches(columns: Sequence[Column], remarks: Remarks) -> list[Column]:
    """The columns, with True and on as 1 and False and off as 0 in those that hold little else."""
    result = list(columns)
    for index, column in enumerate(columns):
        if column.word_count <= column.number_count or len(column.spellings) > 10_000:
            continue
        words = column.spellings[column.wordy].tolist()
        switch = _as_numbers(column, np.array([_STATES.get(word.lower(), np.nan) for word in words]))
        if switch.word_count < column.word_count / 2:
            result[index] = switch
            remarks.note("True and on were read as 1, False and off as 0.")
    return result


def _as_numbers(column: Column, values: Floats) -> Column:
    """The column with a value, or NaN, for each of its words."""
    by_code = np.full(len(column.spellings) + 1, np.nan)
    by_code[:-1][column.wordy] = values
    numbers = np.where(column.is_word, by_code[column.codes], column.numbers)
    wordy = column.wordy & np.isnan(by_code[:-1])
    return Column(column.position, column.name, numbers, column.codes, column.spellings, wordy)
