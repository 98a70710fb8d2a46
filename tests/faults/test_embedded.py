"""The service with a server of its own: restarts, orphans, a full disk, and backups."""

import os
import signal
import socket
import stat
from urllib.parse import unquote

import pytest

from tests.faults.processes import redis_client, refusal_to_start
from tests.faults.run import Run


@pytest.fixture
def folder(stage):
    return stage.folder() / "data"


def start_run(stage, folder):
    covnet = stage.covnet(data_dir=folder)
    client = stage.cleanup.enter_context(redis_client(covnet.redis_url))
    return covnet, client, Run(covnet.network(), client)


def listens(redis_url):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(unquote(redis_url.removeprefix("unix://"))) == 0


def test_a_clean_restart_carries_on_and_leaves_no_server_behind(stage, folder, undisturbed):
    covnet, _, run = start_run(stage, folder / ("a path too long for a socket " * 4))
    run.send(0, 1)
    covnet.stop()
    assert covnet.process.returncode == 0
    assert not listens(covnet.redis_url)
    covnet.start()
    run.send(2, 3)
    run.assert_same_as(undisturbed)
    assert {record["level"] for record in covnet.logged("")} == {"info"}


def test_a_killed_service_or_server_loses_nothing_and_an_orphan_is_replaced(stage, folder, undisturbed):
    covnet, client, run = start_run(stage, folder)
    run.send(0)
    run.checkpoint()
    run.send(1)
    orphan = client.info()["process_id"]
    covnet.kill()
    try:
        assert listens(covnet.redis_url)
        covnet.start()
    except BaseException:
        os.kill(orphan, signal.SIGKILL)
        raise
    run.send(2)
    successor = client.info()["process_id"]
    assert successor != orphan
    os.kill(successor, signal.SIGKILL)
    run.send(3)
    run.assert_same_as(undisturbed)
    assert covnet.logged("the embedded server ended")


def test_a_folder_is_private_and_has_one_service_at_a_time(stage, folder):
    covnet = stage.covnet(data_dir=folder)
    assert f"another covnet is using {folder.resolve()}" in refusal_to_start("--data-dir", folder)
    assert covnet.is_ready()
    assert not [path for path in (folder, folder / "redis.sock") if stat.S_IMODE(path.stat().st_mode) & 0o077]


def test_closing_the_terminal_leaves_no_orphan(stage):
    covnet = stage.covnet()
    covnet.process.send_signal(signal.SIGHUP)
    assert covnet.process.wait(60) == 0
    assert not listens(covnet.redis_url)


def test_a_full_disk_refuses_writes_until_there_is_room(stage, folder, undisturbed):
    import resource

    if not hasattr(resource, "prlimit"):
        pytest.skip("limiting another process's files takes Linux")
    covnet, client, run = start_run(stage, folder)
    run.send(0, 1)
    # Room for a part of the next write, which is thus torn. Each new server inherits the service's limit.
    log = next(folder.glob("appendonlydir/*.incr.aof"))
    full = log.stat().st_size + 50, resource.RLIM_INFINITY
    for pid in (covnet.process.pid, client.info()["process_id"]):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, full)
    while len(covnet.logged("the embedded server ended")) < 3:
        reply = run.network.request("POST", "/observations", json={"progress": 10**6})
        assert (reply.status_code, reply.headers["retry-after"]) == (503, "1")
        assert not covnet.is_ready()
    resource.prlimit(covnet.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    run.send(2, 3)
    run.assert_same_as(undisturbed)
    assert covnet.is_ready()


def test_a_damaged_or_newer_folder_is_refused_and_left_as_it_is(stage, folder):
    covnet = stage.covnet(data_dir=folder)
    covnet.network().create()
    covnet.stop()
    log = next(folder.glob("appendonlydir/*.incr.aof"))
    log.write_bytes(damaged := b"*junk" + log.read_bytes())
    assert "could not start" in refusal_to_start("--data-dir", folder)
    (folder / "FORMAT").write_text("99\n")
    assert "format 99, not 2; upgrade covnet" in refusal_to_start("--data-dir", folder)
    assert log.read_bytes() == damaged
