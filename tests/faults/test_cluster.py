"""A real Cluster of three primaries."""

import asyncio

import pytest
from redis.crc import key_slot

from covnet.store import keys
from covnet.store.connection import Connection
from covnet.store.errors import Unavailable
from covnet.stream import connect
from tests.faults.processes import documented_acl, free_port
from tests.faults.run import Run, until_done
from tests.support import wait_for

_SLOTS_A_SERVER = 5462


def shard(key):
    return key_slot(key.encode()) // _SLOTS_A_SERVER


def wait_until_whole(servers):
    def whole(server):
        return server.client.cluster("info")["cluster_state"] == "ok"

    wait_for(lambda: all(map(whole, servers)))


def start_cluster(stage):
    servers = [
        stage.redis(port=free_port(), cluster_port=free_port(), cluster_enabled="yes") for _ in range(3)
    ]
    for i, server in enumerate(servers):
        last = min((i + 1) * _SLOTS_A_SERVER, 2**14) - 1
        server.client.execute_command("CLUSTER", "ADDSLOTSRANGE", i * _SLOTS_A_SERVER, last)
        server.client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", i + 1)
    for i, server in enumerate(servers):
        peer = servers[i - 1].options
        server.client.execute_command("CLUSTER", "MEET", "127.0.0.1", peer["port"], peer["cluster_port"])
    wait_until_whole(servers)
    return servers


def move_slot(key, source, target, servers):
    slot = key_slot(key.encode())
    source_id, target_id = (server.client.cluster("myid") for server in (source, target))
    target.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
    source.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
    while moving := source.client.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 2):
        source.client.migrate("127.0.0.1", target.options["port"], moving, 0, 60_000, replace=True)
    for server in sorted(servers, key=lambda server: server is not target):
        server.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", target_id)


def test_networks_on_every_shard_outlive_a_killed_server_and_a_moved_slot(stage, undisturbed):
    servers = start_cluster(stage)
    first, second = (f"127.0.0.1:{server.options['port']}" for server in servers[:2])
    login = documented_acl(servers, "covnet")
    covnet = stage.covnet(f"redis://{login}{first}")
    stage.covnet(f"redis://{login}{second}", role="coordinator")
    stream = stage.cleanup.enter_context(connect(f"redis://{first}"))
    names = {shard(keys.stream_key(name)): name for name in "abcdefgh"}
    runs = [Run(covnet.network(names[i]), stream) for i in range(3)]

    def send(*legs):
        for run in runs:
            run.send(*legs)

    send(0)
    runs[0].checkpoint()
    servers[0].restart()
    documented_acl(servers, "covnet")  # it has forgotten its users
    wait_until_whole(servers)
    send(1)
    move_slot(keys.stream_key(names[1]), servers[1], servers[2], servers)
    send(2, 3)
    for run in runs:
        run.assert_same_as(undisturbed)
    assert [network["name"] for network in covnet.http.get("/v1/networks").json()["networks"]] == sorted(
        names.values()
    )
    for run in runs:
        assert run.network.request("DELETE").status_code == 204
    assert all(b"{@service}" in key for server in servers for key in server.client.scan_iter())


def test_on_a_cluster_a_write_waits_for_the_replica_of_its_own_shard(stage):
    servers = start_cluster(stage)
    replica = stage.redis(port=free_port(), cluster_port=free_port(), cluster_enabled="yes")
    primary = servers[replicated := shard(keys.stream_key("lab"))]
    primary.client.config_set("repl-diskless-sync-delay", 0)
    replica.client.execute_command(
        "CLUSTER", "MEET", "127.0.0.1", primary.options["port"], primary.options["cluster_port"]
    )
    primary_id = primary.client.cluster("myid")
    wait_for(lambda: primary_id.decode() in str(replica.client.cluster("nodes")))
    replica.client.execute_command("CLUSTER", "REPLICATE", primary_id)
    wait_for(lambda: replica.client.info("replication").get("master_link_status") == "up")
    other = next(name for name in "abcdefgh" if shard(keys.stream_key(name)) != replicated)
    add = "#!lua\nreturn redis.call('XADD', keys.readings, '1-1', 'progress', 0)"

    async def check():
        redis = await Connection.open(f"redis://127.0.0.1:{primary.options['port']}", replicas=1)
        try:
            assert await redis.commit(add, keys.named_keys("lab", "readings")) == b"1-1"
            assert replica.client.dbsize() == 1
            with pytest.raises(Unavailable, match="only 0 of 1 replicas"):
                await redis.commit(add, keys.named_keys(other, "readings"))
        finally:
            await redis.close()

    asyncio.run(check())


def test_a_shard_that_loses_its_data_takes_only_its_own_networks_with_it(stage):
    servers = start_cluster(stage)
    address = f"127.0.0.1:{servers[0].options['port']}"
    covnet = stage.covnet(f"redis://{address}")
    names = {shard(keys.stream_key(name)): name for name in (*"abcdefgh", "lab")}
    for name in names.values():
        covnet.network(name).create()
        covnet.network(name).flush()

    servers[lost := shard(keys.NETWORKS)].client.flushall()
    (record,) = wait_for(
        lambda: [record for record in covnet.logged("lost its data") if "networks" in record]
    )
    assert record["networks"] == [names.pop(lost)]

    login = documented_acl(servers, "lab-node")
    with connect(f"redis://{login}{address}") as node:
        node.xadd(keys.stream_key("lab"), {"sensor": "a", "round": 0, "value": 1})
    assert until_done(covnet.network("lab"), "POST", "/flush")["counters"]["folded"] == 1
