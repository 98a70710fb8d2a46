"""What can be told of docker-compose.yml without starting it. live.py starts it."""

import re
import shlex
import sys
from collections import defaultdict

import pytest
import yaml

from tests.compose.stack import REPOSITORY, TOOLS, Stack, run, succeeds

TEXT = (REPOSITORY / "docker-compose.yml").read_text()
FILE = yaml.safe_load(TEXT)
SERVICES = FILE["services"]


def option(service, flag):
    words = shlex.split(service["command"])
    return words[words.index(flag) + 1]


@pytest.mark.parametrize("tool", TOOLS, ids=" ".join)
def test_compose_accepts_the_file_with_nothing_set(tool, tmp_path):
    if not succeeds(*tool, "version"):
        pytest.skip(f"`{' '.join(tool)}` is not installed")
    (tmp_path / "docker-compose.yml").write_text(TEXT)  # Away from any .env file.
    resolved = yaml.safe_load(Stack(tool, "covnet", tmp_path, {}).compose("config"))
    assert resolved["services"].keys() == SERVICES.keys()
    assert resolved["services"]["api"]["environment"]["COVNET_TOKEN"] == ""


def test_only_the_api_is_published_and_only_on_loopback():
    published = {name: service["ports"] for name, service in SERVICES.items() if "ports" in service}
    assert published == {"api": ["127.0.0.1:${COVNET_PORT:-8000}:8000"]}
    assert all(FILE["networks"][network]["internal"] for network in SERVICES["redis"]["networks"])


def test_redis_keeps_every_acknowledged_write_on_a_volume():
    redis = SERVICES["redis"]
    assert option(redis, "--appendonly") == "yes"
    assert option(redis, "--appendfsync") == "always"
    assert option(redis, "--maxmemory-policy") == "noeviction"
    assert redis["volumes"] == [f"redis-data:{option(redis, '--dir')}"]
    assert "redis-data" in FILE["volumes"]


def test_the_mqtt_devices_can_reach_only_the_broker_and_the_bridge():
    (network,) = SERVICES["home-devices"]["networks"]
    assert FILE["networks"][network]["internal"]
    members = {name for name, service in SERVICES.items() if network in service["networks"]}
    assert members == {"home-devices", "broker", "bridge"}


def test_every_container_restarts_and_has_no_privileges():
    for service in SERVICES.values():
        assert service["restart"] == "unless-stopped"
        assert service["cap_drop"] == ["ALL"]
        assert service["read_only"]


def test_each_network_has_all_its_slices_and_a_transport_of_its_own():
    nodes = defaultdict(list)
    for service in SERVICES.values():
        if service["command"].startswith("sensors-sim run"):
            nodes[option(service, "run"), option(service, "--transport")].append(option(service, "--slice"))
    assert sorted(transport for _, transport in nodes) == ["http", "redis"]
    for slices in nodes.values():
        assert slices == [f"{i + 1}/{len(slices)}" for i in range(len(slices))]


@pytest.mark.parametrize(
    "name", ["api", "coordinator-1", "building-1", "factory-1", "bridge", "home-devices"]
)
def test_each_command_has_only_options_that_exist(name):
    program, subcommand, *words = shlex.split(SERVICES[name]["command"])
    usage = run(sys.executable, "-m", program.replace("-", "_"), subcommand, "--help")
    assert {word for word in words if word.startswith("--")} <= set(re.findall(r"--[\w-]+", usage))


def test_every_setting_has_a_default_and_is_documented():
    manual = (REPOSITORY / "docs" / "compose.md").read_text()
    settings = re.findall(r"\$\{(\w+)(:-)?", TEXT)
    assert settings
    assert [name for name, default in settings if not default or f"`{name}`" not in manual] == []
