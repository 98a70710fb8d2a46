"""Credentials, TLS, older brokers, and a broker that goes away."""

import ssl
import subprocess

import trustme

from covnet.client import Client
from covnet.local import LocalService
from tests.bridge.peers import Middleman
from tests.support import wait_for

LISTEN = {"policy": "listen", "auto_add": True, "period_seconds": 60}


def test_credentials_and_tls(client, name, start_broker, connect, start_bridge, tmp_path):
    authority, login = trustme.CA(), ("app@tenant", "p@ss:/word")
    ca, server, own, passwords = (tmp_path / file for file in ("ca", "server", "own", "passwords"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    authority.issue_cert("bridge").private_key_and_cert_chain_pem.write_to_path(own)
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, *login], check=True, capture_output=True)
    files = {"cafile": ca, "certfile": server, "keyfile": server, "password_file": passwords}
    broker = start_broker(allow_anonymous="false", require_certificate="true", **files)
    url = broker.url.replace("mqtt", "mqtts")
    flags = ["--mqtt-user", login[0], "--mqtt-cert", own]
    client.create(name, **LISTEN)

    for more, words in [([], "certificate is not trusted"), (["--mqtt-ca", ca], "check --mqtt-user")]:
        refused = start_bridge(url, *flags, *more, env={"COVNET_MQTT_PASSWORD": "wrong"}, wait=False)
        assert refused.process.wait(60) == 1
        assert words in refused.output

    bridge = start_bridge(url, *flags, "--mqtt-ca", ca, env={"COVNET_MQTT_PASSWORD": login[1]})
    tls = ssl.create_default_context(cafile=ca)
    tls.load_cert_chain(own)
    connect(broker, login=login, tls=tls).publish([(f"covnet/{name}/readings/a", "1")] * 500)
    wait_for(lambda: client.network(name)["counters"]["accepted"] == 500)
    assert login[1] not in bridge.output


def test_a_broker_with_only_mqtt_311_and_qos_0(client, name, start_broker, connect, start_bridge, cleanup):
    broker = start_broker(max_qos=0)
    old = cleanup.enter_context(Middleman(broker, refusal=bytes([0x20, 2, 0, 1])))  # CONNACK: wrong version
    client.create(name, **LISTEN)
    bridge = start_bridge(old.url, "--topic", "v3/+/devices/+/up")
    uplink = {"end_device_ids": {"device_id": "plot"}, "uplink_message": {"decoded_payload": {"t": 0}}}
    connect(broker).publish([("v3/farm@ttn/devices/plot/up", uplink)], qos=0)
    wait_for(lambda: client.plan(name).sensors == ["v3/farm@ttn/devices/plot/up/t"])
    assert "only QoS 0" in bridge.output


def test_a_restarted_broker_gets_the_plan_again(client, name, broker, connect, start_bridge):
    client.create(name, ["a"], **LISTEN | {"period_seconds": 4})  # the field is published four times a round
    bridge = start_bridge(broker.url)
    second = start_bridge(broker.url, wait=False)
    assert second.process.wait(60) == 1
    assert "a bridge with this session is running" in second.output
    broker.stop()
    broker.start()
    bridge.wait_for('"subscribed"', 2)
    device = connect(broker)
    device.watch("covnet/#")
    wait_for(lambda: device.json(f"covnet/{name}/plan/a").get("p") == 1)
    device.publish([(f"covnet/{name}/readings/a", "1")])
    wait_for(lambda: device.json(f"covnet/{name}/field/a").get("value") == 1)


def test_a_node_token_sends_readings_and_a_read_token_adds_the_field(name, broker, device, start_bridge):
    with LocalService(token="admin") as service, Client(service.url, token="admin") as admin:
        admin.create(name, ["a"], **LISTEN)
        node, read = (admin.create_token(name, role)["token"] for role in ("node", "read"))
        bridge = start_bridge(broker.url, url=service.url, env={"COVNET_TOKEN": node})
        bridge.wait_for("pass --read-token")
        device.watch("covnet/#")
        device.publish([(f"covnet/{name}/readings/a", "4")])
        wait_for(lambda: admin.network(name)["counters"]["accepted"] == 1)
        bridge.stop()
        start_bridge(broker.url, url=service.url, env={"COVNET_TOKEN": node, "COVNET_READ_TOKEN": read})
        wait_for(lambda: device.json(f"covnet/{name}/field/a").get("value") == 4)
