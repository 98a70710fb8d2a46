import csv
import io
import json
import re
import shlex
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from covnet import __version__
from covnet.cli import main
from covnet.client import Client
from covnet.local import LocalService

DATA = np.random.default_rng(0).normal(size=(20, 3))
COMMANDS = ["list", "create", "show", "update", "flush", "plan", "accuracy", "sensors", "field", "series"]
COMMANDS += ["covariance", "correlation", "precision", "delete"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def covnet(service, capsys, monkeypatch, tmp_path):
    """Runs a command line. Returns its output, or if it is to fail, its one line of error."""
    monkeypatch.setenv("COVNET_URL", service.url)
    monkeypatch.delenv("COVNET_TOKEN", raising=False)
    monkeypatch.chdir(tmp_path)

    def run(line, *, status=0):
        try:
            actual = main(shlex.split(line))
        except SystemExit as exit:
            actual = exit.code
        out, run.notes = capsys.readouterr()
        assert actual == status, run.notes
        if status:
            assert (out, run.notes.count("\n")) == ("", 1)
        return run.notes if status else out

    return run


def fill(service, name, ids):
    with Client(service.url) as client:
        client.create(name, ids, 3, batch_size=10)
        client.observe(name, sensor=ids * 20, round=np.repeat(range(20), 3), value=DATA.ravel())
        client.flush(name)


@pytest.fixture
def filled(service, name):
    fill(service, name, ["a", "b", "c"])
    return name


def rows(table):
    return [line.split() for line in table.splitlines()]


def test_version_and_help_load_nothing_heavy():
    for flag, expected in [("--version", f"covnet {__version__}"), ("--help", "examples:")]:
        command = [sys.executable, "-X", "importtime", "-m", "covnet", flag]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        assert expected in result.stdout
        loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
        assert "argparse" in loaded
        assert not loaded & {"numpy", "httpx", "rich", "fastapi", "redis"}


def test_every_example_in_the_help_runs(covnet):
    for command in COMMANDS:
        examples = covnet(f"{command} --help").partition("examples:\n")[2].splitlines()
        assert examples
        for example in examples:
            covnet(example.strip().removeprefix("covnet"))
    covnet("delete hall")
    covnet("delete home")


def test_create_takes_a_share_a_file_and_quoted_ids(covnet, name, tmp_path):
    (tmp_path / "lab.json").write_text('{"batch_size": 7, "half_life": 500, "budget": 1}')
    line = f"""create {name} --sensors 'a, "b,c",d' --budget 50% --settings lab.json --batch-size 9 --json"""
    settings = json.loads(covnet(line))["settings"]
    assert [sensor["id"] for sensor in settings["sensors"]] == ["a", "b,c", "d"]
    assert (settings["budget"], settings["batch_size"], settings["half_life"]) == (1.5, 9, 500)


def test_a_settings_file_in_a_legacy_code_page_is_refused_with_the_fix(covnet, name, tmp_path):
    (tmp_path / "lab.json").write_text('{"sensors": ["küche"], "budget": 1}', encoding="cp1252")
    assert "UTF-8" in covnet(f"create {name} --settings lab.json", status=1)


def test_nan_in_a_settings_file_does_not_pass_for_a_default(covnet, name, tmp_path):
    (tmp_path / "lab.json").write_text('{"sensors": ["a"], "budget": 1, "half_life": NaN}')
    assert "NaN is not a finite number" in covnet(f"create {name} --settings lab.json", status=1)


def test_a_share_in_update_is_of_the_sensors_that_remain(covnet, filled):
    changed = covnet(f"update {filled} --budget 50% --add-sensors d,e --retire-sensors a")
    assert ["budget", "2"] in rows(changed)
    assert "4, and 1 retired" in changed


def test_update_mends_settings_and_sensors(covnet, filled):
    line = (
        "--half-life 50 --outliers reject --update-sensors a,b valid=-40,85 unit=°C --update-sensors b cost=3"
    )
    settings = json.loads(covnet(f"update {filled} {line} --budget 100% --json"))["settings"]
    assert (settings["half_life"], settings["outliers"], settings["budget"]) == (50, "reject", 5)
    assert [(s["valid"], s["unit"], s["cost"]) for s in settings["sensors"]] == [
        ([-40, 85], "°C", 1),
        ([-40, 85], "°C", 3),
        (None, None, 1),
    ]
    line = "--unset half-life --update-sensors a valid= --reset-sensors c --next-round 0"
    network = json.loads(covnet(f"update {filled} {line} --json"))
    assert network["settings"]["half_life"] is network["settings"]["sensors"][0]["valid"] is None
    assert network["next_round"] == 0
    assert rows(covnet(f"covariance {filled} --sensors c"))[1] == ["c", "-"]


def test_every_setting_has_a_flag(covnet, http):
    schemas = http.get("/openapi.json").json()["components"]["schemas"]
    route = http.get("/openapi.json").json()["paths"]["/v1/networks/{name}"]
    for command, method in [("create", "put"), ("update", "patch")]:
        body = route[method]["requestBody"]["content"]["application/json"]["schema"]
        fields = (schemas[body["$ref"].rpartition("/")[2]] if "$ref" in body else body)["properties"]
        flags = set(re.findall(r"--([a-z-]+)", covnet(f"{command} --help")))
        assert {field.replace("_", "-") for field in fields} <= flags


def test_a_share_counts_each_sensors_cost(covnet, name, tmp_path):
    (tmp_path / "lab.json").write_text('{"sensors": ["a", "b", {"id": "c", "cost": 4}]}')
    assert ["budget", "3"] in rows(covnet(f"create {name} --settings lab.json --budget 50%"))
    assert ["budget", "2"] in rows(covnet(f"update {name} --budget 100% --retire-sensors c"))
    assert ["budget", "6"] in rows(covnet(f"update {name} --budget 100% --add-sensors c"))


def test_tables_show_what_the_service_holds(covnet, filled):
    assert [filled, "3", "3", "active", "20", "2"] in [row[:6] for row in rows(covnet("list"))]
    assert "60 folded" in covnet(f"show {filled}")
    assert rows(covnet(f"plan {filled}")) == [["sensor", "p"], ["a", "1"], ["b", "1"], ["c", "1"]]
    assert [row[0] for row in rows(covnet(f"sensors {filled}"))] == ["id", "a", "b", "c"]
    assert [float(row[1]) for row in rows(covnet(f"field {filled}"))[1:]] == pytest.approx(DATA[-1], rel=1e-4)
    printed = [row[1:] for row in rows(covnet(f"covariance {filled}"))[1:]]
    np.testing.assert_allclose(np.array(printed, dtype=float), np.cov(DATA.T, bias=True), rtol=1e-4)


@pytest.mark.parametrize(
    ("command", "route"),
    [
        ("plan", "probabilities"),
        ("accuracy", "accuracy"),
        ("field", "field"),
        ("precision", "precision"),
        ("series", "series"),
    ],
)
def test_json_is_the_apis_reply(covnet, http, filled, command, route):
    printed = json.loads(covnet(f"{command} {filled} --json"))
    assert printed == http.get(f"/v1/networks/{filled}/{route}").json()


def test_series_marks_what_is_filled_in(covnet, service, filled):
    with Client(service.url) as client:
        client.observe(filled, sensor=["a"], round=[20], value=[7.5])
        client.flush(filled)
    header, before, last = rows(covnet(f"series {filled} --from 19 --sensors b,a"))
    assert header == ["round", "b", "a"]
    assert [float(value) for value in before] == pytest.approx([19, DATA[19, 1], DATA[19, 0]], rel=1e-4)
    assert (last[0], last[1][0], last[2]) == ("20", "~", "7.5")
    assert len(rows(covnet(f"series {filled}"))) == 21
    assert "20 of 21 rounds" in covnet.notes
    assert len(list(csv.DictReader(io.StringIO(covnet(f"series {filled} --csv --to 9"))))) == 30


def test_a_files_suffix_gives_its_format(covnet, filled, tmp_path):
    for suffix in ("npy", "csv"):
        assert covnet(f"correlation {filled} --sensors c,a -o out.{suffix}") == ""
    expected = np.corrcoef(DATA[:, [2, 0]].T)
    np.testing.assert_allclose(np.load("out.npy"), expected)
    np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=(1, 2)), expected)


def test_a_fallback_is_remarked_on_in_a_table_and_in_an_export(covnet, filled):
    for options in ("", "-o out.npy"):
        covnet(f"covariance {filled} {options}")
        assert "fitted" not in covnet.notes
        covnet(f"covariance {filled} --estimator fitted {options}")
        assert "not from the fitted model" in covnet.notes


def test_a_matrix_too_wide_for_the_terminal_shows_its_corner_and_says_so(covnet, filled, monkeypatch):
    monkeypatch.setenv("COLUMNS", "26")
    assert rows(covnet(f"covariance {filled}"))[0] == ["a", "b"]
    assert "2 of 3 sensors" in covnet.notes


def test_long_ids_head_only_the_rows_of_a_matrix(covnet, service, name):
    fill(service, name, [f"air,room={room}-temperature" for room in "abc"])
    header, first, *_ = rows(covnet(f"correlation {name}"))
    assert (header, first[:3]) == (["[1]", "[2]", "[3]"], ["[1]", "air,room=a-temperature", "1"])


def test_an_old_field_gives_its_age_and_its_units(covnet, http, name):
    covnet(f"create {name} --sensors a --policy listen --period-seconds 60")
    covnet(f"update {name} --update-sensors a unit=K")
    reading = {"sensor": "a", "time": time.time() - 5 * 3600, "value": 290}
    http.post(f"/v1/networks/{name}/observations", json={"readings": [reading]}).raise_for_status()
    assert rows(covnet(f"field {name}"))[1][:3] == ["a", "290", "K"]
    assert "5 hours ago" in covnet.notes


def test_ids_stay_text(covnet, service, name):
    fill(service, name, ["\x1b[2Ja\nb\u202e", "[red]x[/red] :smile:", "=1+1"])
    for command in ("plan", "sensors", "field", "covariance --sensors '[red]x[/red] :smile:'"):
        output = covnet(f"{command} {name}")
        assert output.replace("\n", "").isprintable()
        assert "[red]x[/red] :smile:" in output
    assert r"\x1b[2Ja\nb\u202e" in covnet(f"plan {name}")
    assert list(csv.reader(io.StringIO(covnet(f"plan {name} --csv"))))[-1] == ["'=1+1", "1.0"]
    assert "\x1b" not in covnet(f"covariance {name} --sensors '\x1b[1m'", status=1)


def test_delete_asks_at_a_terminal(covnet, filled, monkeypatch):
    monkeypatch.setattr("sys.stdin", Terminal("\ny\n"))
    assert "nothing was deleted" in covnet(f"delete {filled}", status=1)
    covnet(f"delete {filled}")
    assert filled in covnet(f"show {filled}", status=1)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("create x --budget 1", 1, "--sensors"),
        ("create x --sensors a", 1, "--budget"),
        ("create x --sensors a,,b --budget 1", 2, "a,b,c"),
        ("create x --sensors a --budget nan", 2, "expected a number"),
        ("create x --sensors a --budget 2", 1, "budget"),
        ("create x --settings absent.json", 1, "cannot read absent.json"),
        ("create ../x --sensors a --budget 1", 1, "cannot name a network"),
        ("create x --sensors a\udcff --budget 1", 1, "UTF-8"),
        ("create x --sensors a --budget 1 --batch-size 99999999999999999999", 1, "64-bit"),
        ("covariance {} --sensors a\udcff", 1, "cannot be sent"),
        ("update {}", 1, "nothing to change"),
        ("create x --auto-add --budget 25%", 1, "no sensors yet"),
        ("update {} --update-sensors a", 1, "valid=-40,85"),
        ("update {} --update-sensors a cost=low", 1, "expected a number"),
        ("update {} --update-sensors a colour=1", 1, "colour"),
        ("update {} --period-seconds 5", 1, "cannot change"),
        ("update {} --unset mean", 2, "half_life"),
        ("update {} --budget 0", 1, "budget"),
        ("plan {} -o plan.npy", 2, ".csv, .json"),
        ("plan {} -o absent/plan.csv", 1, "cannot write"),
        ("list --url localhost", 1, "must look like"),
    ],
)
def test_a_mistake_gets_one_line(covnet, filled, line, status, cause):
    assert cause in covnet(line.format(filled), status=status)


def test_an_absent_service_gets_one_line(covnet):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        assert "covnet serve" in covnet(f"list --url http://127.0.0.1:{held.getsockname()[1]}", status=1)


def test_a_value_may_start_with_a_minus_sign(covnet, name):
    covnet(f"create {name} --sensors -99,-1e30 --budget 1")
    assert [row[0] for row in rows(covnet(f"plan {name}"))[1:]] == ["-99", "-1e30"]


def test_a_closed_pipe_is_not_an_error_to_report(service, filled):
    command = [sys.executable, "-m", "covnet", "plan", filled, "--url", service.url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_tokens_are_issued_listed_and_revoked(covnet, monkeypatch):
    with LocalService(token="admin") as guarded:
        monkeypatch.setenv("COVNET_URL", guarded.url)
        assert "COVNET_TOKEN" in covnet("list", status=1)
        monkeypatch.setenv("COVNET_TOKEN", "admin")
        covnet("create lab --sensors a --budget 1")
        secret = covnet("tokens create lab --role read").strip()
        covnet(f"plan lab --token={secret}")
        covnet(f"flush lab --token={secret}", status=1)
        _, (id, role, _) = rows(covnet("tokens list lab"))
        assert role == "read"
        covnet(f"tokens revoke lab {id}")
        covnet(f"plan lab --token={secret}", status=1)


def test_accuracy_gives_no_figure_that_it_cannot_know(covnet, service, name):
    covnet(f"create {name} --sensors a,b,c --budget 3 --batch-size 10")
    assert "no estimate yet" in covnet(f"accuracy {name} --target 5%")
    fill(service, name, ["a", "b", "c"])
    said = covnet(f"accuracy {name} --target 5%")
    assert "too early" in said
    assert "%" not in said


def test_accuracy_shows_the_warnings_on_its_advice(covnet, service, name):
    round, sensor = np.nonzero(np.arange(300)[:, None] % [1, 3] == 0)
    values = np.random.default_rng(0).normal(size=len(round))
    with Client(service.url) as client:
        client.create(name, ["0", "1"], policy="listen")
        client.observe(name, sensor=sensor.astype(str), round=round, value=values)
        client.flush(name)
    covnet(f"accuracy {name} --budget 25%")
    assert "Warning: Readings of sensor '1' came in as few as 33% of the rounds" in covnet.notes


def test_accuracy_speaks_in_sentences_with_two_digits(covnet, service, name):
    rng = np.random.default_rng(0)
    round, sensor = np.nonzero(rng.random((1000, 2)) < 0.5)
    values = rng.normal(size=1000)[round] + rng.normal(size=len(round))
    with Client(service.url) as client:
        client.create(name, ["0", "1"], 1, policy="fixed")
        client.observe(name, sensor=sensor.astype(str), round=round, value=values)
        client.flush(name)
        exact = client.accuracy(name, target=0.04)
    said = covnet(f"accuracy {name} --target 4%")
    error, rounds, budget = (float(n.replace(",", "")) for n in re.findall(r"about ([\d.,]+)", said))
    assert all(float(f"{figure:.2g}") == figure for figure in (error, rounds, budget))
    assert error == pytest.approx(100 * exact["relative_error"], rel=0.05)
    assert exact["rounds_needed"] <= rounds <= 1.1 * exact["rounds_needed"]
    assert exact["budget_needed"] <= budget <= 1.1 * exact["budget_needed"]
    assert "meets the target of 50%" in covnet(f"accuracy {name} --target 0.5")
    assert "1.6 readings a round (80% of all) would give an error of about" in covnet(
        f"accuracy {name} --budget 80%"
    )
    fitted = covnet(f"accuracy {name} --estimator fitted --target 4%")
    assert "the fitted estimate is about" in fitted, covnet.notes
    assert f"for the normalized estimate, whose error is now about {error:g}%" in fitted


def test_a_network_without_sensors_or_readings_says_so(covnet, name):
    covnet(f"create {name} --policy listen --auto-add")
    for command, remark in [
        ("plan", "no sensors"),
        ("sensors", "no sensors"),
        ("correlation", "no estimate"),
    ]:
        assert covnet(f"{command} {name}") == ""
        assert remark in covnet.notes


def test_a_fault_is_explained_wherever_it_matters(covnet, service, name):
    with Client(service.url) as client:
        client.create(name, ["\x1b[2J"], 1)
        client.observe(name, sensor=["\x1b[2J"] * 40, round=range(40), value=[85] * 40)
        client.flush(name)
    for command in ("sensors", "covariance", "covariance -o out.csv", "accuracy"):
        covnet(f"{command} {name}")
        assert covnet.notes.count("readings were all 85") == 1
        assert f"covnet update {name} --reset-sensors" in covnet.notes
        assert "\x1b" not in covnet.notes
    covnet(f"show {name}")
    assert "Flagged sensors: 1" in covnet.notes


def test_no_repair_is_suggested_while_no_sensor_is_flagged(covnet, filled):
    covnet(f"update {filled} --budget 1 --retire-sensors b")
    covnet(f"sensors {filled}")
    assert "covnet update" not in covnet.notes
    covnet(f"accuracy {filled} --target 5% --json")
    assert "Warning" in covnet.notes
    assert "covnet update" not in covnet.notes


def test_an_id_that_the_network_has_needs_no_quotes_for_its_commas(covnet, service, name):
    hall, attic = "air,room=hall t", "air,floor=2,room=attic t"
    fill(service, name, [hall, attic, "c"])

    def sensors(flags):
        return json.loads(covnet(f"update {name} --json --budget 2 {flags}"))["settings"]["sensors"]

    for command in ("covariance", "series"):
        reply = json.loads(covnet(f"{command} {name} --json --sensors '{attic},c,{hall}'"))
        assert reply["sensors"] == [attic, "c", hall]
    changed = sensors(
        f"--retire-sensors '{hall}' --update-sensors 'c,{attic}' unit=K --reset-sensors '{attic}'"
    )
    assert [(each["retired"], each["unit"]) for each in changed] == [(True, None), (False, "K"), (False, "K")]
    changed = sensors(f"--add-sensors '{hall},d'")
    assert [each["id"] for each in changed if not each["retired"]] == [hall, attic, "c", "d"]


def test_two_ids_stay_two_even_if_together_they_spell_a_third(covnet, service, name):
    fill(service, name, ["a", "b", "a,b"])
    assert json.loads(covnet(f"covariance {name} --json --sensors a,b"))["sensors"] == ["a", "b"]


def test_devices_that_never_share_a_round_are_told_how_to_be_paired(covnet, service, name):
    covnet(f"create {name} --policy listen --auto-add --period-seconds 60")
    with Client(service.url) as client:
        times = time.time() - 60 * np.arange(20, 0, -1)
        client.observe(name, sensor=["a", "b"] * 10, time=times, value=DATA[:, 0])
        client.flush(name)
    covnet(f"correlation {name}")
    assert f"covnet update {name} --hold-seconds" in covnet.notes


def test_accuracy_takes_an_estimator(covnet, filled):
    assert json.loads(covnet(f"accuracy {filled} --estimator unbiased --json"))["estimator"] == "unbiased"


def test_a_retired_sensor_is_marked(covnet, filled):
    covnet(f"update {filled} --budget 1 --retire-sensors b")
    assert ["retired" in line for line in covnet(f"sensors {filled}").splitlines()[1:]] == [
        False,
        True,
        False,
    ]
