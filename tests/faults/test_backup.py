"""The manual's two ways to back up and restore."""

import shutil
import subprocess
from urllib.parse import unquote

from tests.faults.processes import installed, redis_client
from tests.faults.run import Run


def snapshot(redis_url, file):
    socket = unquote(redis_url.removeprefix("unix://"))
    subprocess.run([installed("redis-cli"), "-s", socket, "--rdb", file], check=True, capture_output=True)


def test_a_data_folder_is_restored_from_a_live_snapshot_or_from_a_copy(stage, undisturbed):
    data, backups = stage.folder() / "data", stage.folder()
    covnet = stage.covnet(data_dir=data)
    run = Run(covnet.network(), stage.cleanup.enter_context(redis_client(covnet.redis_url)))
    run.send(0)
    run.checkpoint()
    run.send(1)
    snapshot(covnet.redis_url, backups / "covnet.rdb")
    run.network.post(progress=10**6)  # too late for the backup; it would make all that follows late
    covnet.stop()

    shutil.rmtree(data)
    data.mkdir()
    shutil.copy(backups / "covnet.rdb", data / "appendonly.aof")
    covnet.start()
    run.send(2)
    covnet.stop()

    shutil.copytree(data, backups / "copy")
    shutil.rmtree(data)
    shutil.copytree(backups / "copy", data)
    covnet.start()
    run.send(3)
    run.assert_same_as(undisturbed)


def test_a_redis_is_restored_under_a_running_service(stage, undisturbed):
    server, backup = stage.redis(repl_diskless_sync_delay=0), stage.folder() / "covnet.rdb"
    run = Run(stage.covnet(server.url).network(), server.client)
    run.send(0, 1)
    snapshot(server.url, backup)
    run.network.post(progress=10**6)
    assert run.network.get("/covariance")["rounds"] == 100

    server.kill()
    shutil.rmtree(server.folder / "appendonlydir")
    shutil.copy(backup, server.folder / "appendonly.aof")
    server.start()
    run.send(2, 3)
    run.assert_same_as(undisturbed)
