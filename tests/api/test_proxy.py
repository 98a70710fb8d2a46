"""The pages and the API behind nginx, under a path prefix."""

import os
import shutil
import socket
import subprocess

import httpx
import pytest
from playwright.sync_api import expect

from tests.dashboard.conftest import browser, page  # noqa: F401
from tests.support import wait_for

# The three usual ways to write it: with the proxy's target as Host, without the port, and in full.
HOST_LINES = {
    "plain": "",
    "host": "proxy_set_header Host $host;",
    "full": "proxy_set_header Host $http_host;",
}


@pytest.fixture(scope="module")
def proxy(service, tmp_path_factory):
    nginx = shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not nginx:
        pytest.skip("needs nginx: install Debian's `nginx-light`")
    folder = tmp_path_factory.mktemp("nginx")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    places = "".join(
        f"location /{key}/ {{ proxy_pass {service.url}/; {line} }}" for key, line in HOST_LINES.items()
    )
    temporary = "".join(
        f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}}"
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port}; {places} }} }}"
    )
    with subprocess.Popen([nginx, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
        try:
            wait_for((folder / "pid").exists)  # it is written once nginx listens
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def test_the_dashboard_may_read_and_write(proxy, network, page):  # noqa: F811
    network.create(budget=1)
    change = """async ([name, budget]) => {
        const api = await import(new URL("static/api.js", location));
        return (await api.networkApi(name).patch({budget})).settings.budget;
    }"""
    for prefix, budget in zip(HOST_LINES, [1.25, 1.5, 1.75], strict=True):
        page.goto(f"{proxy}/{prefix}/healthz")
        page.evaluate("history.replaceState(null, '', '.')")  # the dashboard's address, without its plots
        assert page.evaluate(change, [network.name, budget]) == budget


def test_the_reference_calls_the_address_with_the_prefix(proxy, page):  # noqa: F811
    page.goto(f"{proxy}/plain/docs")
    route = page.locator(".opblock-get", has=page.locator("[data-path='/v1/networks']"))
    route.locator(".opblock-summary-control").click()
    route.get_by_role("button", name="Try it out").click()
    route.get_by_role("button", name="Execute").click()
    expect(route.locator(".live-responses-table")).to_contain_text('"networks"')


def test_events_are_not_held_back_and_foreign_pages_are_still_refused(proxy, network):
    network.create()
    url = f"{proxy}/plain{network.path}"
    with httpx.stream("GET", f"{url}/events") as reply:
        assert "id: 0" in reply.iter_lines()
    rebound = {
        "origin": "http://page.example",
        "sec-fetch-site": "same-origin",
        "x-forwarded-host": "page.example",
    }
    for headers in ({"origin": "http://127.0.0.1:1"}, rebound):
        assert httpx.post(f"{url}/flush", headers=headers).status_code == 403
