"""Networks on the clock, whose entries arrive at true times while some devices tell other ones."""

import numpy as np
import pytest

from covnet.network.commands import CatchUp, Close, Flush
from tests.network.stream import Stream, command, packed

NOW = 29_000_000  # a round of one minute, in 2025


def run(stream, rounds, offsets):
    """Each sensor reports in every round, with its clock so many rounds off."""
    for round in rounds:
        values = np.random.default_rng(round).normal(size=len(offsets))
        stream.add(packed(np.arange(len(offsets)), round + np.array(offsets), values, 1), at=60 * round + 1)
        if round % 10 == 9:
            stream.obey(CatchUp(), Close(through=round))


@pytest.mark.parametrize(("offset", "words"), [(60, "3,599 seconds before"), (-60, "3,601 seconds after")])
def test_a_device_in_another_time_zone_is_flagged(offset, words):
    stream = Stream("abc", period_seconds=60)
    run(stream, range(NOW, NOW + 15), [0, offset, 0])
    stream.restart()
    run(stream, range(NOW + 15, NOW + 100), [0, offset, 0])
    assert [id for id, flags in stream.flags.items() if "clock" in flags] == ["b"]
    assert words in stream.flags["b"]["clock"]


def test_a_fast_clock_stays_flagged_until_its_wrong_readings_are_reset():
    stream = Stream(period_seconds=60)
    run(stream, range(NOW, NOW + 30), [0, 60])
    run(stream, range(NOW + 30, NOW + 50), [0, 0])
    assert "time zone" in stream.flags["b"]["clock"]
    stream.change(reset_sensors=["b"])
    run(stream, range(NOW + 50, NOW + 120), [0, 0])
    assert (stream.flags, stream.status.counters.duplicate) == ({}, 0)


def test_clocks_that_are_all_off_alike_are_not_flagged():
    stream = Stream(period_seconds=60)
    run(stream, range(NOW, NOW + 200), [60, 60])
    assert stream.flags == {}


def test_a_device_that_sends_in_bursts_is_not_flagged_until_it_is_stuck():
    stream = Stream(period_seconds=60, policy="listen")
    for first in range(NOW, NOW + 600, 50):
        run(stream, range(first, first + 50), [0])
        assert "stuck" not in stream.flags.get("b", {})
        values = np.cos(np.arange(50)) * (first < NOW + 550)
        stream.add(packed(1, np.arange(first, first + 50), values, 1))
    stream.obey(CatchUp())
    assert list(stream.flags["b"]) == ["stuck"]


@pytest.mark.parametrize("wrong", [1, 2])
def test_one_true_clock_outweighs_those_that_start_in_1970(wrong):
    stream = Stream("abc"[: wrong + 1], period_seconds=60)
    run(stream, range(NOW, NOW + 20), [0] * (wrong + 1))
    run(stream, range(NOW + 20, NOW + 400), [0] + [-NOW] * wrong)
    assert (stream.status.next_round, stream.status.rounds) == (NOW + 400, 400)
    assert list(stream.flags) == list("bc"[:wrong])


def test_wrong_progress_does_not_hold_a_value_into_the_future():
    stream = Stream([{"id": "a", "hold_seconds": 86_400}, "b"], period_seconds=60)
    run(stream, range(NOW, NOW + 20), [0, 0])
    stream.declare(NOW + 100_009)
    run(stream, range(NOW + 20, NOW + 50), [0, 0])
    assert (stream.status.rounds, stream.counters) == (50, {"accepted": 100, "folded": 100})


@pytest.mark.parametrize("offsets", [[60, 0], [60, 0, 0], [60, 60]])
def test_a_flush_does_not_follow_a_reading_that_is_an_hour_early(offsets):
    stream, n = Stream("abc"[: len(offsets)], period_seconds=60), len(offsets)
    run(stream, range(NOW, NOW + 22), [0] * n)
    run(stream, [NOW + 22], offsets)
    run(stream, [NOW + 23], [0] * n)
    wrong = {id: ["clock"] for id, offset in zip("abc", offsets, strict=False) if offset}
    assert {id: list(flags) for id, flags in stream.flags.items()} == wrong
    stream.obey(Flush())
    assert (stream.status.next_round, stream.counters["invalid"]) == (NOW + 24, len(wrong))
    run(stream, range(NOW + 24, NOW + 100), [0] * n)
    assert stream.counters["folded"] == 100 * n - len(wrong)
    assert {id: list(flags) for id, flags in stream.flags.items()} == wrong


@pytest.mark.parametrize(("step", "p"), [(1, 1), (30, 0.1)])
def test_a_flush_follows_a_sender_that_runs_steadily_ahead_of_the_clock(step, p):
    stream, rounds = Stream(period_seconds=60), NOW + np.arange(0, 300, step)
    stream.add(
        packed(1, [NOW], [1.0], 1), packed(0, rounds, np.cos(rounds), p), command(Flush()), at=60 * NOW
    )
    assert stream.counters == {"accepted": len(rounds) + 1, "folded": len(rounds) + 1}


def test_a_clock_that_falls_back_to_before_the_start_is_blamed_and_nobody_else():
    stream = Stream("abc", period_seconds=60)
    run(stream, range(NOW, NOW + 30), [0, 0, 0])
    run(stream, range(NOW + 30, NOW + 150), [-80, 0, 0])
    assert list(stream.flags) == ["a"]
    assert "clock" in stream.flags["a"]
    assert "raise `late_rounds`" not in stream.flags["a"]["late"]
