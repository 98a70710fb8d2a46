import numpy as np

from covnet import limits
from covnet.coordinator.fitting import backlog
from covnet.coordinator.fitting.backlog import Backlog
from tests.network.stream import Stream, packed


def send(stream, batches):
    rounds = stream.status.next_round + np.arange(10 * batches)
    stream.add(packed(1, rounds, rounds / 2, 0.5, progress=rounds[-1]))
    return stream.state.folding.updates


def steps(waiting):
    return [(update.action, update.batch.first_round) for update in waiting.updates]


def test_waiting_updates_survive_a_checkpoint():
    waiting = Backlog(b"model")
    waiting.extend(send(Stream(), 3))
    restored = Backlog.from_arrays(waiting.to_arrays())
    assert restored.model == b"model"
    np.testing.assert_equal(list(restored.updates), list(waiting.updates))


def test_nothing_waits_for_the_model_of_a_network_beyond_its_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FITTED_SENSORS", 1)
    waiting = Backlog()
    waiting.extend(updates := send(Stream(), 3))
    assert (len(updates), steps(waiting)) == (3, [])


def test_the_oldest_batches_give_way_but_no_repair_does(monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_READINGS", 150)
    stream, waiting = Stream(), Backlog()
    send(stream, 1)
    stream.change(reset_sensors=["b"])
    waiting.extend(updates := send(stream, 4))
    assert steps(waiting) == [("reset", 0), ("fold", 20), ("fold", 30), ("fold", 40)]
    assert steps(waiting.copy(readings=50)) == [("reset", 0), ("fold", 20)]
    waiting.settle(b"model", updates[-2].version)
    assert steps(waiting) == [("fold", 40)]
