"""The way to Redis: ACLs, passwords and TLS. The ACL lines are read from the manual."""

import asyncio
from urllib.parse import quote

import pytest
import redis
import trustme

from covnet.store.connection import Connection
from covnet.store.errors import StoreError
from covnet.stream import connect, stream_key
from tests.faults.processes import documented_acl, free_port, installed, refusal_to_start
from tests.faults.run import LEGS, Run
from tests.support import wait_for

PASSWORD = "open/sesame@7#?"


def test_the_documented_acls_let_the_service_work_and_confine_a_node(stage, undisturbed):
    server = stage.redis(requirepass="root")
    url = {user: documented_acl([server], user) + str(server.socket) for user in ("covnet", "lab-node")}
    covnet = stage.covnet(f"unix://{url['covnet']}")
    node = stage.cleanup.enter_context(connect(f"unix://{url['lab-node']}"))
    run = Run(covnet.network("lab"), node)
    run.send(*range(LEGS))
    run.assert_same_as(undisturbed)
    assert {record["level"] for record in covnet.logged("")} == {"info"}

    own = stream_key("lab")
    for forbidden in [
        ("XADD", stream_key("other"), "*", "progress", 1),
        ("XADD", "covnet:{lab}:history", "*", "json", "{}"),
        ("XRANGE", own, "-", "+"),
        ("XTRIM", own, "MAXLEN", 0),
        ("DEL", own),
        ("HGET", "covnet:{lab}:network", "secret"),
        ("PUBLISH", "covnet:events", "network lab"),
        ("EVAL", "return 1", 0),
    ]:
        with pytest.raises(redis.exceptions.NoPermissionError):
            node.execute_command(*forbidden)
    node.xadd(own, {"command": '{"kind": "close", "through": 1000000}', "secret": "guess"})
    status = run.network.get(wait=60)
    assert (status["counters"]["invalid"], status["next_round"]) == (1, status["rounds"])

    # A command that only the coordinator needs is refused: that must not pass in silence.
    server.client.execute_command("ACL", "SETUSER", "covnet", "-xread")
    run.network.post(progress=0)
    wait_for(lambda: "lab" in [record.get("network") for record in covnet.logged("xread")])


def test_tls_and_a_password_work_and_the_password_is_never_shown(stage):
    folder, port, authority = stage.folder(), free_port(), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    tls = {"tls_cert_file": folder / "server.pem", "tls_key_file": folder / "server.pem"}
    server = stage.redis(
        installed("redis-server"), requirepass=PASSWORD, tls_port=port, tls_auth_clients="no", **tls
    )
    untrusting = f"rediss://:{quote(PASSWORD, safe='')}@127.0.0.1:{port}"
    url = f"{untrusting}?ssl_ca_certs={folder / 'ca.pem'}"

    covnet = stage.covnet(url, "--log-level", "debug")
    network = covnet.network()
    network.create()
    with connect(url) as node:
        node.xadd(stream_key("lab"), {"sensor": "a", "round": 0, "value": 1})
    assert network.flush()["counters"]["folded"] == 1

    shown = [refusal_to_start("--redis-url", untrusting)]
    assert "certificate verify failed" in shown[-1]
    shown.append(refusal_to_start("--redis-url", url.replace("open", "shut")))
    assert "invalid username-password pair" in shown[-1]
    server.kill()
    shown += [covnet.http.get(path).text for path in ("/v1/networks", "/readyz", "/metrics")]
    wait_for(lambda: covnet.logged(f"rediss://127.0.0.1:{port} is unavailable"))
    assert not [text for text in (*shown, covnet.log) if "sesame" in text]


@pytest.mark.parametrize(
    "url",
    [
        "redis://:open/sesame@127.0.0.1:{port}",
        "redis://127.0.0.1:{port}/sesame@127.0.0.1:{port}",
        "redis://127.0.0.1:{port}#sesame@127.0.0.1:{port}",
        "redis://127.0.0.1:{port}?password=open@sesame",
        "redis://127.0.0.1:{port}?pasword=sesame",
        "redis://:sesame@127.0.0.1:{port}?protocol=3",
        "redis://127.0.0.1:sesame",
        "sesame@127.0.0.1:{port}",
    ],
)
def test_a_malformed_url_is_refused_without_its_password(closed_port, url):
    with pytest.raises(StoreError, match="Redis URL") as raised:
        asyncio.run(Connection.open(url.format(port=closed_port)))
    assert "sesame" not in str(raised.value)
