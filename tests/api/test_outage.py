from tests.faults.conftest import stage  # noqa: F401


def test_while_redis_is_away_an_event_source_is_told_to_come_back(stage):  # noqa: F811
    server = stage.redis()
    network = stage.covnet(server.url, role="api").network()
    network.create()
    server.kill()
    assert network.request("GET", "/events").status_code == 503
    reply = network.request("GET", "/events", headers={"accept": "text/event-stream"})
    assert reply.status_code == 200
    assert reply.text.startswith("retry: 1000\n\n")
