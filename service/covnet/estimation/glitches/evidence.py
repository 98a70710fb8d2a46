"""What the screen has found out about one sensor."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outliers:
    """How many glitches a sensor has had, and the latest of them."""

    count: int
    round: int
    value: float
    low: float
    """From `low` to `high` lay the readings that the glitch was compared with."""
    high: float


@dataclass(frozen=True)
class Shift:
    """A lasting jump of level or scale. A level is a median, and a spread a robust standard deviation."""

    round: int
    """The round of the first reading after the jump."""
    level_before: float
    spread_before: float
    level_after: float
    spread_after: float


@dataclass(frozen=True)
class Evidence:
    """A sensor's findings since it was last reset; None where there is none."""

    outlier: Outliers | None = None
    shifted: Shift | None = None
    wraps: float | None = None
    """The period, such as 360, if the sensor reports a direction."""
