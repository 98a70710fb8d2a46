import os
import shutil
from contextlib import ExitStack

import pytest

from covnet.client import Client
from tests.bridge.peers import BridgeProcess, Device, Mosquitto


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start_broker(tmp_path, cleanup):
    # Debian installs it in a folder that is not on an ordinary user's PATH.
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not program:
        pytest.skip("this test needs the Mosquitto broker: apt-get install mosquitto")

    def start(**options):
        broker = Mosquitto(program, tmp_path, **options)
        broker.start()
        cleanup.callback(broker.stop)
        return broker

    return start


@pytest.fixture
def broker(start_broker):
    return start_broker()


@pytest.fixture
def connect(cleanup):
    def connect(broker, **options):
        device = Device(broker, **options)
        cleanup.callback(device.close)
        return device

    return connect


@pytest.fixture
def device(broker, connect):
    return connect(broker)


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture
def start_bridge(service, name, tmp_path, cleanup):
    def start(mqtt_url, *args, url=service.url, env=None, wait=True):
        bridge = BridgeProcess(tmp_path / "state", name, "--url", url, "--mqtt-url", mqtt_url, *args, env=env)
        cleanup.callback(bridge.kill)
        bridge.start() if wait else bridge.launch()
        return bridge

    return start
