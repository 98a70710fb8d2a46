"""A plan's answers, checked against the service's own schedule."""

from dataclasses import replace

import numpy as np
import pytest

from covnet.client import Plan
from covnet.estimation.sampling import draws

OLD_REPLY = {
    "version": 3,
    "sensors": ["a", "b", "c", "d"],
    "p": [0.25, 0.03, 1.0, 0.0],
    "budget": 1.28,
    "batch_size": 100,
    "next_round": 300,
    "period_seconds": 10.0,
    "start_time": "1970-01-01T00:00:00Z",
    "network_id": "first",
}
PLAN = Plan.from_dict(OLD_REPLY)


def due(plan, rounds):
    return np.array([[plan.due(id, round) for id in plan.sensors] for round in rounds])


@pytest.mark.parametrize("sampling", ["together", "staggered"])
@pytest.mark.parametrize("first", [0, 2**32 - 500, 10**14])
def test_due_is_the_services_schedule(sampling, first):
    rounds, plan = range(first, first + 1000), replace(PLAN, sampling=sampling, seed=2**32 - 5)
    np.testing.assert_array_equal(due(plan, rounds), draws(sampling, plan.seed, rounds, 4) < plan.p)


def test_independent_coins_are_independent_of_each_other_and_of_the_round_before():
    coins = due(replace(PLAN, sensors=["a", "b"], p=[0.25, 0.25]), range(20_000))
    for hits, p in [
        (coins[:, 0], 1 / 4),
        (coins.all(axis=1), 1 / 16),
        (coins[1:, 0] & coins[:-1, 0], 1 / 16),
    ]:
        assert abs(hits.mean() - p) < 4 * np.sqrt(p * (1 - p) / len(hits))


@pytest.mark.parametrize("sampling", ["independent", "together", "staggered"])
def test_next_due_is_the_first_due_round(sampling):
    plan = replace(PLAN, sampling=sampling)
    rounds = np.flatnonzero(due(plan, range(400))[:, 1])
    assert [plan.next_due("b", round) for round in [0, *rounds[:-1] + 1]] == rounds.tolist()
    assert (plan.next_due("c", 7), plan.next_due(3, 7)) == (7, None)


@pytest.mark.parametrize("sensor", ["typo", -1, 4])
def test_an_unknown_sensor_is_named(sensor):
    with pytest.raises(KeyError, match=f"no sensor {sensor!r}"):
        PLAN.due(sensor, 0)


def test_a_time_gets_the_services_round():
    assert [PLAN.round_at(time) for time in (9.9, 10, 14.9, 15)] == [0, 1, 1, 1]
    assert [replace(PLAN, round_to="nearest").round_at(time) for time in (9.9, 10, 14.9, 15)] == [1, 1, 1, 2]


def test_an_older_services_plan_is_read_and_can_be_saved():
    assert PLAN.sampling == "independent"
    assert PLAN.to_dict().items() >= OLD_REPLY.items()
    assert Plan.from_dict(PLAN.to_dict()) == PLAN
