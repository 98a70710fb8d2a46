"""Whether each sensor looks healthy."""

from datetime import UTC, datetime
from typing import ClassVar

import numpy as np

from covnet.network.pending import Batch, Floats, Integers
from covnet.network.progress import MISSED_READINGS, SensorColumns, SensorProgress
from covnet.network.reports import SensorHealth
from covnet.network.settings import Settings

_STUCK_READINGS = 20
_RATE_MEMORY = 500  # expected readings over which a sensor's rate is judged
_LOSSY_BELOW, _OVER_REPORTING_ABOVE, _STANDARD_ERRORS = 0.85, 1.2, 4


class SensorRecords(SensorColumns):
    """What each sensor has sent in the closed batches."""

    BLANK: ClassVar = {"expected": 0.0, "received": 0, "last_value": 0.0, "repeats": 0} | dict.fromkeys(
        ["rate_rounds", "rate_weight", "rate_variance"], 0.0
    )

    expected: Floats
    received: Integers
    last_value: Floats
    repeats: Integers
    rate_rounds: Floats
    rate_weight: Floats
    """Σ 1/p over its recent readings: for an honest sensor without loss, about `rate_rounds`."""
    rate_variance: Floats

    def note_batch(self, batch: Batch, plan: Floats, progress: SensorProgress) -> None:
        sensor, n = batch.readings.sensor, batch.sensors
        count = np.bincount(sensor, minlength=n)
        weight = np.bincount(sensor, 1 / batch.readings.p, minlength=n)
        expected = plan * batch.rounds
        new = (self.received == 0) & (count > 0)
        self.expected += expected
        self.received += count
        progress.missed = np.where(count, 0.0, progress.missed + expected)

        # A round's weight has variance 1/p − 1. The p that readings carry is used, as a plan may be stale.
        asked = plan > 0
        typical_weight = np.where(count, weight / np.maximum(count, 1), 1 / np.where(asked, plan, 1))
        kept, rounds = np.exp(-expected / _RATE_MEMORY), np.full(n, batch.rounds)
        if new.any():  # a sensor is judged from its first reading on, since it may have started at any time
            np.minimum.at(first := rounds.copy(), sensor, batch.readings.round - batch.first_round)
            kept[new], rounds[new] = 0, batch.rounds - first[new]
        self.rate_rounds = kept * self.rate_rounds + asked * rounds
        self.rate_weight = kept * self.rate_weight + asked * weight
        self.rate_variance = kept**2 * self.rate_variance + asked * rounds * (typical_weight - 1)
        self._count_repeats(sensor, batch.readings.value)

    def _count_repeats(self, sensor: Integers, value: Floats) -> None:
        n, rank = len(self.repeats), np.arange(len(sensor))
        last, last_other = np.full((2, n), -1)
        np.maximum.at(last, sensor, rank)
        latest = np.where(last >= 0, value[last], self.last_value)
        np.maximum.at(last_other, sensor, np.where(value != latest[sensor], rank, -1))
        unbroken = (last_other < 0) & (latest == self.last_value)
        self.repeats = unbroken * self.repeats + np.bincount(sensor[rank > last_other[sensor]], minlength=n)
        self.last_value = latest

    def health(self, settings: Settings, plan: Floats, progress: SensorProgress) -> list[SensorHealth]:
        excess = self.rate_weight - self.rate_rounds
        sure = np.abs(excess) > _STANDARD_ERRORS * np.sqrt(self.rate_variance + 1)
        silent = progress.silent | (progress.missed >= MISSED_READINGS)
        flags = {
            "silent": silent & (plan > 0),
            "stuck": self.repeats >= _STUCK_READINGS,
            "lossy": sure & ~silent & (self.rate_weight < _LOSSY_BELOW * self.rate_rounds),
            "over_reporting": sure & (self.rate_weight > _OVER_REPORTING_ABOVE * self.rate_rounds),
        }
        return [
            SensorHealth(
                id=sensor.id,
                p=plan[i],
                last_heard=datetime.fromtimestamp(heard / 1000, UTC) if heard else None,
                last_round=progress.last_round[i] if progress.last_round[i] >= 0 else None,
                expected=self.expected[i],
                received=self.received[i],
                retired=sensor.retired,
                **{name: bool(raised[i]) for name, raised in flags.items()},
            )
            for i, (sensor, heard) in enumerate(zip(settings.sensors, progress.heard, strict=True))
        ]
