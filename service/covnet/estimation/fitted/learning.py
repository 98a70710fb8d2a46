"""Learning the parameters from a window of readings: by a search, or from a warm start."""

import numpy as np

from ..arrays import Floats
from .dynamics import Dynamics, learn_dynamics
from .factors import Factors, learn_factors
from .last_round import calibration, sensor_record
from .memory import SensorMemory
from .parameters import FieldParameters, Scaling
from .sample import Candidate, ScaledReadings, gaps_are_whole_rounds, ratio
from .window import Window

# With less than this, the held-out fifth is too small to choose between models.
_LEAST_ROUNDS = 40
_LEAST_READINGS = 8  # of the average sensor, in the other four fifths
_EVIDENCE = 3.0  # Nats by which time must beat space alone, which is the cheaper model: odds of 20 to 1.
_RECENT = 4  # A lasting fault is looked for in the last quarter of the window.
_UNLEARNING = 4  # Steps of EM on the rounds before that quarter, in which the factors forget such a fault.

TOO_FEW = f"too few readings: a model needs {_LEAST_ROUNDS} rounds, and 10 readings a sensor"
_NO_STRUCTURE = "no structure found: neither other sensors nor the past clearly predict a reading"


def learn(window: Window, fade: Floats, start: FieldParameters | None = None) -> FieldParameters:
    """Return the parameters for a window in which `fade` is each round's weight.

    Given a `start` that has structure and covers the same sensors, its winner is improved, and its rank
    and groups stay. Otherwise both models are searched for, and held-out rounds choose between them.
    """
    scaling = Scaling.of(window, fade)
    sample = scaling.scaled(window, fade)
    rounds, n = sample.values.shape
    if rounds < _LEAST_ROUNDS or sample.training @ sample.seen.sum(axis=1) <= _LEAST_READINGS * n:
        constant = not n and rounds >= _LEAST_ROUNDS and scaling.readings.any()
        shortfall = _NO_STRUCTURE if constant else TOO_FEW
        return FieldParameters(scaling, Factors.none(n), None, 1.0, np.zeros((2, n)), shortfall)
    chosen: Candidate[Dynamics | Factors]
    if not start or start.shortfall or not np.array_equal(start.scaling.modelled, scaling.modelled):
        factors, chosen = _search(sample)
    elif start.dynamics:
        change = ratio(start.scaling.scale, scaling.scale)[scaling.modelled]
        factors, chosen = start.factors, start.dynamics.carried_over(sample, change).judged(sample)
    else:
        factors, chosen = start.factors, start.factors.judged(sample)

    dynamics = chosen.model if isinstance(chosen.model, Dynamics) else None
    earlier = np.arange(rounds) < rounds - rounds // _RECENT
    if factors.rank and dynamics:
        # In a drifting field the other sensors tell the time, so factors can learn to predict a fault.
        factors = factors.improved(sample, fade * earlier, _UNLEARNING)
    elif factors.rank:
        factors = factors.refined(sample)
    return FieldParameters(
        scaling,
        factors,
        dynamics,
        calibration(chosen.surprises[sample.seen[sample.held_out]]),
        sensor_record(factors.surprises(sample)[earlier], sample.seen[earlier]),
        None if dynamics or factors.rank or len(scaling.cycles.periods) else _NO_STRUCTURE,
    )


def _search(sample: ScaledReadings) -> tuple[Factors, Candidate[Dynamics | Factors]]:
    """Return the best model of space alone, and the better of that and the model of space and time."""
    temporal = learn_dynamics(sample)
    spatial = learn_factors(sample, temporal.loss if temporal else np.inf)
    if temporal and temporal.loss < spatial.loss - _EVIDENCE:
        return spatial.model, temporal
    # The losses are those of readings whose neighbours reported too. If no neighbour reports in a gap, space
    # alone can only put the mean there, however small its loss.
    if temporal and gaps_are_whole_rounds(sample.seen) and SensorMemory.of(sample).typical:
        return spatial.model, temporal
    return spatial.model, spatial
