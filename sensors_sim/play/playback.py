"""How a simulation is played: how long, how fast, and which of its sensors."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Playback:
    """By default every sensor is played, as fast as the service folds.

    Attributes:
        rounds: None for a run without end, which needs a `period`.
        period: The seconds that a round takes on the wall clock.
        part: This process plays sensor number `part`, counted from 1, and every `parts`-th after it.
        fitted: Whether to wait for the service's model, and score it.
    """

    rounds: int | None
    period: float | None = None
    part: int = 1
    parts: int = 1
    fitted: bool = True

    @property
    def sliced(self) -> bool:
        return self.parts > 1

    @property
    def own(self) -> slice:
        return slice(self.part - 1, None, self.parts)

    @property
    def joins_midway(self) -> bool:
        """Whether the run may join a network that is already under way."""
        return self.period is not None and (self.rounds is None or self.sliced)

    def describe(self) -> str:
        """Return the settings that differ from the default, as clauses to append to a sentence."""
        clauses = {
            f"slice {self.part} of {self.parts}": self.sliced,
            f"a round every {self.period or 0:g} s": self.period,
            "until Ctrl-C": self.rounds is None,
        }
        return "".join(f", {clause}" for clause, holds in clauses.items() if holds)
