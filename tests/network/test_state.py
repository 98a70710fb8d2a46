import numpy as np
import pytest

from covnet.network.change import Change
from covnet.network.closing import OpenRounds
from covnet.network.commands import Close, Flush, Reconfigure, Review
from covnet.network.flags import warnings
from tests.network.stream import Stream, packed, plain


def test_a_batch_closes_when_the_last_sensor_declares_its_end():
    stream = Stream()
    stream.report("a", 3)
    stream.declare(25, "a")
    stream.declare(8, "b")
    assert stream.status.batches == 0
    stream.declare(9, "b")
    assert (stream.status.batches, stream.status.rounds, stream.status.next_round) == (1, 10, 10)
    assert stream.state.tally.plan_version == 1


def test_batches_without_readings_are_skipped():
    stream = Stream()
    stream.report("a", 10**9)
    stream.report("a", 10**12 + 5)
    stream.declare(10**15 - 1)
    assert (stream.status.batches, stream.status.rounds, stream.status.next_round) == (2, 20, 10**15)


def test_a_flush_cuts_a_batch_in_two_parts_that_weigh_by_their_rounds():
    stream = Stream(late_rounds=0)
    stream.report("a", 2)
    stream.declare(3, "b")
    stream.obey(Flush())
    assert stream.status.rounds == 4
    stream.report("a", 3)
    stream.report("a", 4)
    stream.declare(9)
    assert (stream.status.batches, stream.status.rounds) == (2, 10)
    assert stream.counters == {"accepted": 3, "folded": 2, "late": 1}
    assert [(late.sensor, late.round) for late in stream.state.output.late] == [("a", 3)]


def test_the_first_copy_of_a_reading_counts():
    stream = Stream("a")
    for value in (5.0, 7.0, 9.0):
        stream.report("a", 0, value)
    stream.obey(Flush())
    assert stream.state.folding.moments.estimate().mean.tolist() == [5.0]
    assert stream.counters == {"accepted": 3, "folded": 1, "duplicate": 2}


def test_a_resent_request_leaves_no_trace_even_after_its_batch_closed():
    stream = Stream()
    request = packed([0, 1], 4, [1.0, 2.0], 1, progress=9, id="x")
    stream.add(request, request)
    assert stream.counters == {"accepted": 2, "folded": 2}


def test_a_reading_without_p_takes_the_plan_of_that_moment():
    stream = Stream(budget=1)
    stream.add(packed([0, 0, 1, 1], [0, 1, 0, 1], [0.0, 1.0, 0.0, 3.0], progress=9), packed([0, 1], 10, 1.0))
    assert stream.state.folding.updates[0].batch.readings.p.tolist() == [0.5] * 4
    assert stream.state.open.pending.readings.p.tolist() == pytest.approx([0.25, 0.75])


def test_one_bad_reading_does_not_spoil_its_packed_entry():
    stream = Stream()
    stream.add(packed([0, 1, 7, 0], [0, 0, 0, 1], [1.0, np.inf, 1.0, 1.0], [1, 1, 1, 2]))
    assert stream.counters == {"accepted": 4, "invalid": 3, "pending": 1}
    assert [entry.reason.split()[0] for entry in stream.state.output.invalid] == ["value", "sensor", "p"]


def test_a_node_cannot_forge_a_command():
    stream = Stream()
    stream.report("a", 0)
    stream.add(plain(command=Flush().model_dump_json(), secret="a guess"))
    assert stream.counters == {"accepted": 2, "invalid": 1, "pending": 1}


def test_a_silent_sensor_holds_nobody_up_and_gives_up_its_share_until_it_returns():
    stream = Stream("abc", budget=1.5, policy="uniform", min_p=0.1)
    stream.report("a", 0)
    stream.declare(9, "a")
    stream.declare(9, "b")
    stream.obey(Review(silent=[2], heard_by=3))
    assert stream.status.batches == 1
    assert stream.state.plan == pytest.approx([0.7, 0.7, 0.1])
    stream.report("c", 12)
    stream.obey(Review(silent=[], heard_by=5))
    assert stream.state.plan == pytest.approx([0.5, 0.5, 0.5])


def test_a_sensor_heard_after_the_decision_is_not_silenced():
    stream = Stream()
    stream.report("a", 0)
    stream.report("b", 0)
    stream.obey(Review(silent=[1], heard_by=1))
    assert stream.state.open.live.all()


def test_retiring_the_only_live_sensor_revives_the_rest():
    stream = Stream(budget=1)
    stream.obey(Review(silent=[1], heard_by=0))
    stream.obey(
        Reconfigure(settings=Change(retire_sensors=["a"]).applied_to(stream.state.settings), version=1)
    )
    assert stream.state.open.live.tolist() == [False, True]
    assert stream.state.plan.tolist() == [0, 1]


def test_a_close_that_comes_too_late_changes_nothing():
    stream = Stream()
    stream.declare(29)
    stream.obey(Close(through=9))
    assert stream.status.next_round == 30


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(OpenRounds, "AHEAD", 100)
    monkeypatch.setattr(OpenRounds, "RESERVE", 100)


@pytest.mark.usefixtures("small_limits")
def test_far_off_readings_are_first_held_back_and_then_shed():
    stream = Stream("abc")
    stream.add(packed([0, 1], 0, 1.0), packed(2, 10**6 + np.arange(150), 1.0))
    assert 10**6 < stream.state.open.admission_limit < 10**6 + 150
    stream.add(packed(2, 10**7 + np.arange(1000), 1.0))
    assert stream.counters["pending"] <= 200
    assert stream.state.open.pending.count_through(0) == 2
    assert "clocks" in stream.state.output.invalid[-1].reason


@pytest.mark.usefixtures("small_limits")
def test_readings_that_most_sensors_have_passed_are_folded_rather_than_shed():
    stream = Stream()
    stream.add(packed(np.tile([0, 1], 500), np.arange(500).repeat(2), 1.0))
    assert stream.counters == {"accepted": 1000, "folded": 980, "pending": 20}
    assert stream.state.open.admission_limit is None


def test_a_sensor_that_reads_only_outside_its_range_is_not_said_to_be_unheard():
    stream = Stream([{"id": "a", "valid": [-40, 85]}, "b"])
    stream.add(packed(0, np.arange(30), -127.0, 1), packed(1, np.arange(30), np.arange(30.0), 1, progress=29))
    assert "last 30 readings were outside its `valid` range" in stream.flags["a"]["silent"]


def test_the_matrix_warns_of_a_sensor_that_died_but_not_of_one_that_has_no_entries():
    stream = Stream("abc")
    stream.add(packed(0, np.arange(10), np.arange(10.0), 1))
    stream.add(packed(1, np.arange(100), np.arange(100.0), 1, progress=99))
    assert list(stream.flags) == ["a", "c"]
    ((sensor, [warning]),) = warnings(stream.state).items()
    assert sensor == "a"
    assert "nothing of the rounds after 9" in warning
