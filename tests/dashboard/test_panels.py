"""What the dashboard shows of a network, read off the page as a person would, and held against the API."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support import wait_for

HTML = '<img src=x onerror="alert(1)"><a href="/x">&amp;</a>'


class Lab:
    """A network of correlated sensors, the later ones livelier."""

    def __init__(self, http, name):
        self.http, self.name, self.path = http, name, f"/v1/networks/{name}"
        self.random = np.random.default_rng(0)
        self.rounds = 0

    def create(self, sensors, **settings):
        self.n = len(sensors)
        body = {"sensors": sensors, "budget": self.n / 2, "batch_size": 50, **settings}
        self.http.put(self.path, json=body).raise_for_status()

    def feed(self, rounds=50):
        """Each sensor reports with probability 1/2, and in the last round exactly the even ones do."""
        common = self.random.normal(size=(rounds, 1))
        values = 20 + np.linspace(1, 3, self.n) * (common + self.random.normal(size=(rounds, self.n)))
        sent = self.random.random(values.shape) < 0.5
        sent[-1] = np.arange(self.n) % 2 == 0
        row, column = np.nonzero(sent)
        ids = self.get("probabilities")["sensors"]
        readings = {
            "sensor": [ids[i] for i in column],
            "round": (self.rounds + row).tolist(),
            "value": values[sent].tolist(),
            "p": [0.5] * len(row),
        }
        self.rounds += rounds
        body = {"readings": readings, "progress": self.rounds - 1}
        self.http.post(f"{self.path}/observations", json=body).raise_for_status()
        self.http.post(f"{self.path}/flush", timeout=60).raise_for_status()

    def get(self, route):
        return self.http.get(f"{self.path}/{route}", timeout=90).raise_for_status().json()


@pytest.fixture
def lab(http, name):
    return Lab(http, name)


@pytest.fixture
def visit(page, service, name):
    return lambda: page.goto(f"{service.url}/?network={name}")


def grid(side, **fields):
    """Sensors row by row from the top left, as a map shows them."""
    return [{"id": f"s{i}", "x": i % side, "y": -(i // side), **fields} for i in range(side**2)]


def point(page, panel, side, row, column):
    """Point at a cell of the square in the middle of a panel's canvas, and return the label."""
    canvas = page.locator(f"#{panel} canvas")
    expect(page.locator(f"#{panel} .legend span")).to_have_count(3)
    box = canvas.bounding_box()
    step = min(box["width"], box["height"]) / side
    x, y = (box[size] / 2 + (i + 0.5 - side / 2) * step for size, i in [("width", column), ("height", row)])
    canvas.hover(position={"x": x, "y": y})
    return page.locator(f"#{panel} output div")


def shown(value):
    return f"{value:.3g}".replace("-", "−")


def picture(page, panel):
    return page.locator(f"#{panel} canvas").evaluate("canvas => canvas.toDataURL()")


def test_every_panel_follows_the_network_from_its_first_batch(page, lab, visit):
    lab.create(grid(4, unit="°C"))
    visit()
    for panel in ["matrix", "field", "history"]:
        expect(page.locator(f"#{panel}")).to_contain_text("Waiting for")
    expect(page.locator("#tile-healthy")).to_contain_text("16 not heard yet")

    lab.feed(100)
    expect(page.locator("#tile-rounds dd").first).to_have_text("100")
    expect(page.locator("#tile-saved dd").first).to_have_text("50%")
    errors = [batch["relative_error"] for batch in lab.get("history")["history"]]
    expect(page.locator("#tile-error dd").first).to_have_text(f"{shown(100 * errors[-1])}%")
    expect(page.locator("#history .point")).to_have_count(2)
    p = lab.get("probabilities")["p"][6]
    expect(point(page, "plan", 4, 1, 2)).to_have_text(["s6", f"p = {shown(p)}"])

    value = lab.get("field?wait=60")["value"][6]
    expect(point(page, "field", 4, 1, 2)).to_have_text(["s6", f"{value:.6g} °C", "measured"])
    expect(point(page, "field", 4, 1, 3)).to_have_text(["s7", re.compile("±"), "filled in"])
    expect(page.locator("#field footer")).to_contain_text("8 measured, 8 filled in")

    for kind, estimator in [
        ("correlation", "normalized"),
        ("covariance", "unbiased"),
        ("covariance", "fitted"),
    ]:
        page.get_by_label("Matrix").select_option(kind)
        page.get_by_label("Estimator").select_option(estimator)
        value = lab.get(f"{kind}?estimator={estimator}&wait=60")[kind][2][9]
        expect(point(page, "matrix", 16, 2, 9)).to_have_text(["s2 × s9", shown(value)])


def test_the_heat_map_is_blue_for_together_orange_for_opposed_and_empty_for_unknown(page, lab, visit):
    lab.create(["a", "with", "against", "unheard"], budget=4)
    rounds = [{"round": t, "values": [t, t, -t, None]} for t in range(50)]
    lab.http.post(f"{lab.path}/observations", json={"rounds": rounds}).raise_for_status()
    visit()
    expect(page.locator("#matrix .caption")).to_contain_text("Hatched")
    first_row = page.locator("#matrix canvas").evaluate(
        "c => [...c.getContext('2d').getImageData(0, 0, 4, 1).data]"
    )
    _, together, opposed, unknown = np.reshape(first_row, (4, 4))
    assert together[2] > together[1] > together[0]
    assert opposed[0] > opposed[1] > opposed[2]
    assert unknown[3] == 0


def test_a_new_budget_moves_the_plan_and_an_impossible_one_is_explained(page, lab, visit):
    lab.create(grid(4))
    visit()
    expect(point(page, "plan", 4, 0, 0)).to_have_text(["s0", "p = 0.5"])
    before = picture(page, "plan")

    page.get_by_label("Budget slider").fill("4")
    assert lab.get("probabilities")["budget"] == 8
    page.get_by_role("button", name="Apply").click()
    expect(point(page, "plan", 4, 0, 0)).to_have_text(["s0", "p = 0.25"])
    expect(page.locator("#tile-saved dd").first).to_have_text("75%")
    assert picture(page, "plan") != before

    page.get_by_label("Budget", exact=True).fill("17")
    page.keyboard.press("Enter")
    expect(page.locator("#budget")).to_contain_text("budget of 17 cannot be met")
    assert lab.get("probabilities")["budget"] == 4


def test_a_sensor_whose_id_is_html_stays_text_everywhere(page, lab, visit):
    first, *others = grid(4, unit="<i>V</i>")
    lab.create([first | {"id": HTML}, *others])
    lab.feed()
    visit()
    expect(point(page, "matrix", 16, 0, 0).first).to_have_text(f"{HTML} × {HTML}")
    expect(page.locator("#matrix .labels span").first).to_have_text(HTML)
    expect(page.get_by_role("cell", name=HTML)).to_be_visible()
    for panel in ["plan", "field"]:
        expect(point(page, panel, 4, 0, 0).first).to_have_text(HTML)
        page.get_by_label(f"Show the {panel} as").select_option("chart")
        expect(page.locator(f"#{panel} .xtick").first).to_have_text(f"{HTML[:13]}…")
        area = page.locator(f"#{panel} .nsewdrag")
        area.hover(position={"x": area.bounding_box()["width"] / 32, "y": 100}, force=True)
        expect(page.locator(f"#{panel} .hovertext")).to_contain_text(HTML)
    expect(page.locator("#field .ytitle")).to_have_text("<i>V</i>")
    expect(page.locator("#view :is(img, a, i)")).to_have_count(0)


def test_sensors_that_fall_silent_join_or_retire_show_in_health(page, lab, visit):
    lab.create(["a", "b", "c"], silence_seconds=1, grace_seconds=0)
    lab.feed()
    visit()
    expect(page.locator("#plan .bars .point")).to_have_count(3)
    lab.http.patch(lab.path, json={"add_sensors": ["d", "e"], "retire_sensors": ["a"]}).raise_for_status()
    expect(page.locator("#plan .xtick")).to_have_text(["b", "c", "d", "e"])
    expect(page.locator("#health tbody tr").last).to_contain_text("retired")
    expect(page.locator("#health .flagged").first).to_contain_text("silent")
    page.get_by_label("Find a sensor").fill("E")
    expect(page.locator("#health td:first-child")).to_have_text(["e"])


def test_784_sensors_make_a_small_page_and_an_unchanged_matrix_is_fetched_once(page, lab, visit):
    lab.create(grid(28))
    lab.feed()
    downloads = []
    page.on("request", lambda request: "format=npy" in request.url and downloads.append(request.url))
    visit()
    expect(point(page, "plan", 28, 27, 27).first).to_have_text("s783")
    expect(page.locator("#matrix canvas")).to_have_attribute("width", "784")
    expect(page.locator("#health tbody tr")).to_have_count(6)
    assert page.locator("#view *").count() < 784
    for _ in range(2):
        page.wait_for_event("response", lambda response: response.url.endswith("/sensors"))
    assert len(downloads) == 1


def test_a_narrow_phone_in_the_dark_needs_no_sideways_scrolling(page, lab, visit):
    lab.create([sensor | {"id": "W" * 120 + sensor["id"]} for sensor in grid(4)])
    lab.feed()
    lab.get("field")  # now, and not when the background fit next has a turn
    page.emulate_media(color_scheme="dark")
    visit()
    expect(page.locator("#field canvas")).to_be_visible()
    page.set_viewport_size({"width": 340, "height": 700})
    fits = "all => all.every((box) => box.scrollWidth <= box.clientWidth)"
    wait_for(lambda: page.locator("#health td").count() and page.locator("html, .card").evaluate_all(fits))
    assert page.locator("#matrix canvas").bounding_box()["width"] > 200
