"""Warnings about what was read: ids that may be one sensor, and values that would spoil a covariance."""

from collections import Counter

import numpy as np

from covnet.estimation.faults import wrap_periods
from covnet.estimation.glitches import screen_recording

from ._messages import Remarks, listed, quoted
from .cells.missing import warn_of_sentinels
from .cells.table import Floats, Integers

# The screen for glitches takes up to a second at these sizes. A larger file is thinned for it.
_MOST_SCREENED_ROUNDS, _MOST_SCREENED_CELLS = 50_000, 1_000_000


def check_readings(sensors: list[str], values: Floats, remarks: Remarks) -> None:
    folded = Counter(map(str.casefold, sensors))
    if twins := listed(quoted(id) for id in sorted(sensors, key=str.casefold) if folded[id.casefold()] > 1):
        remarks.warn(f"The ids {twins} differ only in case. If they are one sensor, spell them alike.")
    sentinels = warn_of_sentinels(sensors, values, remarks)
    rows = _rounds_to_screen(values)
    found = zip(sensors, (evidence.outlier for evidence in screen_recording(values[rows])[1]), strict=True)
    if glitches := [(id, last) for id, last in found if last and last.value not in sentinels]:
        (id, last), names = glitches[0], listed(quoted(id) for id, _ in glitches)
        remarks.warn(
            f"There seem to be glitches in {names}. In round {rows[last.round] + 1}, {quoted(id)} leaves its "
            f"range of {last.low:g} to {last.high:g}; to drop that, pass --missing {last.value:.15g}."
        )
    heard = ~np.isnan(values[:, 0])
    absent = np.flatnonzero(np.isnan(values[heard.argmax()]))
    if apart := listed(quoted(sensors[j]) for j in absent if np.isnan(values[heard, j]).all()):
        remarks.warn(f"{quoted(sensors[0])} shares no round with {apart}. A longer --period may join them.")
    if wrapping := listed(quoted(sensors[j]) for j in np.flatnonzero(wrap_periods(values) > 0)):
        remarks.warn(
            f"The readings of {wrapping} wrap round, as a direction does from 359° to 0°, so their "
            "covariances mislead. Replay the sine and cosine instead, or leave them out with --ignore."
        )


def _rounds_to_screen(values: Floats) -> Integers:
    """All rounds of a small recording. Of a large one, those with a far-off reading, and a sample."""
    stride = 1 + len(values) // min(_MOST_SCREENED_ROUNDS, _MOST_SCREENED_CELLS // values.shape[1])
    if stride == 1:
        return np.arange(len(values))
    # The range that two samples have in common is not widened by a glitch in one of them.
    samples = values[::stride], values[stride // 2 :: stride]
    low, high = np.fmax(*map(np.fmin.reduce, samples)), np.fmin(*map(np.fmax.reduce, samples))
    far = np.flatnonzero((values < 1.5 * low - high / 2) | (values > 1.5 * high - low / 2)) // values.shape[1]
    return np.union1d(far[: len(samples[0])], np.arange(0, len(values), stride)) if far.size else far
