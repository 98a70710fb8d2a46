import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covnet.estimation.sampling import (
    MAX_SEED,
    SAMPLINGS,
    check_schedule,
    draws,
    is_due,
    next_due,
    pair_probabilities,
    threshold,
)

SCHEDULED = ["together", "staggered"]
VECTORS = json.loads((Path(__file__).parents[2] / "docs/sampling-vectors.json").read_text())
SEED = 11


@pytest.mark.parametrize("vector", VECTORS)
def test_the_published_vectors_hold(vector):
    way, seed, sensor, first = (vector[key] for key in ("sampling", "seed", "sensor", "first_round"))
    assert threshold(vector["p"]) == vector["threshold"]
    assert draws(way, seed, range(first, first + 1), sensor + 1)[0, sensor] * 2**30 == vector["draw"]
    starts = [first, *(round + 1 for round in vector["due"][:-1])]
    assert [next_due(way, seed, sensor, start, vector["threshold"]) for start in starts] == vector["due"]


@given(
    way=st.sampled_from(SCHEDULED),
    seed=st.integers(0, MAX_SEED),
    first=st.integers(0, 10**15) | st.integers(2**32 - 200, 2**32),
    p=st.floats(0.02, 1) | st.sampled_from([0.125, 0.25, 0.5]),
)
def test_one_round_many_rounds_and_the_next_due_round_agree(way, seed, first, p):
    rounds = range(first, first + 200)
    due = first + np.flatnonzero(draws(way, seed, rounds, 3)[:, 2] < p)
    assert [t for t in rounds if is_due(way, seed, 2, t, threshold(p))] == due.tolist()
    assert [next_due(way, seed, 2, int(t), threshold(p)) for t in (first, *due[:-1] + 1)] == due.tolist()


def test_a_sensor_with_no_p_is_never_due():
    assert next_due("together", SEED, 0, 0, threshold(0)) is None
    assert not any(is_due("together", SEED, 0, t, threshold(0)) for t in range(100))


@pytest.mark.parametrize("way", SAMPLINGS)
def test_each_round_and_each_pair_has_its_probability_over_the_seeds(way):
    p, seeds = np.array([0.1, 0.25, 0.25, 0.7]), 2000
    due = np.array([draws(way, seed, range(63, 66), 4) < p for seed in range(seeds)], dtype=float)
    expected = pair_probabilities(way, p)
    seen = np.einsum("sti,stj->tij", due, due) / seeds
    assert (np.abs(seen - expected) < 4 * np.sqrt(expected * (1 - expected) / seeds)).all()


@pytest.mark.parametrize("way", SCHEDULED)
@pytest.mark.parametrize("p", [0.1, 0.25, 0.5])
def test_no_common_cycle_is_aliased_and_no_gap_is_long(way, p):
    rounds = 5760
    due = np.array([draws(way, seed, range(rounds), 1)[:, 0] < p for seed in range(100)])
    # The error in a cycle's mean, as a multiple of what independent coins leave. Products of readings
    # have twice the cycle's frequency.
    error = np.sqrt((np.abs(np.fft.rfft(due - p)) ** 2).mean(axis=0) / (rounds * p * (1 - p)))
    cycles = (4, 8, 12, 24, 48, 96, 144, 288)
    assert max(error[harmonic * rounds // cycle] for cycle in cycles for harmonic in (1, 2)) < 1.1
    assert max(np.diff(np.flatnonzero(row)).max() for row in due) < 4 / p


def checked(ways, weights, size):
    """Check the weights in batches. `ways` gives the network's way of sampling in a round."""
    masks, off, doubt = [], 0, ()
    for first in range(0, len(weights), size):
        batch = weights[first : first + size]
        mask, counts, doubt = check_schedule(ways(first), SEED, first, batch, doubt)
        masks.append(np.zeros(batch.shape, dtype=bool) if mask is None else mask)
        off = off + counts
    return np.concatenate(masks), off


@pytest.mark.parametrize("size", [1, 7, 500])
@pytest.mark.parametrize("p", [0.1, 0.25, 0.5, 0.9])
def test_only_nodes_that_follow_the_shared_schedule_are_on_it(size, p):
    rounds = range(1500)
    shared, own, staggered = (draws(way, SEED, rounds, 1)[:, 0] for way in ("together", *SAMPLINGS[::2]))
    stale_p = np.where(np.arange(1500) < 700, p / 2, p)
    timer = np.diff(np.floor(np.arange(1501) * p)) > 0
    lossy = (shared < p) & (own > 0.3)
    weights = np.column_stack(
        [(shared < stale_p) / stale_p, lossy / p, (own < p) / p, (staggered < p) / p, timer / p]
    )
    mask, off = checked(lambda _: "together", weights, size)
    assert (mask[:, :2] == (weights[:, :2] > 0)).all()
    assert not off[:2].any()
    assert not mask[200:, 2:].any()
    assert (off[2:] > 0.5 * (1 - p) * p * 1500).all()


@pytest.mark.parametrize("rounded", [np.float32, lambda p: np.round(p, 2)])
def test_a_rounded_p_is_still_on_the_schedule(rounded):
    p = np.array([0.1049, 0.2549, 1 / 3, 0.9949])
    for way in SCHEDULED:
        weights = (draws(way, SEED, range(3000), 4) < p) / rounded(p)
        mask, off = checked(lambda _, way=way: way, weights, 100)
        assert not off.any()
        assert (mask == ((weights > 0) & (way == "together"))).all()


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("other", ["independent", "staggered"])
def test_nodes_are_followed_through_changes_of_the_way(size, other):
    rounds, n = range(900), 40
    # The network samples together from round 300 to 600, and each node hears of a change a little later.
    t = np.arange(900)[:, None] - np.arange(n) // 4
    on_shared = (t >= 300) & (t < 600)
    weights = 4.0 * (
        np.where(on_shared, draws("together", SEED, rounds, n), draws(other, SEED, rounds, n)) < 0.25
    )
    mask, _ = checked(lambda first: "together" if 300 <= first < 600 else other, weights, size)
    assert not mask[:300].any()
    assert (mask != (on_shared & (weights > 0))).sum() < 4 * n  # of 225 readings each


def test_staggered_counts_the_readings_off_a_sensors_own_schedule():
    weights = 4.0 * (draws("staggered", SEED, range(2000), 3) < 0.25)
    weights[:, 1] = 4.0 * (draws("independent", SEED, range(2000), 1)[:, 0] < 0.25)
    mask, off, _ = check_schedule("staggered", SEED, 0, weights)
    assert mask is None
    assert off[0] == off[2] == 0
    assert off[1] == pytest.approx(375, abs=70)


def test_a_way_without_a_schedule_and_a_bad_seed_are_refused():
    with pytest.raises(ValueError, match="'together' or 'staggered'"):
        is_due("independent", 0, 0, 0, 1)
    with pytest.raises(ValueError, match="seed must be"):
        draws("together", 2**32, range(1), 1)
