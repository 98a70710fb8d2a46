"""How far each sensor has come, and when it was last heard."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from covnet.network.batch import Floats, Integers

MISSED_READINGS = 20
"""A sensor that misses this many readings in a row is dead: by chance it happens once in 5e8 tries."""


class SensorColumns:
    """Arrays with one entry for each sensor, which grow and are stored together."""

    BLANK: ClassVar[dict[str, Any]]
    """Each array's name, and its entry for a sensor that has sent nothing."""

    def __init__(self, n: int, stored: dict[str, NDArray[Any]] | None = None) -> None:
        for name, blank in self.BLANK.items():
            setattr(self, name, stored[name] if stored and name in stored else np.full(n, blank))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name).copy() for name in self.BLANK}

    def add_sensors(self, count: int) -> None:
        for name, blank in self.BLANK.items():
            setattr(self, name, np.append(getattr(self, name), np.full(count, blank)))

    def blank(self, sensors: slice | list[int] | NDArray[np.bool_], *names: str) -> None:
        for name in names:
            getattr(self, name)[sensors] = self.BLANK[name]


class SensorProgress(SensorColumns):
    BLANK: ClassVar = {
        "declared": -1,
        "last_round": -1,
        "latest": -1,
        "heard": 0,
        "times_heard": 0,
        "reset_before": 0,
        "missed": 0.0,
        "silent": False,
        "planned_silent": False,
    }

    declared: Integers
    """The last round for which it has declared that all its readings are sent."""
    last_round: Integers
    """The highest round for which it has sent a reading, short of strays that were dropped."""
    latest: Integers
    """The round of the reading that arrived last."""
    heard: Integers
    """When it was last heard, in Unix milliseconds by Redis's clock; 0 for never."""
    times_heard: Integers
    """Unlike `heard`, this goes on rising after Redis's clock has stepped back."""
    silent: NDArray[np.bool_]
    """Whether it is taken for dead, so that batches do not wait for it."""
    planned_silent: NDArray[np.bool_]
    """Whether it was silent when the plan in force was solved."""
    reset_before: Integers
    """Its readings for earlier rounds belong to a past that was forgotten."""
    missed: Floats
    """The readings that the plans expected of it since the last batch in which it had one."""

    def note_readings(self, sensor: Integers, round: Integers, time: Integers) -> None:
        np.maximum.at(self.last_round, sensor, round)
        self.latest[sensor] = round
        np.maximum.at(self.heard, sensor, time)
        self.times_heard += np.bincount(sensor, minlength=len(self.heard))
        self.silent[sensor] = False

    def disbelieve(self, sensor: Integers | list[int], after: Integers | int) -> None:
        """Forget that these sensors sent readings for rounds after this one, since those were dropped."""
        self.last_round[sensor] = np.minimum(self.last_round[sensor], after)

    def note_declaration(self, who: int | slice, last_round: int, time: int, leap: int) -> None:
        """A gateway goes on declaring for a dead sensor, so progress alone cannot keep one live for ever."""
        declared = self.declared[who]
        # A declaration that is a little behind was overtaken on its way. One that is far behind corrects it.
        self.declared[who] = np.where(
            declared - last_round > leap, last_round, np.maximum(declared, last_round)
        )
        credible = self.missed[who] < MISSED_READINGS
        self.heard[who] = np.maximum(self.heard[who], time * credible)
        self.times_heard[who] += credible
        self.silent[who] &= ~credible
