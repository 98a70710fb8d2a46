"""Redis servers and covnet processes that a test can kill, pause and start again."""

import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pytest
import redis
from prometheus_client.parser import text_string_to_metric_families

from covnet.local import LocalService
from covnet.store.programs import find_programs
from tests.api.network import Network
from tests.support import wait_for

DURABLE = {"appendonly": "yes", "appendfsync": "always", "save": '""'}


def installed(program):
    if not (found := shutil.which(program)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {program} on the PATH")
    return found


def free_port():
    """One below the range of outgoing connections, so that it stays free while its server restarts."""
    while True:
        port = random.SystemRandom().randrange(20_000, 32_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def redis_client(url, **options):
    return redis.Redis.from_url(url, protocol=2, retry=None, socket_timeout=60, **options)


class Server:
    """The server that a new data folder would get. The test's own client comes in by the Unix socket."""

    def __init__(self, folder, program=None, env=None, **options):
        self.folder, self.socket = folder, folder / "redis.sock"
        self.url = f"unix://{self.socket}"
        self.client = redis_client(self.url, password=options.get("requirepass"))
        self.options = {"port": 0, "bind": "127.0.0.1", "unixsocket": self.socket} | DURABLE | options
        self._binary = program or next(find_programs()).path
        self._env = env

    def start(self):
        lines = [f"{name.replace('_', '-')} {value}\n" for name, value in self.options.items()]
        (self.folder / "redis.conf").write_text("".join(lines))
        self.process = subprocess.Popen(
            [self._binary, "redis.conf", "--logfile", "log"], cwd=self.folder, env=self._env
        )
        wait_for(self._answers)

    def kill(self):
        self.process.kill()
        self.process.wait()
        # Closing a socket that another thread is reading could leave it waiting on a reused descriptor.
        self.client.connection_pool.disconnect(inuse_connections=False)

    def restart(self):
        self.kill()
        self.start()

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(redis.ConnectionError):
            return self.client.ping()


class Covnet:
    """`covnet serve`. Its `http` client follows it from port to port."""

    def __init__(self, *args, **options):
        self._args, self._options = [str(arg) for arg in args], options
        self._running, self._runs, self._networks = ExitStack(), [], {}
        self.http = httpx.Client(timeout=150, verify=False, trust_env=False)

    def start(self):
        self._runs.append(run := self._running.enter_context(LocalService(args=self._args, **self._options)))
        self.process, self.url, self.redis_url = run.process, run.url, run.redis_url
        self.http.base_url = run.url

    def stop(self):
        self._running.close()

    def kill(self):
        self.process.kill()
        self.stop()

    def network(self, name="lab"):
        return self._networks.setdefault(name, Network(self.http, name))

    def is_ready(self):
        return self.http.get("/readyz").status_code == 200

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return next(sample.value for sample in samples if (sample.name, sample.labels) == (name, labels))

    @property
    def log(self):
        return "".join(run.log for run in self._runs)

    def logged(self, words):
        """The log's records, in all runs so far, whose message holds these words."""
        records = map(json.loads, self.log.split("\n")[:-1])
        return [record for record in records if words in record["message"]]

    @property
    def coordinator_id(self):
        return self.logged("coordinating")[-1]["coordinator"]


@contextmanager
def paused(process):
    process.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, process.pid, os.WSTOPPED)
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def documented_acl(servers, user):
    """Make a user with the manual's own lines, and return "user:password@" for a URL."""
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    lines = re.findall(rf"^ACL SETUSER {user} .*", manual, re.MULTILINE)
    for server in servers:
        for line in lines if len(servers) > 1 else lines[:1]:  # a second line is for a Cluster
            server.client.execute_command(*line.split())
    return f"{user}:{re.search(r'>([^ ]+)', lines[0])[1]}@"


def refusal_to_start(*args, before=""):
    """All that `covnet serve` says when it cannot start, which must be one line."""
    program = f"import sys\n{before}\nfrom covnet.cli import main\nsys.exit(main())"
    ended = subprocess.run(
        [sys.executable, "-c", program, "serve", "--port", "0", *map(str, args)],
        env={name: value for name, value in os.environ.items() if not name.startswith("COVNET_")},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (ended.returncode, ended.stdout, ended.stderr.count("\n")) == (1, "", 1), ended.stderr
    return ended.stderr.strip()
