from math import inf

from covnet.network.closing import Deadlines
from covnet.network.commands import Close, Review
from tests.network.stream import Stream, plain

START = 1_700_000_000


def watched(sensors="abc", **settings):
    stream = Stream(sensors, **{"grace_seconds": 5, "silence_seconds": 100} | settings)
    deadlines = Deadlines(stream.state.open, now=0)
    return stream, deadlines, lambda now: deadlines.look(now, START + now)


def test_grace_runs_from_when_most_sensors_have_moved_on():
    stream, deadlines, look = watched()
    stream.declare(9, "a")
    assert look(1) == []
    stream.report("b", 10)
    assert (look(20), deadlines.due) == ([], 25)
    assert look(24.9) == []
    assert look(25) == [Close(through=9)]


def test_each_batch_gets_its_own_grace():
    stream, _, look = watched()
    for now, last_round in ((0, 9), (4, 19)):
        stream.declare(last_round, "a")
        stream.declare(last_round, "b")
        look(now)
    assert look(5) == [Close(through=9)]
    assert look(9) == [Close(through=19)]


def test_one_fast_clock_starts_no_grace():
    stream, _, look = watched("ab")
    stream.report("a", 10**6)
    stream.report("b", 3)
    assert look(0) == look(50) == []


def test_a_sensor_is_silent_once_others_have_gone_on_without_it():
    stream, _, look = watched()
    for now, sensors in ((0, "abc"), (60, "ab")):
        for sensor in sensors:
            stream.report(sensor, 1)
        assert look(now) == []
    assert look(100) == [Review(silent=[2], heard_by=5)]


def test_a_network_that_was_switched_off_blames_no_sensor_and_needs_no_timer():
    stream, deadlines, look = watched()
    for sensor in "abc":
        stream.report(sensor, 1)
    assert (look(0), look(1000), deadlines.due) == ([], [], inf)
    stream.report("a", 2)
    assert look(5000) == look(5099) == []
    assert look(5100) == [Review(silent=[1, 2], heard_by=4)]


def test_a_clocked_batch_closes_when_its_time_is_over():
    stream, deadlines, look = watched(period_seconds=1, start_time=START, silence_seconds=1000)
    stream.report("a", 3)
    assert (look(4), deadlines.due) == ([], 10)
    assert look(10) == []
    assert look(15) == [Close(through=9)]


def test_after_a_restart_nodes_get_two_graces_to_deliver():
    stream, _, _ = watched()
    stream.declare(9, "a")
    stream.declare(9, "b")
    deadlines = Deadlines(stream.state.open, now=0)
    assert deadlines.look(0, START) == deadlines.look(9, START) == []
    assert deadlines.look(10, START) == [Close(through=9)]


def test_a_dead_half_holds_a_batch_only_until_it_is_silent_though_the_rest_just_wait():
    stream, deadlines, look = watched("ab")
    stream.report("b", 0)
    look(0)
    stream.report("a", 10**6)
    stream.declare(10**6 + 9, "a")
    assert (look(1), deadlines.due) == ([], 100)
    assert look(100) == [Close(through=9)]
    stream.obey(Close(through=9))
    assert look(1000) == []  # the far-off batch would make all of b's readings late


def test_progress_tells_a_batchs_length_while_none_closes():
    stream, deadlines, look = watched("ab", silence_seconds=None)
    silences = []
    for now, last_round in ((0, 1098), (3, 1099), (33, 1109)):
        stream.declare(last_round, "a")
        look(now)
        silences.append(deadlines.silence.seconds)
    assert silences == [3600, 3600, 90]


def test_an_overdue_batch_stays_open_while_old_data_is_being_loaded():
    stream, _, look = watched(period_seconds=1, start_time=START - 10**6)
    for round in range(8):
        stream.report("a", round)
        assert look(3 * round) == []
    assert look(24) == []
    assert look(29) == [Close(through=9)]


def test_the_grace_holds_while_redis_has_its_clock_behind_the_stream():
    """After a step back, new entry ids keep the last millisecond, and only their sequence number rises."""
    stream = Stream("abc", grace_seconds=5, silence_seconds=100)
    deadlines, ids = Deadlines(stream.state.open, now=0), (b"1000-%d" % i for i in range(99))

    def send(now, sensors, **fields):
        stream.feed.apply([(next(ids), plain(sensor=sensor, **fields)) for sensor in sensors])
        return deadlines.look(now, now)

    for round in range(5):  # all three are heard every 50 s
        assert send(50 * round, "abc", round=round, value=1, p=1) == []
    assert send(210, "a", progress=9) == []
    assert send(211, "b", progress=9) == []
    assert deadlines.look(216, 216) == [Close(through=9)]


def test_a_listening_network_learns_that_a_device_keeps_a_slow_timer():
    stream, _, look = watched("ab", policy="listen", silence_seconds=None, period_seconds=1, start_time=START)
    silenced = []
    for now in range(0, 2000, 20):
        for sensor in "ab" if now % 200 == 0 and now <= 1000 else "a":
            stream.report(sensor, now)
        stream.obey(*(commands := look(now)))
        silenced += [now for command in commands if isinstance(command, Review) and command.silent]
    assert silenced == [60, 1600]  # before its pace is known, and three of its gaps after it died
