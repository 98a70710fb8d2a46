"""The dashboard around a network: none yet, a token, a lost service. And the API reference."""

import subprocess

import httpx
from playwright.sync_api import expect

from covnet.local import LocalService

SETTINGS = {"sensors": ["a", "b"], "budget": 1}


def test_the_empty_page_gives_a_command_that_works_and_outlasts_a_restart(page, tmp_path):
    with LocalService(data_dir=tmp_path) as service:
        page.goto(service.url)
        expect(page.get_by_role("heading", name="No network yet")).to_be_visible()
        expect(page.locator("#simulate-command")).to_have_text(
            f"sensors-sim run building --forever --url {service.url}"
        )
        subprocess.run(["sh", "-c", page.locator("#create-command").inner_text()], check=True)
        expect(page.locator("#plan .xtick")).to_have_text(["a", "b", "c", "d"])
        expect(page.locator("#connection")).to_have_text("Live")

    expect(page.locator("#lost")).to_contain_text("The service does not answer")
    expect(page.locator("#connection")).to_have_text("Reconnecting")
    expect(page.locator("#plan .xtick")).to_have_count(4)

    with LocalService(data_dir=tmp_path, port=httpx.URL(service.url).port):
        expect(page.locator("#lost")).to_be_hidden()
        httpx.put(f"{service.url}/v1/networks/other", json=SETTINGS).raise_for_status()
        page.get_by_label("Network", exact=True).select_option("other")
        expect(page.locator("#plan .xtick")).to_have_text(["a", "b"])
        page.go_back()
        expect(page.locator("#plan .xtick")).to_have_count(4)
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
        expect(page.locator("#tile-saved dd").first).to_have_text("50%")
        assert admin not in page.url
        assert page.evaluate("localStorage.length + document.cookie.length") == 0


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
