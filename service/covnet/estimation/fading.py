"""What fading has left of a batch, under a half-life that may have changed since it was folded."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats


@dataclass(eq=False)
class Fading:
    """The half-lives that a state has had; infinity stands for none.

    Attributes:
        half_lives: in rounds, oldest first.
        starts: for each, the number of rounds that had been folded when it took effect.
    """

    half_lives: Floats
    starts: Floats

    def half_life_at(self, rounds: int) -> float:
        """Return the half-life that held after this many rounds."""
        return float(self.half_lives[self.starts <= rounds][-1])

    def change(self, half_life: float | None, rounds: int) -> None:
        """Let another half-life hold for the rounds after these."""
        if half_life is not None and not half_life > 0:
            raise ValueError(f"half_life must be a number of rounds above 0, or None; not {half_life}")
        earlier = self.starts < rounds
        self.half_lives = np.append(self.half_lives[earlier], half_life or np.inf)
        self.starts = np.append(self.starts[earlier], rounds)

    def left(self, first: int, last: int) -> float:
        """Return the factor by which the past fades while the count of rounds goes from `first` to `last`."""
        if first >= self.starts[-1]:
            return float(0.5 ** ((last - first) / self.half_lives[-1]))
        spans = np.diff(self.starts.clip(first, last), append=last)
        return float(0.5 ** (spans / self.half_lives).sum())

    def insert(self, position: int, rounds: int) -> None:
        """Make room for rounds that belong after the first `position` of those folded."""
        self.starts[self.starts > position] += rounds
