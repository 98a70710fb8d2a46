"""Runs docker-compose.yml for real, and breaks it. Its name keeps it out of `make test`.

The tests share one stack, and each leaves it running.
"""

import os
import secrets
import shutil
import time
from contextlib import ExitStack, suppress
from dataclasses import replace

import httpx
import pytest

from tests.compose import stand_ins
from tests.compose.stack import REPOSITORY, TOOLS, Stack, run, succeeds

pytestmark = pytest.mark.timeout(1800)

NETWORKS = ["building", "factory"]
BASE_IMAGES = {
    "COVNET_PYTHON_IMAGE": "python:3.11-slim",
    "COVNET_REDIS_IMAGE": "redis:7-alpine",
    "COVNET_MOSQUITTO_IMAGE": "eclipse-mosquitto:2",
}
PROJECT_FILES = ["Dockerfile", ".dockerignore", "docker-compose.yml", "pyproject.toml", "README.md"]
PROJECT_FOLDERS = ["service", "sensors_sim", "examples"]


def until(condition, what, seconds=240):
    """The first true value of `condition`. The service may be away meanwhile."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.HTTPError):
            if value := condition():
                return value
        time.sleep(0.5)
    pytest.fail(f"waited {seconds} s for {what}")


class Api:
    """The stack's API, at whichever port it has now."""

    def __init__(self, stack):
        self.url = stack.url()
        token = stack.settings.get("COVNET_TOKEN")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    def __call__(self, path, method="GET"):
        reply = httpx.request(method, f"{self.url}/v1/networks/{path}", headers=self.headers, timeout=60)
        return reply.raise_for_status().json()

    def wait_for_every_sensor(self, network):
        """Until each sensor has a reading in a batch that is still open now."""
        start = until(lambda: self(network), f"{network} to exist")["next_round"]
        until(lambda: not self.behind(network, start), f"every sensor of {network} to report")

    def behind(self, network, round):
        sensors = self(f"{network}/sensors")["sensors"]
        return [sensor for sensor in sensors if sensor["last_round"] is None or sensor["last_round"] < round]

    def wait_for_batches(self, network, count):
        goal = self(network)["batches"] + count
        until(lambda: self(network)["batches"] >= goal, f"{count} more batches of {network}")


def remove_images(*selection):
    for image in dict.fromkeys(run("docker", "images", "--quiet", *selection).split()):
        succeeds("docker", "rmi", "--force", image)  # One may have gone already, with its child.


def obtainable(image):
    return succeeds("docker", "image", "inspect", image) or succeeds("docker", "pull", image)


def base_images(name, folder, cleanup):
    """Compose's settings for the base images: the user's or the public ones, or else stand-ins."""
    images = {setting: os.getenv(setting) or default for setting, default in BASE_IMAGES.items()}
    if all(map(obtainable, images.values())):
        return images | {"COVNET_OFFLINE": os.getenv("COVNET_OFFLINE") or "0"}
    if not stand_ins.can_build():
        pytest.fail(
            f"cannot pull {' and '.join(images.values())}; stand-ins need Debian, root and debootstrap"
        )
    label = f"covnet.test={name}"
    cleanup.callback(remove_images, "--filter", f"label={label}")
    stand_ins.build_base(f"{name}-stand-in", folder, label=label)
    return dict.fromkeys(images, f"{name}-stand-in") | {"COVNET_OFFLINE": "1"}


@pytest.fixture(scope="module")
def stack(tmp_path_factory, pytestconfig):
    tool = next((tool for tool in TOOLS if succeeds(*tool, "version")), None)
    if tool is None or not succeeds("docker", "info"):
        pytest.fail("this test needs a running Docker engine, and `docker compose` or `docker-compose`")
    name = f"covnet-test-{secrets.token_hex(3)}"
    folder = tmp_path_factory.mktemp("compose")
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, folder)
        # A copy, so that fetched wheels stay out of the checkout.
        for file in PROJECT_FILES:
            shutil.copy(REPOSITORY / file, folder)
        for package in PROJECT_FOLDERS:
            shutil.copytree(REPOSITORY / package, folder / package)
        settings = base_images(name, folder, cleanup) | {"COVNET_IMAGE": name, "COVNET_PORT": "0"}
        if settings["COVNET_OFFLINE"] == "1":
            stand_ins.fetch_wheels(folder, settings["COVNET_PYTHON_IMAGE"])
        with pytestconfig.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\n`{' '.join(tool)} up` on {' and '.join({settings[image] for image in BASE_IMAGES})}")

        stack = Stack(tool, name, folder, settings)
        cleanup.callback(remove_images, name)
        cleanup.callback(stack.compose, "down", "--volumes", "--remove-orphans")
        stack.compose("up", "--detach")
        yield stack


@pytest.fixture
def api(stack):
    api = Api(stack)
    try:
        for network in NETWORKS:
            api.wait_for_every_sensor(network)
        yield api
    finally:
        print(stack.compose("logs", "--no-color", "--tail=15"))  # pytest shows it after a failure.


def test_every_container_is_healthy_unprivileged_and_has_never_restarted(stack, api):
    def unwell():
        return [c for c in stack.containers().values() if c["State"]["Health"]["Status"] != "healthy"]

    until(lambda: not unwell(), "every health check to pass")
    containers = stack.containers()
    assert containers.keys() == set(stack.compose("config", "--services").split())
    for container in containers.values():
        assert container["RestartCount"] == 0
        assert run("docker", "exec", container["Id"], "id", "-u").strip() != "0"


def test_the_image_holds_the_dashboard_and_the_api_reference(api):
    for path in ["", "docs", "static/main.js", "static/swagger-ui-bundle.js"]:
        assert httpx.get(f"{api.url}/{path}").status_code == 200


@pytest.mark.parametrize("network", NETWORKS)
def test_plans_change_and_errors_fall(api, network):
    def errors():
        history = api(f"{network}/history")["history"]
        return [batch["relative_error"] for batch in history if batch["relative_error"] is not None]

    before = api(f"{network}/probabilities")
    until(lambda: len(known := errors()) >= 5 and known[-1] < 0.7 * max(known), "the error to fall")
    after = api(f"{network}/probabilities?after={before['version']}&wait=50")
    assert after["version"] > before["version"]
    assert after["p"] != before["p"]
    assert sum(after["p"]) == pytest.approx(after["budget"])


def test_mqtt_devices_are_heard_and_then_follow_a_budget(stack, api):
    until(lambda: len(api("home")["settings"]["sensors"]) == 48, "every MQTT device to join")
    api.wait_for_every_sensor("home")
    until(lambda: api("home")["batches"], "a batch of home")
    assert all(sensor["received"] for sensor in api("home/sensors")["sensors"])

    change = ["--policy", "active", "--budget", "25%", "--sampling", "staggered"]
    stack.compose("exec", "-T", "bridge", "covnet", "update", "home", *change)
    stack.compose("restart", "bridge")
    api.wait_for_batches("home", 3)
    last = api("home/history")["history"][-1]
    assert last["readings"] == pytest.approx(0.25 * 48 * 20, rel=0.25)
    watch = ["mosquitto_sub", "-t", "covnet/home/field/+", "-C", "1", "-W", "30"]
    assert '"sd"' in stack.compose("exec", "-T", "broker", *watch)


def test_the_image_alone_runs_an_installed_server_and_not_the_wheels(stack):
    ask = "from covnet.store.programs import choose_program; print(choose_program(None).path)"
    assert run("docker", "run", "--rm", "--network=none", stack.name, "python", "-c", ask).startswith("/usr/")


def test_the_standby_takes_over_from_a_killed_coordinator(stack, api):
    before = api("building")
    (leader,) = [name for name in stack.containers() if before["coordinator"].startswith(name)]
    stack.compose("kill", leader)
    try:
        for network in NETWORKS:
            api.wait_for_batches(network, 2)
            assert not api(network)["coordinator"].startswith(leader)
        assert api("building")["rounds"] > before["rounds"]
    finally:
        stack.compose("start", leader)


@pytest.mark.parametrize("network", NETWORKS)
def test_a_network_carries_on_without_a_node_and_takes_it_back(stack, api, network):
    node = stack.containers()[f"{network}-2"]
    links = node["NetworkSettings"]["Networks"]
    for link in links:
        run("docker", "network", "disconnect", link, node["Id"])
    try:
        api.wait_for_batches(network, 2)  # Whatever the node had sent is now folded.
        status = api(network)
        api.wait_for_batches(network, 2)
        missing = api.behind(network, status["next_round"])
        assert len(missing) == pytest.approx(len(status["settings"]["sensors"]) / 3, abs=1)
    finally:
        for link in links:
            run("docker", "network", "connect", link, node["Id"])
    api.wait_for_every_sensor(network)
    assert stack.containers()[f"{network}-2"]["State"]["StartedAt"] == node["State"]["StartedAt"]


def test_down_and_up_loses_nothing_and_the_counters_add_up(stack, api):
    def record(api, network):
        status, estimate = api(network), api(f"{network}/covariance")
        return status["counters"], status["rounds"], estimate["mean"], estimate["covariance"]

    stack.compose("stop", *(name for name in stack.containers() if name.startswith(tuple(NETWORKS))))
    for network in NETWORKS:
        status = api(f"{network}/flush", "POST")
        counters = dict(status["counters"])
        assert counters.pop("accepted") == sum(counters.values())
        assert counters["pending"] == counters["invalid"] == status["lost_entries"] == 0
        # Two records that are kept apart from the counters.
        assert counters["folded"] == sum(
            sensor["received"] for sensor in api(f"{network}/sensors")["sensors"]
        )
        assert counters["folded"] == sum(batch["readings"] for batch in api(f"{network}/history")["history"])
    before = {network: record(api, network) for network in NETWORKS}

    stack.compose("down")
    assert not stack.containers()
    stack.compose("up", "--detach", "api", "coordinator-1", "coordinator-2")
    api = Api(stack)
    for network in NETWORKS:
        until(lambda network=network: api(f"{network}/flush", "POST"), "a coordinator to take the network")
        assert record(api, network) == before[network]

    stack.compose("up", "--detach")
    api = Api(stack)
    for network in NETWORKS:
        api.wait_for_every_sensor(network)
        api.wait_for_batches(network, 1)  # A sensor is heard before its reading is folded.
        counters, rounds, *_ = record(api, network)
        assert counters["folded"] > before[network][0]["folded"]
        assert rounds > before[network][1]


@pytest.mark.usefixtures("api")
def test_one_setting_gives_the_api_and_the_nodes_a_token(stack):
    guarded = replace(stack, settings=stack.settings | {"COVNET_TOKEN": secrets.token_urlsafe()})
    try:
        guarded.compose("up", "--detach")
        api = Api(guarded)
        assert httpx.get(f"{api.url}/v1/networks").status_code == 401
        for network in NETWORKS:
            api.wait_for_batches(network, 2)
            api.wait_for_every_sensor(network)
        api.wait_for_every_sensor("home")
    finally:
        stack.compose("up", "--detach")
