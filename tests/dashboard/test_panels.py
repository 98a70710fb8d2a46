"""What the dashboard shows of a network, read off the page as a person would, and held against the API."""

import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from covnet.cli import main
from tests.support import wait_for

HTML = '<img src=x onerror="alert(1)"><a href="/x">&amp;</a>'
BRIDGED = ["zigbee2mqtt/hall-%d/temperature", "homeassistant/sensor/attic-%d/state"]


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


def shown(value, digits=3):
    return f"{float(f'{value:.{digits}g}'):g}".replace("-", "−")


def dots(paths):
    return [path.get_attribute("d").count("M") for path in paths.all()]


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
    saved = 1 - lab.http.get(lab.path).json()["counters"]["accepted"] / 1600
    expect(page.locator("#tile-saved dd").first).to_have_text(f"{saved:.0%}")
    first = lab.get("history")["history"][0]["relative_error"]
    expect(page.locator("#history svg")).to_be_visible()
    page.locator("#history .plot").hover(position={"x": 60, "y": 100})
    expect(page.locator("#history output")).to_have_text(f"{shown(100 * first, 2)}% in round 49")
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
        label = shown(value) + " °C²" * (kind == "covariance")
        expect(point(page, "matrix", 16, 2, 9)).to_have_text(["s2 × s9", label])
        error = lab.get(f"accuracy?estimator={estimator}")["relative_error"]
        figures = [f"{shown(100 * error, 2)}%", f"of the {estimator} covariance"]
        expect(page.locator("#tile-error dd")).to_have_text(figures)

    page.mouse.down()
    page.mouse.up()
    expect(page.locator("#detail h2")).to_have_text("s2 × s9")
    expect(page.locator("#detail")).to_contain_text(f"covariance {label}: the fitted estimate")
    observed = np.array(lab.get("series?sensors=s2,s9")["observed"])
    assert dots(page.locator("#detail .dots")) == [observed.all(axis=1).sum(), *observed.sum(axis=0)]
    expect(page.locator("#detail .band").first).to_be_visible()


def test_a_faulty_network_that_ignores_its_plan_is_shown_as_it_is(page, lab, visit):
    lab.create(["a", "with", "against", "unheard", "stuck"], budget=1)
    rounds = [{"round": t, "values": [t, t, -t, None, 7], "p": [1] * 5} for t in range(50)]
    lab.http.post(f"{lab.path}/observations", json={"rounds": rounds}).raise_for_status()
    visit()
    expect(page.locator("#tile-saved dd")).to_have_text(["20%", "4 of 5 arrive a round; 1 planned"])
    warning = lab.get("covariance")["warnings"][0]
    expect(page.locator("#summary .banner")).to_contain_text(warning.replace("`", ""))
    sentence = lab.get("sensors")["sensors"][4]["explanations"]["stuck"].replace("`", "")
    expect(page.locator("#health")).to_contain_text(sentence)
    page.get_by_role("button", name="stuck").click()
    expect(page.locator("#detail .banner")).to_contain_text(sentence)
    expect(page.locator("#detail .dots")).to_have_count(1)
    assert dots(page.locator("#detail .dots")) == [50]

    # The heat map is blue for together, orange for opposed, and empty for unknown.
    expect(page.locator("#matrix .columns span")).to_have_text(["a", "with", "against", "unheard", "stuck"])
    expect(page.locator("#matrix .caption")).to_contain_text("Hatched")
    first_row = page.locator("#matrix canvas").evaluate(
        "c => [...c.getContext('2d').getImageData(0, 0, 4, 1).data]"
    )
    _, together, opposed, unknown = np.reshape(first_row, (4, 4))
    assert together[2] > together[1] > together[0]
    assert opposed[0] > opposed[1] > opposed[2]
    assert unknown[3] == 0


def test_the_command_that_is_shown_gives_a_plan_to_a_network_that_holds_its_readings(
    page, service, lab, visit
):
    lab.create(["a", "b"], policy="listen", period_seconds=60, hold_seconds=4000)
    visit()
    command = page.locator("#cost footer code")
    expect(command).to_contain_text("--policy active")
    words = command.text_content().replace("\\\n", "").split()
    assert main([*words[1:], "--url", service.url]) == 0
    assert lab.get("probabilities")["policy"] == "active"


def test_a_network_that_listens_on_the_clock_shows_times_and_what_a_budget_would_cost(page, lab, visit):
    settings = {"policy": "listen", "auto_add": True, "period_seconds": 60, "batch_size": 50}
    lab.http.put(lab.path, json=settings).raise_for_status()
    visit()
    expect(page.locator("#first-reading")).to_contain_text(f"{lab.path}/observations")
    expect(page.locator("#connection")).to_have_text("No readings yet")
    ids = [form % n for n in (1, 2) for form in BRIDGED]
    shorten = "async ids => (await import('./static/format.js')).shortNames(ids.map(id => ({id})), 14)"
    labels = page.evaluate(shorten, ids)
    assert all(re.search(r"\w+-\d", id)[0] in label for id, label in zip(ids, labels, strict=True))

    rooms, last = ["hall", "attic", "cellar", "porch"], int(time.time()) // 60 * 60 - 3 * 3600
    lines = [
        f"air,room={room} temperature={lab.random.normal()} {last - 60 * age}"
        for age in reversed(range(100))
        for room in rooms
    ]
    lab.http.post(f"/write?db={lab.name}&precision=s", content="\n".join(lines)).raise_for_status()
    lab.http.post(f"{lab.path}/flush").raise_for_status()
    error = lab.get("accuracy?budget=1&sampling=together")["error_at_budget"]
    expect(page.locator("#cost tbody tr").nth(2).locator("td")).to_have_text(
        ["75%", "1", re.compile("%"), f"{100 * error:.2g}%"]
    )
    expect(page.locator("#matrix .labels span")).to_have_text([re.compile("^[a-z]+$")] * 4)
    clock = time.strftime("%H:%M:%S", time.localtime(last))
    expect(page.locator("#field .caption")).to_contain_text(f"{clock}, 3 hours ago")
    expect(page.locator("#history .xtick").first).to_have_text(re.compile(r"\d\d:\d\d|[A-Za-z]"))
    expect(page.locator("#plan")).to_be_hidden()
    expect(page.locator("#connection")).to_have_text("Latest round 3 hours ago")  # though it came just now


def test_a_new_budget_moves_the_plan_and_an_impossible_one_is_explained(page, lab, visit):
    lab.create(grid(4))
    visit()
    expect(point(page, "plan", 4, 0, 0)).to_have_text(["s0", "p = 0.5"])
    before = picture(page, "plan")

    page.get_by_label("Budget slider").fill("4")
    assert lab.get("probabilities")["budget"] == 8
    page.get_by_role("button", name="Apply").click()
    expect(point(page, "plan", 4, 0, 0)).to_have_text(["s0", "p = 0.25"])
    expect(page.locator("#tile-saved dd").first).to_have_text("–")  # a plan alone saves nothing
    assert picture(page, "plan") != before

    page.get_by_label("Budget", exact=True).fill("17")
    page.keyboard.press("Enter")
    expect(page.locator("#budget")).to_contain_text("budget of 17 cannot be met")
    assert lab.get("probabilities")["budget"] == 4


def test_a_sensor_whose_id_is_html_stays_text_everywhere(page, lab, visit):
    first, *others = grid(4, unit="<i>V</i>")
    shortened = re.compile("[<>]")
    lab.create([first | {"id": HTML}, *others])
    lab.feed()
    visit()
    expect(point(page, "matrix", 16, 0, 0).first).to_have_text(f"{HTML} × {HTML}")
    expect(page.locator("#matrix .labels span").first).to_contain_text(shortened)
    expect(page.get_by_role("cell", name=HTML)).to_be_visible()
    for panel in ["plan", "field"]:
        expect(point(page, panel, 4, 0, 0).first).to_have_text(HTML)
        page.get_by_label(f"Show the {panel} as").select_option("chart")
        expect(page.locator(f"#{panel} .xtick").first).to_contain_text(shortened)
        page.locator(f"#{panel} .plot").hover(position={"x": 5, "y": 100})
        expect(page.locator(f"#{panel} .plot output")).to_contain_text(HTML)
    page.locator("#field .plot").click(position={"x": 5, "y": 100})
    expect(page.locator("#detail h2")).to_have_text(HTML)
    expect(page.locator("#detail .ytitle")).to_have_text("<i>V</i>")
    expect(page.locator("#field .ytitle")).to_have_text("<i>V</i>")
    expect(page.locator("#view .panel :is(img, a, i)")).to_have_count(0)


def test_sensors_that_fall_silent_join_or_retire_show_in_health(page, lab, visit):
    lab.create(["a", "b", "c"], silence_seconds=1, grace_seconds=0)
    lab.feed()
    visit()
    expect(page.locator("#plan .xtick")).to_have_count(3)
    lab.http.patch(lab.path, json={"add_sensors": ["d", "e"], "retire_sensors": ["a"]}).raise_for_status()
    expect(page.locator("#plan .xtick")).to_have_text(["b", "c", "d", "e"])
    expect(page.locator("#health tbody tr").last).to_contain_text("retired")
    expect(page.locator("#health .flagged").first).to_contain_text("silent")
    page.get_by_label("Find a sensor").fill("E")
    expect(page.locator("#health td button")).to_have_text(["e"])


def test_four_rounds_give_no_error_and_a_dead_gateway_is_named_once(page, lab, visit):
    lab.create(["a", "b", "c"], silence_seconds=1)
    lab.feed(4)
    visit()
    expect(page.locator("#tile-error dd")).to_have_text(["–", re.compile("too early")])
    expect(page.locator("#matrix .caption")).to_contain_text("4 rounds, too few to rely on")
    expect(page.locator("#summary .banner")).to_contain_text("Every sensor is silent")
    expect(page.locator("#health .flagged")).to_have_count(3)
    expect(page.locator("#health .explanation")).to_have_count(1)


def test_784_sensors_make_a_small_page_and_an_unchanged_matrix_is_fetched_once(page, lab, visit):
    lab.create(grid(28))
    lab.feed()
    downloads = []
    page.on("request", lambda request: "format=npy" in request.url and downloads.append(request.url))
    visit()
    # The panels grow as they load, which moves these small cells from under the pointer.
    wait_for(lambda: point(page, "plan", 28, 27, 27).all_text_contents()[:1] == ["s783"])
    expect(page.locator("#matrix canvas")).to_have_attribute("width", "196")
    expect(page.locator("#health td button")).to_have_count(6)
    sizes = page.evaluate("performance.getEntries().map((entry) => [entry.name, entry.transferSize ?? 0])")
    assert 196**2 * 8 < sum(dict(sizes).values()) < 750_000
    page.get_by_label("Show all 784 sensors").check()
    expect(page.locator("#matrix canvas")).to_have_attribute("width", "784")
    assert page.locator("#view *").count() < 784
    for _ in range(2):
        page.wait_for_event("response", lambda response: response.url.endswith("/sensors"))
    assert len(downloads) == 2  # the sample, and the whole


def test_a_narrow_phone_in_the_dark_needs_no_sideways_scrolling(page, lab, visit):
    lab.create([sensor | {"id": "W" * 120 + sensor["id"]} for sensor in grid(4)])
    lab.feed()
    page.emulate_media(color_scheme="dark")
    visit()
    expect(page.locator("#field canvas")).to_be_visible()
    page.set_viewport_size({"width": 340, "height": 700})
    fits = "all => all.every((box) => box.scrollWidth <= box.clientWidth)"
    wait_for(lambda: page.locator("#health td").count() and page.locator("html, .card").evaluate_all(fits))
    assert page.locator("#matrix canvas").bounding_box()["width"] > 200
