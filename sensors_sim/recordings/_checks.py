"""Warnings about what was read: ids that may be one sensor, and values that would spoil a covariance."""

from collections import Counter

import numpy as np

from covnet.estimation.faults import wrap_periods
from covnet.estimation.glitches import screen_recording

from ._messages import Remarks, listed, quoted
from .cells.missing import warn_of_sentinels
from .cells.table import Floats

# The screen for glitches takes up to a second at these sizes. A larger file is checked for sentinels only.
_MOST_SCREENED_ROUNDS, _MOST_SCREENED_CELLS = 50_000, 1_000_000


def check_readings(sensors: list[str], values: Floats, remarks: Remarks) -> None:
    folded = Counter(map(str.casefold, sensors))
    if twins := listed(quoted(id) for id in sorted(sensors, key=str.casefold) if folded[id.casefold()] > 1):
        remarks.warn(f"The ids {twins} differ only in case. If they are one sensor, spell them alike.")
    sentinels = warn_of_sentinels(sensors, values, remarks)
    if len(values) <= _MOST_SCREENED_ROUNDS and values.size <= _MOST_SCREENED_CELLS:
        found = zip(sensors, (evidence.outlier for evidence in screen_recording(values)[1]), strict=True)
        if glitches := [(id, last) for id, last in found if last and last.value not in sentinels]:
            (id, last), names = glitches[0], listed(quoted(id) for id, _ in glitches)
            remarks.warn(
                f"There seem to be glitches in {names}. In round {last.round + 1}, {quoted(id)} leaves its "
                f"range of {last.low:g} to {last.high:g}; to drop that, pass --missing {last.value:.15g}."
            )
    if wrapping := listed(quoted(sensors[j]) for j in np.flatnonzero(wrap_periods(values) > 0)):
        remarks.warn(
            f"The readings of {wrapping} wrap round, as a direction does from 359° to 0°, so their "
            "covariances mislead. Replay the sine and cosine instead, or leave them out with --ignore."
        )
