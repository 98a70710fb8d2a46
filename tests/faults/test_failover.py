"""A primary and its replica behind one address, as Sentinel with a proxy or a managed Redis gives."""

import time
from concurrent.futures import ThreadPoolExecutor

from covnet.stream import stream_key
from tests.api.network import refusal
from tests.faults.processes import free_port, redis_client
from tests.faults.run import Run, until_done
from tests.support import wait_for


class Address:
    """A link to a server's socket. When it moves, open connections stay where they are."""

    def __init__(self, stage, server):
        self._link = stage.folder() / "primary.sock"
        self.url = f"unix://{self._link}"
        self.move_to(server)
        self.client = stage.cleanup.enter_context(redis_client(self.url))

    def move_to(self, server):
        (draft := self._link.with_suffix(".new")).symlink_to(server.socket)
        draft.replace(self._link)


def servers(stage, count):
    return [stage.redis(port=free_port(), repl_diskless_sync_delay=0) for _ in range(count)]


def follow(replica, primary):
    replica.client.replicaof("127.0.0.1", primary.options["port"])
    wait_for(lambda: replica.client.info("replication")["master_link_status"] == "up")


def test_every_process_leaves_a_demoted_primary_within_ten_seconds(stage, undisturbed, closed_port):
    old, new = servers(stage, 2)
    follow(new, old)
    address = Address(stage, old)
    covnet, reader = stage.covnet(address.url), stage.covnet(address.url, role="api")
    assert covnet.logged("pass --replicas")
    run = Run(covnet.network(), address.client)
    run.send(0, 1)
    run.catch_up()
    with ThreadPoolExecutor(8) as pool:  # fill the pools with connections
        list(pool.map(lambda each: each.network().get(), [covnet, reader] * 16))

    old.client.publish("last", "write")
    assert old.client.wait(1, 60_000) == 1
    new.client.replicaof("NO", "ONE")
    address.move_to(new)
    address.client.connection_pool.disconnect()
    old.client.replicaof("127.0.0.1", closed_port)  # it goes on answering reads, with data that grow stale
    deadline = time.monotonic() + 10

    run.send(2)
    wait_for(lambda: until_done(reader.network(), "GET")["counters"]["accepted"] == run.sent)
    wait_for(lambda: old.client.info()["connected_clients"] == 1)
    assert time.monotonic() < deadline
    run.send(3)
    run.assert_same_as(undisturbed)


def test_with_replicas_a_killed_primary_takes_no_acknowledged_reading_with_it(stage, undisturbed):
    primary, replica, spare = servers(stage, 3)
    address = Address(stage, primary)
    covnet = stage.covnet(address.url, "--replicas", 1)
    assert covnet.logged("0 of the 1 replicas")
    follow(replica, primary)
    run = Run(covnet.network(), address.client)
    run.send(0, 1)
    run.network.post(progress=0)  # this waits for the replica, and so covers the direct writes before it

    replica.client.replicaof("NO", "ONE")  # from here on it lags
    added = primary.client.xinfo_stream(stream_key("lab"))["entries-added"]
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(run.send, 2)
        try:
            reply = run.network.request("POST", "/observations", json={"progress": 0})
            assert "only 0 of 1 replicas" in refusal(reply, 503)[1]
            assert primary.client.xinfo_stream(stream_key("lab"))["entries-added"] > added
            assert not sending.done()
        finally:
            primary.kill()
            follow(spare, replica)
            address.move_to(replica)
        sending.result()
    run.send(3)
    run.assert_same_as(undisturbed)
