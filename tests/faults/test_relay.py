"""The relay strikes the command that it is told to, since the tests of faults prove nothing otherwise."""

import socket

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support import wait_for


@pytest.fixture
def server(stage):
    return stage.redis()


@pytest.fixture
def relay(stage, server):
    return stage.relay(server)


def test_a_script_is_struck_when_it_runs_even_if_its_source_is_sent_on_another_connection(server, relay):
    struck = relay.strike(rb"marked", "after")
    first, second = (redis.Redis.from_url(relay.url, retry=Retry(NoBackoff(), 0)) for _ in range(2))
    with first, second:
        with pytest.raises(redis.exceptions.NoScriptError):
            first.evalsha("0" * 40, 1, "marked")
        with pytest.raises(redis.ConnectionError):
            second.eval("return redis.call('INCR', KEYS[1])", 1, "marked")
        struck.result(60)
        assert first.get("marked") == b"1"


def test_a_mark_is_found_in_a_command_that_arrives_in_pieces(server, relay):
    struck = relay.strike(rb"marked", "after")
    with socket.socket(socket.AF_UNIX) as link:
        link.connect(relay.url.removeprefix("unix://"))
        link.sendall(b"*2\r\n$4\r\nINCR\r\n$6\r\nmar")
        wait_for(lambda: any(int(client["qbuf"]) == 3 for client in server.client.client_list()))
        link.sendall(b"ked\r\n")
        assert link.recv(100) == b""
    struck.result(60)
    assert server.client.get("marked") == b"1"
