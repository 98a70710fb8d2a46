"""A thousand nodes that wait for the next plan."""

import resource
import socket
from contextlib import ExitStack

_WAITERS = 1000


def ask(covnet, cleanup, route):
    connection = cleanup.enter_context(socket.create_connection(("127.0.0.1", covnet.http.base_url.port), 60))
    connection.sendall(f"GET /v1/networks/lab/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return connection


def read_until(connection, words):
    got = b""
    while words not in got:
        more = connection.recv(2**16)
        assert more, got
        got += more
    return got


def test_waiters_share_a_few_connections_and_all_are_answered_even_at_sigterm(stage):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2 * _WAITERS), hard))
    server = stage.redis()
    covnet = stage.covnet(server.url)
    network = covnet.network()
    network.create()

    with ExitStack() as cleanup:
        polls = [ask(covnet, cleanup, "probabilities?after=0&wait=300") for _ in range(_WAITERS // 2)]
        streams = [ask(covnet, cleanup, "events") for _ in range(_WAITERS // 2)]
        for stream in streams:
            read_until(stream, b"id: 0")
        network.patch(budget=1)
        for waiter in polls + streams:
            read_until(waiter, b'"version":1')
        # Every connection that was ever made: eight for commands, two that wait, and the first few.
        assert server.client.info()["total_connections_received"] <= 16

        for poll in polls:
            poll.sendall(
                b"GET /v1/networks/lab/probabilities?after=1&wait=300 HTTP/1.1\r\nHost: localhost\r\n\r\n"
            )
        network.send([[1, 2]])
        assert network.counters() == {"accepted": 2, "pending": 2}
        covnet.process.terminate()
        for poll in polls:
            assert b"HTTP/1.1 200" in read_until(poll, b'"version":1')
        for stream in streams:
            read_until(stream, b"0\r\n\r\n")  # the end of a chunked body, not a broken connection
        assert covnet.process.wait(60) == 0
    assert {record["level"] for record in covnet.logged("")} == {"info"}
    assert server.client.xlen("covnet:{lab}:readings") == 0  # it left a checkpoint
