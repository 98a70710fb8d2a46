import httpx
import pytest

from covnet.local import LocalService
from covnet.stream import connect
from tests.api.network import Network, refusal

ADMIN = "the-admin-token"


def bearer(token):
    return {"authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def guarded():
    with LocalService(token=ADMIN, args=["--max-networks", "2", "--log-level", "debug"]) as service:
        yield service
    assert ADMIN not in service.log


@pytest.fixture
def labs(guarded):
    with httpx.Client(base_url=guarded.url, headers=bearer(ADMIN), timeout=60) as http:
        networks = Network(http, "lab"), Network(http, "other")
        for network in networks:
            network.create()
        yield networks
        for network in networks:
            network.request("DELETE")


def allowed(network, token):
    """The operations in the OpenAPI document that this token gets through to."""
    passed = set()
    for path, operations in network.http.get("/openapi.json").json()["paths"].items():
        for method in operations:
            url = path.format(name=network.name, id="0")
            with network.http.stream(method, url, headers=bearer(token)) as reply:
                if reply.status_code not in (401, 403):
                    passed.add(f"{method} {path.removeprefix('/v1/networks/{name}')}".strip())
    return passed - {"get /healthz", "get /readyz", "get /ping"}


def test_without_the_token_only_the_probes_answer(labs, guarded):
    assert allowed(labs[0], "wrong") == allowed(labs[0], ADMIN[:-1]) == set()
    reply = httpx.get(f"{guarded.url}/v1/networks")
    assert "Authorization: Bearer" in refusal(reply, 401)[1]
    assert reply.headers["www-authenticate"] == "Bearer"


def test_a_networks_tokens_open_only_their_own_routes(labs):
    lab, other = labs
    node, read = (
        lab.expect(201, "POST", "/tokens", json={"role": role})["token"] for role in ("node", "read")
    )
    assert allowed(lab, node) == {"post /observations", "get /probabilities", "get /events"}
    readable = "covariance correlation precision accuracy field series sensors history rejected"
    readable += " probabilities events"
    assert allowed(lab, read) == {"get", *(f"get /{route}" for route in readable.split())}
    assert allowed(other, node) == allowed(other, read) == set()


def test_a_revoked_token_stops_working_even_on_an_open_stream(labs):
    lab, _ = labs
    issued = lab.expect(201, "POST", "/tokens", json={"role": "node"})
    with lab.http.stream("GET", f"{lab.path}/events", headers=bearer(issued["token"])) as reply:
        lines = reply.iter_lines()
        assert "id: 0" in lines
        assert lab.request("DELETE", f"/tokens/{issued['id']}").status_code == 204
        lab.patch(budget=1)
        assert "id: 1" not in lines
    assert allowed(lab, issued["token"]) == set()
    assert lab.get("/tokens") == {"tokens": []}


def test_only_a_tokens_hash_is_stored(labs, guarded):
    issued = labs[0].expect(201, "POST", "/tokens", json={"role": "read"})
    with connect(guarded.redis_url) as redis:
        stored = repr(redis.hgetall("covnet:{lab}:tokens"))
    assert issued["id"] in stored
    assert issued["token"] not in stored


def test_the_number_of_networks_is_limited(labs):
    reply = labs[0].http.put("/v1/networks/third", json={"sensors": ["a"], "budget": 1})
    assert "--max-networks" in refusal(reply)[1]


@pytest.mark.parametrize(
    "headers",
    [
        {"host": "rebound.example"},
        {"host": "localhost.example:8000"},
        {"origin": "http://page.example"},
        {"origin": "http://127.0.0.1:1"},
        {"origin": "null"},
        {"sec-fetch-site": "cross-site"},
    ],
    ids=str,
)
def test_without_a_token_a_foreign_web_page_can_neither_read_nor_write(network, headers):
    network.create()
    refusal(network.request("GET", "/covariance", headers=headers), 403)
    refusal(network.request("POST", "/observations", json={"progress": 99}, headers=headers), 403)
    refusal(network.http.post("/write", params={"db": network.name}, headers=headers), 403)
    assert network.get()["next_round"] == 0


@pytest.mark.parametrize("host", ["localhost:9000", "127.0.0.1", "[::1]:8000"])
def test_the_dashboards_own_origin_is_served(http, host):
    headers = {"host": host, "origin": f"http://{host}", "sec-fetch-site": "same-origin"}
    assert http.get("/v1/networks", headers=headers).status_code == 200


def test_influxdbs_senders_give_a_token_in_their_own_ways(labs, guarded):
    lab, _ = labs
    node, read = (
        lab.expect(201, "POST", "/tokens", json={"role": role})["token"] for role in ("node", "read")
    )

    def status(path, **options):
        return httpx.post(guarded.url + path, verify=False, **options).status_code

    for token, expected in ((ADMIN, 204), (node, 204), (read, 403), ("wrong", 401)):
        for path in ("/api/v2/write?bucket=lab", "/write?db=lab"):
            for header in (f"Token {token}", f"Token user:{token}", f"Bearer {token}"):
                assert status(path, headers={"authorization": header}) == expected
            assert status(path, auth=("anyone", token)) == expected
            assert status(f"{path}&u=anyone&p={token}") == expected
    for path in ("/write?db=other", "/write?db=lab&db=other", "/api/v2/write?db=lab&bucket=other"):
        assert status(path, auth=("", node)) == 401
    assert status("/write?db=lab", headers={"authorization": "Basic *"}) == 401
    assert status(f"{lab.path}/flush", auth=("", ADMIN)) == 401
