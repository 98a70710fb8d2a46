"""The dashboard around a network: none yet, a token, a lost service. And the API reference."""

import subprocess
import time
from email.utils import formatdate

import httpx
from playwright.sync_api import expect

from covnet.local import LocalService
from tests.api.test_proxy import proxy  # noqa: F401

SETTINGS = {"sensors": ["a", "b"], "budget": 1}


def test_the_empty_page_gives_a_command_that_works_and_outlasts_a_restart(page, tmp_path):
    with LocalService(data_dir=tmp_path) as service:
        page.goto(service.url)
        expect(page.get_by_role("heading", name="No network yet")).to_be_visible()
        expect(page.locator("#simulate-command")).to_have_text(
            f"sensors-sim run building --forever --url {service.url}"
        )
        subprocess.run(["sh", "-c", page.locator("#create-command").inner_text()], check=True)
        expect(page.locator("#field .xtick")).to_have_text(["kitchen"])
        expect(page.locator("#connection")).to_have_text("Live")

    expect(page.locator("#lost")).to_contain_text("The service does not answer")
    expect(page.locator("#connection")).to_have_text("Reconnecting")
    expect(page.locator("#field .xtick")).to_have_text(["kitchen"])

    with LocalService(data_dir=tmp_path, port=httpx.URL(service.url).port):
        expect(page.locator("#lost")).to_be_hidden()
        httpx.put(f"{service.url}/v1/networks/other", json=SETTINGS).raise_for_status()
        page.get_by_label("Network", exact=True).select_option("other")
        expect(page.locator("#plan .xtick")).to_have_text(["a", "b"])
        page.go_back()
        expect(page.locator("#field .xtick")).to_have_text(["kitchen"])
        httpx.delete(f"{service.url}/v1/networks/lab").raise_for_status()
        expect(page.get_by_role("heading", name="There is no network named “lab”")).to_be_visible()


def test_the_page_asks_for_the_token_and_takes_a_read_only_one(page):
    def give(token):
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")

    admin = "the-admin-token-of-this-test"
    with (
        LocalService(token=admin) as service,
        httpx.Client(base_url=service.url, headers={"Authorization": f"Bearer {admin}"}) as http,
    ):
        http.put("/v1/networks/lab", json=SETTINGS).raise_for_status()
        reader = http.post("/v1/networks/lab/tokens", json={"role": "read"}).json()
        page.goto(service.url)
        give("wrong")
        expect(page.locator("#ask-token .problem")).to_contain_text("refused")

        page.get_by_label("Network name").fill("lab")
        give(reader["token"])
        expect(page.locator("#plan .xtick")).to_have_text(["a", "b"])
        page.get_by_label("Budget", exact=True).fill("2")
        page.keyboard.press("Enter")
        expect(page.locator("#budget .refusal")).to_contain_text("token")

        http.delete(f"/v1/networks/lab/tokens/{reader['id']}").raise_for_status()
        give(admin)
        expect(page.locator("#plan .xtick")).to_have_text(["a", "b"])
        assert admin not in page.url
        assert page.evaluate("localStorage.length + document.cookie.length") == 0


def test_behind_a_proxys_prefix_the_page_outlasts_a_503_and_gives_the_age_of_old_readings(
    page,
    proxy,  # noqa: F811
    http,
    name,
):
    http.put(f"/v1/networks/{name}", json=SETTINGS).raise_for_status()
    page.goto(f"{proxy}/plain/?network={name}")
    command = page.locator("#first-reading pre")
    expect(command).to_contain_text(f"{proxy}/plain/v1/networks/{name}/observations")

    page.route("**/v1/**", lambda route: route.fulfill(status=503, json={"detail": "Redis is away"}))
    expect(page.locator("#lost")).to_contain_text("Redis is away")
    subprocess.run(["sh", "-c", command.inner_text()], check=True)
    page.unroute("**/v1/**")
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#field footer")).to_contain_text("1 measured")

    # The page goes by the service's clock, so these replies make an hour pass.
    later = {"Date": formatdate(time.time() + 3600, usegmt=True)}
    page.route("**/v1/**", lambda route: route.fulfill(response=route.fetch(), headers=later))
    expect(page.locator("#connection")).to_have_text("Last heard 60 minutes ago")
    page.unroute_all(behavior="ignoreErrors")


def test_a_name_from_the_address_bar_never_reaches_the_suggested_command(page, service):
    page.goto(f"{service.url}/?network=x;echo%20hello")
    expect(page.locator("#empty h2")).to_contain_text("x;echo hello")
    expect(page.locator("#create-command")).not_to_contain_text("echo")


def test_the_api_reference_works_offline(page, service):
    page.goto(f"{service.url}/docs")
    route = page.locator(".opblock-get", has=page.locator("[data-path='/v1/networks']"))
    route.locator(".opblock-summary-control").click()
    route.get_by_role("button", name="Try it out").click()
    route.get_by_role("button", name="Execute").click()
    expect(route.locator(".live-responses-table")).to_contain_text('"networks"')
