"""Several coordinators on one Redis: sharing, takeover and fencing."""

import socket

from covnet.coordinator.supervisor import owner
from covnet.store import keys
from covnet.store.registry import LEASE_SECONDS
from tests.faults.processes import paused
from tests.faults.run import CHECKPOINT_SWAP, PUBLISH, Run, until_done
from tests.support import wait_for


def name_owned_by(coordinator, *others):
    ids = [each.coordinator_id for each in (coordinator, *others)]
    return next(name for i in range(1000) if owner(name := f"lab{i}", ids) == ids[0])


def holder(network):
    return until_done(network, "GET", params={"wait": 0})["coordinator"]


def test_coordinators_share_the_networks_and_take_over_from_each_other(stage, undisturbed):
    server = stage.redis()
    standby, other = stage.covnet(server.url), stage.covnet(server.url, role="coordinator")
    kept = standby.network(name_owned_by(standby, other))
    kept.create()
    run = Run(standby.network(name_owned_by(other, standby)), server.client)
    run.send(0)
    wait_for(lambda: (holder(kept), holder(run.network)) == (standby.coordinator_id, other.coordinator_id))
    run.checkpoint()
    run.send(1)
    run.catch_up()

    other.kill()
    seconds, microseconds = server.client.time()
    lease_ends = server.client.zscore(keys.COORDINATORS, other.coordinator_id) or 0
    assert lease_ends / 1000 <= seconds + microseconds / 1e6 + LEASE_SECONDS <= seconds + 6
    run.send(2, 3)
    run.assert_same_as(undisturbed)
    assert holder(run.network) == standby.coordinator_id

    standby.stop()  # an orderly stop gives its lease back, so nobody waits for it
    assert server.client.zcard(keys.COORDINATORS) == 0


def test_a_coordinator_that_wakes_after_its_lease_can_write_nothing(stage, undisturbed):
    server = stage.redis()
    relay = stage.relay(server)
    standby, sleeper = stage.covnet(server.url), stage.covnet(relay.url, role="coordinator")
    run = Run(standby.network(name := name_owned_by(sleeper, standby)), server.client)
    wait_for(lambda: holder(run.network) == sleeper.coordinator_id)

    def stored():
        checkpoint = server.client.hgetall(keys.key(name, "checkpoint"))
        return checkpoint, run.network.get(), run.network.get("/probabilities"), run.network.get("/history")

    # Its last writes, a checkpoint and a plan, are on their way as it falls asleep.
    held = relay.hold(CHECKPOINT_SWAP)
    run.send(0)
    run.bring_on_checkpoint()
    writes, held = [held.result(60)], relay.hold(PUBLISH)
    run.send(1)
    writes.append(held.result(60))
    with paused(sleeper.process), socket.socket(socket.AF_UNIX) as late:
        wait_for(lambda: holder(run.network) == standby.coordinator_id)
        run.send(2)
        run.checkpoint()
        before = stored()
        late.connect(str(server.socket))
        for write in writes:
            late.sendall(write)
            assert late.recv(100) == b"$-1\r\n"
        assert stored() == before

    wait_for(lambda: holder(run.network) == sleeper.coordinator_id)  # under a new lease and a new fence
    run.send(3)
    run.assert_same_as(undisturbed)
