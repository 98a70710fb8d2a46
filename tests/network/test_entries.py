import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covnet.network import packed
from covnet.network.entries import decode, usual_reading
from covnet.network.settings import Settings
from covnet.stream import pack, stream_key

SETTINGS = Settings(sensors=["a", "é"], budget=1, period_seconds=1)
INDEX = SETTINGS.encoded_index
words = st.sampled_from(b"sensor round time value p progress packed id command".split())
texts = st.one_of(
    st.sampled_from([*INDEX, b"nan", b"inf", b"", b"1e400", b"7.0", b"-1", b"9" * 30]),
    st.integers(0, 99).map(lambda number: b"%d" % number),
    st.floats().map(lambda number: repr(number).encode()),
    st.binary(max_size=50),
)


def test_the_packed_layout_is_the_documented_one():
    header = b"CN\x01\x00" + struct.pack("<II", 1, 1)
    body = struct.pack("<qddH", 7, 21.5, 0.25, 2) + struct.pack("<qH", 9, 65535)
    assert pack([2], [7], [21.5], [0.25], progress=9) == header + body


@given(
    st.lists(st.tuples(st.integers(0, 4095), st.integers(0, 10**15), st.floats(), st.floats()), min_size=1),
    st.dictionaries(st.integers(0, 1), st.integers(0, 10**15)),
)
def test_what_is_packed_comes_back(rows, progress):
    columns = list(zip(*rows, strict=True))
    message = decode([b"packed", pack(*columns, progress=progress)], SETTINGS, b"secret")
    records = np.frombuffer(message.readings, packed.READING_DTYPE)
    for field, column in zip(("sensor", "round", "value", "p"), columns, strict=True):
        np.testing.assert_array_equal(records[field], column)
    assert {sensor: last for last, sensor in message.progress} == progress


@given(st.integers(0, 73), st.binary(min_size=1, max_size=4))
def test_a_packed_entry_of_the_wrong_length_is_refused(cut, extra):
    whole = pack([0, 1], 7, 1.0, progress=7)
    for damaged in (whole[:cut], whole + extra):
        with pytest.raises(ValueError, match="packed"):
            decode([b"packed", damaged], SETTINGS, b"secret")


@given(st.lists(st.tuples(words | st.binary(max_size=5), texts), min_size=1, max_size=5))
def test_any_entry_gives_whole_records_or_a_reason(pairs):
    with suppress(ValueError):
        message = decode([part for pair in pairs for part in pair], SETTINGS, b"secret")
        assert len(message.readings) % packed.READING.size == 0
        assert message.readings or message.progress


@given(st.sampled_from(list(INDEX)), st.integers(0, 10**15), texts, texts)
def test_the_short_cut_agrees_with_the_decoder(sensor, round, value, p):
    fields = [b"sensor", sensor, b"round", b"%d" % round, b"value", value, b"p", p]
    if (record := usual_reading(fields, INDEX)) is None:
        with pytest.raises(ValueError, match="must be"):
            decode(fields, SETTINGS, b"secret")
    else:
        assert decode(fields, SETTINGS, b"secret").readings == record


@pytest.mark.parametrize("name", ["", "a}:x", "@service", "a b", "a\n", "x" * 65])
def test_a_name_cannot_reach_other_keys(name):
    with pytest.raises(ValueError, match="not a network name"):
        stream_key(name)
