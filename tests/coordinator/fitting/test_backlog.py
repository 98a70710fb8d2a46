import numpy as np

from covnet.coordinator.fitting import backlog
from covnet.coordinator.fitting.backlog import Backlog
from tests.network.stream import Stream, packed


def batches(count):
    stream = Stream()
    stream.add(packed(1, np.arange(10 * count), np.arange(10.0 * count), 0.5, progress=10 * count - 1))
    return stream.state.closed


def test_waiting_batches_survive_a_checkpoint():
    waiting = Backlog(b"model")
    waiting.extend(batches(3))
    restored = Backlog.from_arrays(waiting.to_arrays())
    assert restored.model == b"model"
    np.testing.assert_equal([b.dense() for b in restored.batches], [b.dense() for b in waiting.batches])


def test_the_oldest_batches_give_way_and_a_fit_settles_only_what_it_saw(monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_READINGS", 120)
    waiting, closed = Backlog(), batches(5)
    waiting.extend(closed)
    assert [batch.first_round for batch in waiting.batches] == [20, 30, 40]
    assert [batch.first_round for batch in waiting.copy(readings=50).batches] == [20, 30]
    waiting.settle(b"model", closed[3])
    assert [batch.first_round for batch in waiting.batches] == [40]
