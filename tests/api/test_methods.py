import pytest


@pytest.mark.parametrize("route", ["", "/probabilities", "/covariance", "/history", "/events", "/missing"])
def test_head_gives_the_headers_of_get_without_a_body(network, route):
    network.create()
    network.flush()
    head = network.request("HEAD", route)
    with network.http.stream("GET", network.path + route) as get:
        assert (head.status_code, head.content) == (get.status_code, b"")
        for header in ("content-type", "content-length", "etag"):
            assert head.headers.get(header) == get.headers.get(header)


@pytest.mark.parametrize(
    ("method", "route", "allowed"),
    [
        ("POST", "", "GET, HEAD, PUT, PATCH, DELETE"),
        ("OPTIONS", "/tokens", "GET, HEAD, POST"),
        ("HEAD", "/observations", "POST"),
        ("PUT", "/covariance", "GET, HEAD"),
    ],
)
def test_allow_lists_every_method_of_the_path(network, method, route, allowed):
    reply = network.request(method, route)
    assert (reply.status_code, reply.headers["allow"]) == (405, allowed)
