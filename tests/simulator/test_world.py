"""Fields, nodes and links, with no service."""

from dataclasses import replace

import numpy as np
import pytest

from covnet.client import Plan
from sensors_sim.results.scoring import periodic, relative_error
from sensors_sim.scenarios.schema import Scenario
from sensors_sim.world.link import Link
from sensors_sim.world.nodes import Nodes
from sensors_sim.world.simulation import Simulation

ALWAYS = range(10**9)


def world(count=6, seed=0, **tables):
    scenario = Scenario.model_validate({"sensors": {"count": count}, **tables})
    return Simulation.from_scenario("test", scenario, seed=seed)


def plan_of(simulation, p):
    n = len(simulation.ids)
    return Plan(
        version=0,
        sensors=simulation.ids,
        p=[p] * n,
        budget=p * n,
        batch_size=100,
        next_round=0,
        period_seconds=None,
        start_time=None,
        network_id="one",
    )


def sent(simulation, rounds, p=1.0, own=slice(None)):
    nodes = Nodes(simulation, own)
    return nodes.play(range(rounds), plan_of(simulation, p), ALWAYS), nodes.activity


def carried(rounds, **link):
    simulation = world(link=link)
    readings, _ = sent(simulation, rounds)
    channel = Link(simulation.scenario.link, simulation.random)
    return np.concatenate([channel.carry(readings, range(rounds)), channel.arrivals()])


@pytest.mark.parametrize(
    "field",
    [
        {"mean": 1e6},
        {"kernel": "gaussian", "persistence": 5.0},
        {"lively": 2, "cycle_rounds": 50, "cycle_amplitude": 8.0},
    ],
)
def test_a_field_has_the_covariance_that_it_claims(field):
    simulation = world(field=field)
    stretches = simulation.field.values(range(50_000)).reshape(50, 1000, 6) - field.get("mean", 0)
    moments = stretches.transpose(0, 2, 1) @ stretches / 1000
    standard_error = moments.std(axis=0, ddof=1) / np.sqrt(50)
    assert (np.abs(moments.mean(axis=0) - simulation.field.truth(0)) < 4 * standard_error).all()


@pytest.mark.parametrize("sampling", ["together", "staggered"])
def test_nodes_read_when_the_client_says_that_they_are_due(sampling):
    simulation = world(nodes={"clock_skew": 3})
    # The plan's order is not the simulation's, as when sensors have joined.
    plan = replace(plan_of(simulation, 0.3), sensors=simulation.ids[::-1], sampling=sampling, seed=5)
    readings = Nodes(simulation, slice(None)).play(range(200), plan, range(10, 190))
    due = {(i, t) for i, id in enumerate(simulation.ids) for t in range(10, 190) if plan.due(id, t)}
    assert set(readings[["sensor", "round"]].tolist()) == due


def test_persistence_holds_across_the_blocks_that_a_field_is_drawn_in():
    field = world(count=1, field={"persistence": 100.0, "noise": 0.0, "sd_spread": 0.0}).field
    x = field.values(range(50_000))[:, 0]
    decay = np.exp(-1 / 100)
    shocks = (x[1:] - decay * x[:-1]) / np.sqrt(1 - decay**2)
    assert shocks.var() == pytest.approx(1, abs=4 * np.sqrt(2 / len(shocks)))
    assert np.abs(shocks).max() < 5.5


def test_a_late_starter_sees_the_same_field():
    whole = world(field={"persistence": 50.0}).field.values(range(3000))
    assert np.array_equal(world(field={"persistence": 50.0}).field.values(range(2345, 3000)), whole[2345:])


def test_a_change_takes_effect_at_its_round_and_keeps_the_keys_that_it_leaves_out():
    field = world(
        rounds=1000, field={"sd": 3.0, "sd_spread": 0.0}, changes=[{"round": 400, "mean": 1e3}]
    ).field
    assert np.array_equal(field.values(range(398, 402))[:, 0] > 500, [False, False, True, True])
    assert np.diag(field.truth(400)) == pytest.approx(9)
    assert field.values(range(1000, 1001)).max() < 500  # the story starts over


def test_nodes_report_at_their_rate_and_apart_from_each_other():
    readings, _ = sent(world(count=2), 20_000, p=0.25)
    both = np.count_nonzero(np.bincount(readings["round"]) == 2)
    assert len(readings) == pytest.approx(10_000, abs=4 * np.sqrt(40_000 * 0.25 * 0.75))
    assert both == pytest.approx(1250, abs=4 * np.sqrt(1250))


def test_slices_together_send_what_one_process_would():
    whole, _ = sent(world(), 300, p=0.3)
    parts = np.concatenate([sent(world(), 300, p=0.3, own=slice(i, None, 4))[0] for i in range(4)])
    assert np.array_equal(np.sort(parts), np.sort(whole))


def test_a_silent_node_still_pays_for_its_first_plan_and_its_progress():
    _, activity = sent(world(), 500, p=1e-9)
    assert set(activity.readings) == {0}
    assert set(activity.messages) == {1 + 1 + 5}


def test_a_node_learns_of_a_plan_only_by_speaking_and_states_the_p_that_it_used():
    simulation = world(count=20)
    nodes, old = Nodes(simulation, slice(None)), plan_of(simulation, 0.2)
    nodes.play(range(100), old, ALWAYS)
    readings = nodes.play(range(100, 200), replace(old, version=1, p=[0.9] * 20), ALWAYS)
    for sensor in range(20):
        first, *rest = readings["p"][readings["sensor"] == sensor]
        assert (first, set(rest)) == (0.2, {0.9})


def test_nodes_that_miss_every_plan_keep_their_first():
    simulation = world(nodes={"stale_plans": 1.0})
    nodes, old = Nodes(simulation, slice(None)), plan_of(simulation, 0.2)
    nodes.play(range(100), old, ALWAYS)
    assert set(nodes.play(range(100, 300), replace(old, version=1, p=[0.9] * 6), ALWAYS)["p"]) == {0.2}


def test_a_skewed_clock_is_off_by_the_same_rounds_throughout():
    readings, _ = sent(world(count=50, nodes={"clock_skew": 2}), 50)
    offsets = set(zip(readings["sensor"], readings["round"] - readings["time"], strict=True))
    assert len(offsets) == 50
    assert {offset for _, offset in offsets} == {-2, -1, 0, 1, 2}
    assert readings["round"].min() == 0


def test_a_node_is_silent_through_its_outage_and_returns():
    readings, _ = sent(world(outages=[{"sensors": ["sensor-2"], "round": 10, "rounds": 20}]), 50)
    assert list(readings["round"][readings["sensor"] == 1]) == [*range(10), *range(30, 50)]


def test_a_node_stops_when_its_battery_is_flat():
    readings, activity = sent(
        world(battery={"capacity": 100.0, "idle": 1.0, "reading": 2.0, "message": 4.0}), 50
    )
    assert readings["round"].max() == 12  # 4 for the first plan, then 7 a round for 13 rounds
    assert activity.flat.all()


def test_a_link_loses_its_share():
    assert len(carried(5000, loss=0.2)) == pytest.approx(24_000, abs=4 * np.sqrt(30_000 * 0.2 * 0.8))


def test_bursts_have_the_share_and_the_length_asked_for():
    arrived = carried(20_000, burst_loss=0.2, burst_rounds=10.0)
    gaps = np.concatenate([np.diff(arrived["round"][arrived["sensor"] == i]) - 1 for i in range(6)])
    bursts = gaps[gaps > 0]
    assert bursts.mean() == pytest.approx(10, abs=4 * bursts.std() / np.sqrt(len(bursts)))
    assert bursts.sum() == pytest.approx(24_000, abs=4 * np.sqrt((bursts**2).sum()))


def test_a_slow_link_reorders_and_repeats_readings_but_loses_none():
    arrived = carried(1000, delay=5, duplicates=0.1)
    assert len(np.unique(arrived[["sensor", "round"]])) == 6000
    assert len(arrived) == pytest.approx(6600, abs=4 * np.sqrt(6000 * 0.1 * 0.9))
    assert set(arrived["time"] - arrived["round"]) == set(range(6))
    assert (np.diff(arrived["round"]) < 0).any()


def test_the_periodic_baseline_is_the_covariance_of_every_fourth_round():
    simulation = world()
    values = simulation.field.values(range(2500))
    estimate = periodic(simulation, 2500, 4, 0.3)
    assert sum(np.allclose(estimate, np.cov(values[start::4].T, bias=True)) for start in range(4)) == 1


def test_the_error_skips_entries_without_a_truth_and_counts_those_without_an_estimate():
    assert relative_error(np.array([3.0, np.nan, 9.0]), np.array([3.0, 4.0, np.nan])) == 0.8
    assert relative_error(np.zeros(2), np.zeros(2)) == 0
    assert relative_error(np.ones(2), np.zeros(2)) is None
