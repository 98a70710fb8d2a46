"""Finding the sensors whose clocks are steadily fast or slow, as when one is set to another time zone.

Such a sensor's readings are folded without complaint, but beside the wrong readings of the others. Only
their times of arrival give it away.
"""

from typing import ClassVar

import numpy as np

from covnet.network.batch import Floats, Integers
from covnet.network.progress import SensorColumns, SensorProgress
from covnet.network.settings import Settings
from covnet.network.times import YEAR_SECONDS

_NEVER = np.iinfo(np.int64).max
_EARLY_ROUNDS, _EARLY_SECONDS = 2, 2.0  # a reading must be earlier than both to count as early
_LATE_GAPS, _LATE_SECONDS = 5, 60.0  # likewise for late; a gap is the mean time between a sensor's readings
_LASTING_ROUNDS = 10
_STEADY = 0.1  # the most that a lead changes in a second, unless old data is being loaded


class SensorClocks(SensorColumns):
    """A reading's lead is the seconds from its arrival to the start of its round."""

    BLANK: ClassVar = {"on_time_at": 0, "off_since": _NEVER, "first_lead": 0.0, "lead": 0.0, "offset": 0.0}

    on_time_at: Integers
    """When its last punctual reading arrived, in Unix milliseconds."""
    off_since: Integers
    """When the first reading after that arrived."""
    first_lead: Floats
    lead: Floats
    """With `first_lead`, the leads of the first and the latest reading since then."""
    offset: Floats
    """The seconds by which its clock was found to be fast; negative if it seems slow, and otherwise 0."""

    def note_readings(
        self, settings: Settings, sensor: Integers, round: Integers, p: Floats, times: Integers
    ) -> None:
        if not (period := settings.period_seconds):
            return
        lead = settings.start + round * period - times / 1000
        off = (lead > max(_EARLY_ROUNDS * period, _EARLY_SECONDS)) | (
            -lead > np.maximum(_LATE_GAPS * period / p, _LATE_SECONDS)
        )
        np.maximum.at(self.on_time_at, sensor[~off], times[~off])
        self.blank(self.on_time_at >= self.off_since, "off_since")
        # A sender may number its entries itself, and their ids are then no times.
        off &= (times > self.on_time_at[sensor]) & (times / 1000 > YEAR_SECONDS)
        first = np.flatnonzero(off & (self.off_since[sensor] == _NEVER))[::-1]  # the last assignment stands
        self.off_since[sensor[first]], self.first_lead[sensor[first]] = times[first], lead[first]
        self.lead[sensor[off]] = lead[off]

    def judge(self, settings: Settings, progress: SensorProgress) -> None:
        """Update `offset`. A fast clock stays on record; a slow one may only have been a slow link."""
        if not (period := settings.period_seconds):
            return
        lasted = (progress.heard - self.off_since) / 1000
        steady = (lasted >= _LASTING_ROUNDS * period) & (
            np.abs(self.lead - self.first_lead) < _STEADY * lasted
        )
        # If every clock is off, as behind one gateway, the readings are still paired rightly.
        some_on_time = ((self.off_since == _NEVER) & (self.on_time_at > 0) & ~progress.silent).any()
        self.offset = np.where(steady & some_on_time, self.lead, self.offset.clip(min=0))
