"""A budget as people write it: `13` readings a round, or `25%` of the sensors."""

import math
from typing import NamedTuple, Self

from sensors_sim.errors import SimulationError


class Budget(NamedTuple):
    amount: float
    percent: bool

    @classmethod
    def parse(cls, written: object) -> Self:
        text = str(written).strip()
        percent = text.endswith("%")
        try:
            amount = float(text.removesuffix("%"))
        except ValueError:
            amount = math.nan
        if not 0 < amount < math.inf or (percent and amount > 100):
            raise ValueError(
                f"{text!r} is not a budget: give readings a round, as in 13, or up to 100%, as in 25%"
            )
        return cls(amount, percent)

    def __str__(self) -> str:
        return f"{self.amount:g}{'%' * self.percent}"

    def readings(self, sensors: int) -> float:
        """The readings a round in a network of this many sensors."""
        if self.percent:
            return self.amount * sensors / 100
        if self.amount > sensors:
            raise SimulationError(
                f"a budget of {self.amount:g} readings a round is more than {sensors} sensors can send: "
                f"give at most {sensors}, or a share such as 25%"
            )
        return self.amount
