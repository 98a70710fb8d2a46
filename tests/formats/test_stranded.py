"""Networks that format 1 left stranded come back by themselves.

Each checkpoint has sensors a and b with 30 rounds folded. Then a sent one far-off round, a flush closed it,
and the next true round was late.
"""

from pathlib import Path

import numpy as np
import pytest

from covnet.coordinator import checkpoint
from tests.network.stream import SECRET, Stream, packed


@pytest.mark.parametrize(("name", "start"), [("counted", 0), ("clocked", 1_750_000_000)])
def test_true_readings_are_folded_again(name, start):
    stream = Stream()
    with np.load(Path(__file__).with_name("stranded-1.npz")) as stored:
        stream.feed = checkpoint.restore(stored[name].tobytes(), SECRET).feed
    stream.state = stream.feed.state
    assert stream.status.next_round > start + 10_000
    rounds = start + np.arange(31, 50).repeat(2)
    stream.add(packed(np.tile([0, 1], 19), rounds, np.sin(rounds / 3), 1, progress=start + 49))
    assert stream.counters == {"accepted": 101, "folded": 99, "late": 2}
    assert stream.status.next_round == start + 50
