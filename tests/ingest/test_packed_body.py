import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covnet.ingest.errors import BadInput, TooLarge
from covnet.ingest.packed_body import read_packed
from covnet.ingest.readings import EntryBuilder
from covnet.network.packed import READING, frame, pack
from covnet.network.settings import Settings

NOW = 1_800_000_000
SETTINGS = Settings(sensors=["a", "b", {"id": "c", "retired": True}], budget=2, period_seconds=60)
GOOD = pack([0, 1, 2], [3, 9, 4], [1.5, -2, 0], [np.nan, 0.5, 1], progress={1: 9})


def read(body):
    builder = EntryBuilder(SETTINGS, NOW)
    read_packed(body, builder)
    return builder.entry()


def test_a_good_entry_is_stored_as_it_came():
    assert read(GOOD) == (GOOD, 3, 9)


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (b'{"readings": []}', "body"),
        (GOOD[:-1], "body"),
        (pack([0, 3], 0, 1.0), "readings[1].sensor"),
        (pack([0, 2], 0, 1.0), "readings[1].sensor"),
        (pack(0, [0, NOW], 1.0), "readings[1].round"),
        (frame(READING.pack(-1, 1, 1, 0), []), "readings[0].round"),
        (pack(0, 0, [1, -np.inf]), "readings[1].value"),
        (pack(0, 0, 1.0, [1, 0]), "readings[1].p"),
        (pack(0, 0, 1.0, progress={3: 0}), "progress"),
        (pack(0, 0, 1.0, progress=NOW), "progress"),
        (frame(b"", [(-1, 0)]), "progress"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_fault_is_named_by_its_place(body, field):
    with pytest.raises(BadInput) as refused:
        read(body)
    assert refused.value.errors[0].field == field


def test_too_many_readings_are_to_be_sent_in_parts():
    with pytest.raises(TooLarge):
        read(struct.pack("<2sBxII", b"CN", 1, 200_001, 0))


@given(st.dictionaries(st.integers(0, len(GOOD) - 1), st.sampled_from([0, 1, 0x7F, 0xF0, 0xFF]), max_size=4))
def test_a_damaged_entry_is_refused_or_holds_only_valid_readings(damage):
    try:
        entry = read(bytes(damage.get(i, byte) for i, byte in enumerate(GOOD)))
    except BadInput:
        return
    for round, value, p, sensor in READING.iter_unpack(entry.packed[12:][: entry.readings * READING.size]):
        assert 0 <= round <= 1e15
        assert abs(value) <= 1e30
        assert np.isnan(p) or 1e-6 <= p <= 1
        assert sensor < 3
