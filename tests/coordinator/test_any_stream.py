"""What holds for every stream, however it is cut into reads and wherever the coordinator restarts."""

from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from covnet.network.closing import OpenRounds
from covnet.network.commands import CatchUp, Close, Flush, Lost, Reconfigure, Review
from covnet.network.settings import Settings
from tests.network.stream import Stream, command, packed, plain

rounds = st.integers(0, 20) | st.just(10**9)
values = st.floats(-100, 100) | st.sampled_from([1e30, -1e30, np.nan])
chances = st.sampled_from([1, 0.5, 1e-6, np.nan, 2])
names = st.sampled_from("abcd")
records = st.lists(st.tuples(st.integers(0, 3), rounds, values, chances), min_size=1, max_size=12)
GROWN = Settings(sensors=["a", {"id": "b", "retired": True}, "c", "d"], budget=2, batch_size=3, late_rounds=6)
entries = st.one_of(
    st.builds(plain, sensor=names, round=rounds, value=values, p=chances),
    st.builds(plain, sensor=names, progress=st.integers(0, 20)),
    st.builds(
        lambda rows, progress, key: packed(*zip(*rows, strict=True), progress=progress, id=key),
        records,
        st.none() | st.dictionaries(st.integers(0, 2), st.integers(0, 20)),
        st.sampled_from(["", "", "x", "y"]),
    ),
    st.lists(st.binary(max_size=8), min_size=2, max_size=2),
    st.one_of(
        st.sampled_from([Flush(), CatchUp(), Lost(entries=2), Reconfigure(settings=GROWN, version=1)]),
        st.builds(
            Reconfigure,
            settings=st.just(GROWN),
            version=st.just(2),
            reset=st.just([0]),
            next_round=st.none() | rounds,
        ),
        st.builds(Close, through=st.sampled_from([2, 5, 11])),
        st.builds(Review, silent=st.lists(st.integers(0, 2), unique=True), heard_by=st.integers(0, 40)),
    ).map(command),
)


def fresh():
    return Stream("abc", budget=1.5, batch_size=3, late_rounds=6)


@settings(max_examples=60)
@given(st.lists(st.tuples(entries, st.booleans()), min_size=10, max_size=40))
def test_reads_and_restarts_leave_no_mark_and_every_reading_is_counted_once(steps):
    with patch.multiple(OpenRounds, AHEAD=4, RESERVE=4):
        whole, pieces = fresh(), fresh()
        whole.add(*(entry for entry, _ in steps))
        for entry, restart in steps:
            pieces.add(entry)
            counters = dict(pieces.status.counters)
            assert counters.pop("accepted") == sum(counters.values())
            assert np.isclose(pieces.state.plan.sum(), pieces.state.settings.budget)
            if restart:
                pieces.restart()
    assert whole.status == pieces.status
    assert whole.saved() == pieces.saved()
    assert not np.isinf(whole.state.folding.moments.estimate().covariance("normalized")).any()


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 11), st.integers(-9, 9)), min_size=1))
def test_the_mean_is_that_of_each_readings_first_copy(readings):
    stream, first = fresh(), {}
    for sensor, round, value in readings:
        stream.report(sensor, round, value)
        first.setdefault((sensor, round), value)
    stream.obey(Flush())
    columns = [[value for (name, _), value in first.items() if name == sensor] for sensor in "abc"]
    expected = [np.mean(column) if column else np.nan for column in columns]
    np.testing.assert_allclose(stream.state.folding.moments.estimate().mean, expected, atol=1e-12)
    assert stream.status.counters.duplicate == len(readings) - len(first)
