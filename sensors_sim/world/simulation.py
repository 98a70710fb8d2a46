"""A scenario and a seed made into one definite world: its sensors and their field."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from covnet.estimation.sampling import MAX_SEED
from sensors_sim.errors import SimulationError
from sensors_sim.recordings import Recording, read_recording
from sensors_sim.scenarios.loading import load
from sensors_sim.scenarios.schema import Scenario, SensorsSpec
from sensors_sim.world.fields import Array, Field, GaussianField, RecordedField
from sensors_sim.world.randomness import RandomStreams

_DEFAULT_ROUNDS = 5000
_SITE_METRES = 100


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """Everything about a run that does not depend on the service.

    Attributes:
        title: The scenario's or the recording's name.
        sensors: Each sensor as the API takes it.
        rounds: The scenario's length. In a longer run its events repeat.
    """

    title: str
    scenario: Scenario
    sensors: list[dict[str, Any]]
    field: Field
    rounds: int
    random: RandomStreams
    recording: Recording | None = None

    @classmethod
    def from_file(cls, path: Path, *, seed: int) -> Self:
        scenario = load(path)
        if source := scenario.recording:
            recording = read_recording(path.parent / source.path, **source.model_dump(exclude={"path"}))
            return cls.from_recording(path.stem, recording, scenario, seed=seed)
        return cls.from_scenario(path.stem, scenario, seed=seed)

    @classmethod
    def from_scenario(cls, title: str, scenario: Scenario, *, seed: int) -> Self:
        spec, rounds = scenario.sensors, scenario.rounds or _DEFAULT_ROUNDS
        random = RandomStreams(seed, spec.count)
        positions = _positions(spec, random)
        digits = len(str(spec.count))
        sensors = [
            {"id": f"{spec.prefix}-{number:0{digits}}", "x": x, "y": y, "unit": spec.unit}
            for number, (x, y) in enumerate((_SITE_METRES * positions).round(1).tolist(), start=1)
        ]
        field = GaussianField(scenario.regimes(), positions, random, rounds)
        return cls(title=title, scenario=scenario, sensors=sensors, field=field, rounds=rounds, random=random)

    @classmethod
    def from_recording(cls, title: str, recording: Recording, scenario: Scenario, *, seed: int) -> Self:
        return cls(
            title=title,
            scenario=scenario,
            sensors=[{"id": id} for id in recording.sensors],
            field=RecordedField(recording),
            rounds=scenario.rounds or len(recording.values),
            random=RandomStreams(seed, len(recording.sensors)),
            recording=recording,
        )

    def __post_init__(self) -> None:
        ids, scenario = self.ids, self.scenario
        for key in ("changes", "outages", "joins"):
            for number, event in enumerate(getattr(scenario, key), start=1):
                where = f"{self.title}: {key}[{number}]"
                if event.round >= self.rounds:
                    raise SimulationError(f"{where}.round: give one before the run ends, at {self.rounds}")
                if unknown := set(getattr(event, "sensors", ())).difference(ids):
                    known = f"the ids run from {ids[0]!r} to {ids[-1]!r}"
                    raise SimulationError(f"{where}.sensors: there is no {min(unknown)!r}; {known}")
        if not self.members(0):
            raise SimulationError(f"{self.title}: joins: leave at least one sensor there from the start")

    @property
    def ids(self) -> list[str]:
        return [sensor["id"] for sensor in self.sensors]

    @property
    def seed(self) -> int:
        """The seed of the network's schedule."""
        return self.random.seed % (MAX_SEED + 1)

    @property
    def name(self) -> str:
        """The title as a valid network name, short enough to take a suffix."""
        plain = unicodedata.normalize("NFKD", self.title).encode("ascii", "ignore").decode()
        return "-".join(re.findall("[A-Za-z0-9_]+", plain)).lstrip("_-")[:40] or "network"

    def settings(self) -> dict[str, Any]:
        """The network's settings as the API takes them. A percentage counts the initial sensors."""
        network, sensors = self.scenario.network, self.members(0)
        budget = network.budget.readings(len(sensors))
        return dict(network) | {"sensors": sensors, "budget": budget, "seed": self.seed}

    def members(self, round: int) -> list[dict[str, Any]]:
        """The sensors that have joined by this round."""
        absent = {id for join in self.scenario.joins if join.round > round for id in join.sensors}
        return [sensor for sensor in self.sensors if sensor["id"] not in absent]

    def with_network(self, **settings: object) -> Self:
        """The same world under other settings of the network."""
        return replace(self, scenario=self.scenario.with_network(**settings))


def _positions(spec: SensorsSpec, random: RandomStreams) -> Array:
    """Shape (n, 2), within the unit square."""
    if spec.layout == "scattered":
        return random.generator("layout").random((spec.count, 2))
    across = math.ceil(math.sqrt(spec.count))
    row, column = np.divmod(np.arange(spec.count), across)
    positions: Array = (np.column_stack([column, row]) + 0.5) / across
    return positions
