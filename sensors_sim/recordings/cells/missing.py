"""Which cells are readings: status words, declared missing values, and likely sentinels."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from covnet.limits import MAX_VALUE

from .._messages import Remarks, counted, listed, quoted
from .numbers import is_missing, value_of
from .steps import present
from .table import CellTable, Column, Floats

_NINES = re.compile(r"-?(?:9{2,}(?:\.9+|\.25)?|[67]999|8{3,}(?:\.8+)?|7{4,}|9{3,}[0-8])|-9\.9+")
# The ends of integer types, and what common probes report when they fail.
_FAULT_CODES = {-32768, -32767, 32767, 65535, 2**31 - 1, -(2**31), 2**32 - 1, -127, -200, 327.67, 655.35}
_FAULT_CODES |= {-327.68, 3276.7, -3276.8, 6553.5, -273.15, -1000, -10000}


def holds_readings(column: Column) -> bool:
    """Whether a column is numbers with some status words, rather than text with some numbers."""
    if not column.number_count or column.number_count >= column.word_count:
        return column.number_count > 0
    words = set(column.spellings[column.wordy][:1000].tolist())
    most = np.clip(len(np.unique(present(column.numbers))) / 2, 5, 20)
    return bool(len(words) <= most) and not any(re.match(r"[-+]?\d", word) for word in words)


class ReadingFilter:
    """Gives a column's readings with NaN for status words and `--missing` values, and counts those."""

    def __init__(self, table: CellTable, missing: Sequence[str | float]) -> None:
        self._table = table
        self._declared = {str(value).strip(): 0 for value in missing}
        self._words: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def of(self, column: Column) -> Floats:
        values = column.numbers.copy()
        for text in self._declared:
            if (number := value_of(text)) is not None:
                # -999.9 comes back from single precision as -999.900024.
                single = float(np.float32(number)) if abs(number) < 3e38 else number
                hits = (np.abs(values - number) <= 1e-12 * abs(number)) | (values == single)
                self._declared[text] += int(hits.sum())
                values[hits] = np.nan
        if (huge := np.abs(values) > MAX_VALUE).any():
            self._count(f"beyond ±{MAX_VALUE:g}", int(huge.sum()), column, int(huge.argmax()))
            values[huge] = np.nan
        if column.codes is not None:
            rows = np.flatnonzero(column.is_word)
            codes, first, counts = np.unique(column.codes[rows], return_index=True, return_counts=True)
            for word, row, count in zip(column.spellings[codes].tolist(), rows[first], counts, strict=True):
                if word in self._declared:
                    self._declared[word] += int(count)
                else:
                    self._count(word, int(count), column, int(row))
        return values

    def _count(self, word: str, count: int, column: Column, row: int) -> None:
        self._words[word] += count
        self._first.setdefault(word, f"{self._table.place(row)}, in {column}")

    def report(self, remarks: Remarks) -> None:
        for text, count in self._declared.items():
            if count:
                remarks.note(f"--missing {text} matched {counted(count, 'cell')}.")
            elif not is_missing(text):
                remarks.warn(f"--missing {text} matched no cell. It takes one value; repeat it for more.")
        # A word with a digit in it may be a reading in a form that the reader does not know.
        doubtful = Counter({word: n for word, n in self._words.items() if re.match(r"(?!#).*\d", word)})
        for words, say in ((self._words - doubtful, remarks.note), (doubtful, remarks.warn)):
            if words:
                commonest = words.most_common(1)[0][0]
                say(
                    f"Counted as missing {counted(words.total(), 'cell')} without a usable number: "
                    f"{listed((f'{quoted(word)} ({n:,})' for word, n in words.most_common()), 4)}. "
                    f"The first {quoted(commonest)} is on {self._first[commonest]}."
                )


def warn_of_sentinels(sensors: Sequence[str], values: Floats, remarks: Remarks) -> set[float]:
    """Warn of values that stand far from all other readings of their sensor, and return them."""
    suspects: dict[float, list[str]] = {}
    for sensor, column in zip(sensors, values.T, strict=True):
        for value in _outlying_codes(present(np.sort(column))):
            suspects.setdefault(value, []).append(sensor)
    for value in sorted(suspects, key=lambda value: (not _is_code(value), -len(suspects[value])))[:4]:
        text = f"{value:.7g}" if float(np.float32(f"{value:.7g}")) == value else f"{value:.15g}"
        remarks.warn(
            f"{text} fills {counted(np.count_nonzero(values == value), 'cell')} and lies far from the other "
            f"readings of {listed(map(quoted, suspects[value]), 3)}. "
            f"If it stands for no reading, pass --missing {text}."
        )
    return set(suspects)


def _is_code(value: float) -> bool:
    return value in _FAULT_CODES or _NINES.fullmatch(f"{value:.7g}") is not None


def _outlying_codes(ordered: Floats) -> list[float]:
    """The extremes of these sorted readings that look like codes for a missing value, such as -999."""
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    distinct, counts = ordered[starts], np.diff(starts, append=len(ordered))
    ends = {*range(len(distinct))[:3], *range(len(distinct))[-3:]}
    codes = {index for index in ends if _is_code(float(distinct[index]))}
    rest = np.delete(distinct, list(codes))
    if not rest.size:
        return [float(value) for value in distinct if abs(value) >= 999]
    low, high = rest[len(rest) // 40], rest[-1 - len(rest) // 40]
    strays = []
    # A value that is no known code must recur. A single one is left to the screen for glitches.
    for index in sorted(index for index in ends if index in codes or counts[index] > 2):
        value = float(distinct[index])
        others = rest[int(rest[0] == value) : len(rest) - int(rest[-1] == value)]
        if rest[0] < value < rest[-1] or not others.size:
            continue
        gap, width = min(abs(value - others[0]), abs(value - others[-1])), high - low
        if index in codes:
            stray = (gap > width / 2 and (len(others) > 4 or abs(value) >= 999)) or value < 0 <= others[0]
        else:
            far = (0.2 if value in (-1, -9) and others[0] >= 0 else 3) * min(width, others[-1] - others[0])
            stray = len(others) >= 8 and gap > far > 0
        if stray:
            strays.append(value)
    return strays
