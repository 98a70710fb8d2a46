import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from covnet.stream import connect
from tests.api.network import Network
from tests.faults.processes import Covnet, Server
from tests.faults.relay import Relay
from tests.faults.run import LEGS, Run


class Stage:
    """Starts what a test needs, and ends it in the reverse order."""

    def __init__(self, cleanup):
        self.cleanup = cleanup

    def folder(self):
        """Not pytest's own, whose path can be too long for a Unix socket."""
        return Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="covnet-")))

    def redis(self, program=None, **options):
        server = Server(self.folder(), program, **options)
        self.cleanup.callback(server.kill)
        server.start()
        return server

    def relay(self, server):
        relay = Relay(self.folder() / "relay.sock", server)
        self.cleanup.callback(relay.close)
        return relay

    def covnet(self, redis_url=None, *args, role="all", **options):
        covnet = Covnet("--role", role, *(("--redis-url", redis_url) if redis_url else ()), *args, **options)
        self.cleanup.callback(self._end, covnet)
        covnet.start()
        return covnet

    @staticmethod
    def _end(covnet):
        covnet.http.close()
        covnet.stop()
        print(covnet.log)  # shown if the test fails
        assert "Traceback" not in covnet.log


@pytest.fixture
def stage():
    with ExitStack() as cleanup:
        yield Stage(cleanup)


@pytest.fixture
def closed_port():
    """A port that is the test's own, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture(scope="session")
def undisturbed(service):
    """The outcome of the run when nothing goes wrong."""
    with httpx.Client(base_url=service.url, timeout=120) as http, connect(service.redis_url) as stream:
        run = Run(Network(http, "undisturbed"), stream)
        run.send(*range(LEGS))
        exact, close = run.outcome()
        run.network.request("DELETE")
    assert all(exact["counters"][outcome] for outcome in ("folded", "duplicate", "late"))
    return exact, close
