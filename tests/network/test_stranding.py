"""No wrong clock and no restarted counter leaves a network unable to fold true readings."""

import numpy as np
import pytest

from covnet.network.commands import CatchUp, Flush
from tests.network.stream import Stream, packed


def send(stream, first, count, *, sensors=(0, 1), seed=0, progress=True):
    rounds = np.arange(first, first + count).repeat(len(sensors))
    values = np.random.default_rng([seed, first]).normal(size=len(rounds))
    stream.add(packed(np.tile(sensors, count), rounds, values, 1, progress=rounds[-1] if progress else None))


@pytest.mark.parametrize("far", [150, 700, 10**5, 2**32 - 1, 10**15 - 100])
@pytest.mark.parametrize("fault", ["one sensor", "every sensor", "progress", "a spell"])
@pytest.mark.parametrize("before", [0, 35])
def test_true_readings_are_all_folded_after_a_leap_and_a_flush(far, fault, before):
    stream = Stream()
    if before:
        send(stream, 0, before)
    if fault == "progress":
        stream.declare(far)
    else:
        count, sensors = (30 if fault == "a spell" else 1), ((0,) if fault == "one sensor" else (0, 1))
        send(stream, far, count, sensors=sensors, progress=fault != "one sensor")
    stream.obey(Flush())
    stream.restart()
    folded = stream.status.counters.folded
    for first in range(before, before + 100, 5):
        send(stream, first, 5)
    stream.obey(Flush())
    assert stream.status.counters.folded == folded + 200
    assert stream.status.counters.late == 0
    if far > 150:
        assert stream.status.next_round == before + 100
        assert "clock" in stream.flags["a"]
        assert ("b" in stream.flags) == (fault != "one sensor")


def test_a_flush_sets_aside_a_stray_and_adds_no_rounds_for_it():
    stream = Stream()
    send(stream, 0, 7, progress=False)
    stream.report("a", 2**32 - 1)
    assert "clock" in stream.flags["a"]
    stream.obey(Flush())
    assert (stream.status.rounds, stream.status.next_round) == (7, 7)
    assert stream.counters == {"accepted": 15, "folded": 14, "invalid": 1}


def test_a_network_whose_counters_all_start_again_goes_on_and_loses_nothing():
    stream = Stream()
    send(stream, 0, 500)
    for first in range(0, 60, 5):
        send(stream, first, 5, seed=1)
    assert stream.counters == {"accepted": 1120, "folded": 1120}
    assert stream.status.next_round == 60


def test_a_recording_that_is_sent_again_is_not_folded_again():
    stream = Stream()
    for _ in range(2):
        for first in range(1000, 1500, 50):
            send(stream, first, 50)
            stream.obey(CatchUp())
    assert stream.counters == {"accepted": 2000, "folded": 1000, "late": 800, "duplicate": 200}


def test_old_data_that_runs_into_folded_rounds_is_not_folded_twice():
    stream = Stream(period_seconds=1, start_time=0)
    send(stream, 1000, 50)
    for first in range(500, 1100, 50):
        send(stream, first, 50)
    assert stream.counters == {"accepted": 1300, "folded": 1200, "late": 100}
    assert stream.flags == {}


def test_one_sensor_that_stays_behind_takes_nobody_with_it():
    stream = Stream("abc")
    send(stream, 10**6, 50, sensors=(0, 1, 2))
    send(stream, 0, 300, sensors=(2,), progress=False)
    stream.obey(Flush())
    assert stream.status.next_round == 10**6 + 50


def test_an_operator_can_send_a_network_back_to_any_round():
    stream = Stream()
    send(stream, 0, 45)
    send(stream, 0, 15, seed=1)
    assert "started again" in stream.flags["a"]["clock"]
    stream.change(next_round=15)
    send(stream, 15, 25, seed=1)
    assert stream.counters == {"accepted": 170, "folded": 140, "duplicate": 30}
    assert (stream.status.next_round, stream.flags) == (40, {})


def test_one_straggler_does_not_send_a_network_back_whatever_its_horizon():
    stream = Stream("a", late_rounds=0)
    send(stream, 100, 10, sensors=(0,))
    send(stream, 0, 1, sensors=(0,))
    assert (stream.status.next_round, stream.status.counters.late) == (110, 1)


@pytest.mark.parametrize(("before", "wrong"), [(range(500, 900), None), (range(100), range(1100, 1400))])
def test_rounds_that_were_folded_under_a_wrong_count_are_folded_again_when_truly_reached(before, wrong):
    stream = Stream()
    for rounds in filter(None, (before, wrong)):
        send(stream, rounds.start, len(rounds))
    folded, start = stream.status.counters.folded, 400 if wrong else 0
    for first in range(start, 1500, 50):
        send(stream, first, 50, seed=1)
    assert stream.counters["folded"] == stream.counters["accepted"] == folded + 2 * (1500 - start)


@pytest.mark.parametrize(("restart", "flags"), [(40, ["clock"]), (500, ["late", "clock"])])
def test_one_of_two_counters_that_starts_again_stays_flagged_and_takes_nobody_with_it(restart, flags):
    stream = Stream()
    send(stream, 0, restart)
    for first in range(restart, restart + 1500, 50):
        send(stream, first - restart, 50, sensors=(0,), seed=1, progress=False)
        send(stream, first, 50, sensors=(1,))
    assert stream.status.next_round == restart + 1500
    assert {id: list(raised) for id, raised in stream.flags.items()} == {"a": flags}


def test_counters_that_have_only_just_started_again_are_told_so():
    stream = Stream()
    send(stream, 0, 1500)
    send(stream, 0, 8)
    assert list(stream.flags["a"]) == ["late"]  # these are repeats
    stream = Stream()
    send(stream, 0, 1500)
    send(stream, 0, 8, seed=1)
    assert all("started again" in stream.flags[id]["clock"] for id in "ab")


@pytest.mark.parametrize("reset", [False, True])
def test_the_flag_for_a_stray_is_lowered_in_the_end_or_by_a_reset(reset):
    stream = Stream()
    send(stream, 0, 7)
    stream.report("a", 2**31)
    stream.obey(Flush())
    send(stream, 7, 13)
    assert list(stream.flags) == ["a"]
    if reset:
        stream.change(reset_sensors=["a"])
    send(stream, 20, 20 if reset else 520)
    assert stream.flags == {}


def test_a_reset_clears_a_stray_that_is_still_pending():
    stream = Stream()
    stream.report("a", 2**31)
    send(stream, 0, 20)
    stream.change(reset_sensors=["a"])
    send(stream, 20, 20)
    assert (stream.flags, stream.counters["invalid"]) == ({}, 1)


def test_the_rounds_of_a_wrong_counter_make_no_other_sensor_lossy():
    stream = Stream("abc", batch_size=100)
    send(stream, 0, 50, sensors=(0, 1, 2))
    send(stream, 65_500, 80, sensors=(0,), progress=False)
    stream.obey(Flush())
    send(stream, 50, 250, sensors=(0, 1, 2))
    stream.obey(Flush())
    assert (stream.status.next_round, list(stream.flags)) == (300, ["a"])


def test_a_sensor_that_is_reset_while_it_has_led_the_network_ahead_loses_no_true_readings():
    stream = Stream()
    send(stream, 0, 20)
    stream.report("a", 90)
    stream.obey(Flush())
    send(stream, 20, 5)
    stream.change(reset_sensors=["a"])
    send(stream, 20, 65, seed=1)
    assert stream.counters["invalid"] == 5  # for the rounds before the reset
