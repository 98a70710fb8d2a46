import json
import socket
import subprocess
import sys

import numpy as np
import pytest

from covnet.local import LocalService

REPLAY = ("replay", "--sampling", "independent")  # naming a way leaves the comparison out


@pytest.fixture
def values():
    rng = np.random.default_rng(0)
    return 20 + (rng.standard_normal((450, 1)) + 0.3 * rng.standard_normal((450, 6))) * np.arange(1, 7)


@pytest.fixture
def save(tmp_path, name):
    def save(values):
        path = tmp_path / f"{name}.csv"
        np.savetxt(path, values, delimiter=",", header=",".join("abcdef"[: values.shape[1]]), comments="")
        return path

    return save


def test_a_replay_needs_no_service_and_prints_only_json(save, values):
    command = [sys.executable, "-m", "sensors_sim", *REPLAY, save(values), "--budget", "100%", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    assert (result["sensors"], result["rounds"], result["readings_sent"]) == (list("abcdef"), 450, 2700)
    assert result["covariance"] == pytest.approx(np.cov(values.T, bias=True), rel=1e-9)
    assert result["errors"] == pytest.approx({"fitted": 0, "normalized": 0, "unbiased": 0}, abs=1e-6)
    assert "450" in done.stderr


def test_the_same_seed_gives_the_same_result_by_either_transport(played, save, values):
    path = save(values)
    stream, posted, other = (
        played(*REPLAY, path, "--seed", seed, "--transport", transport)
        for seed, transport in [(7, "redis"), (7, "http"), (8, "redis")]
    )
    assert stream.pop("network") != posted.pop("network")
    assert stream == posted
    assert stream["covariance"] != other["covariance"]


def test_several_budgets_give_a_list_and_each_is_kept_to(played, save, values):
    results = played(*REPLAY, save(values), "--budget", "25%,4")
    assert [result["budget"] for result in results] == [1.5, 4]
    for result in results:
        share = result["budget"] / 6
        assert result["readings_sent"] == pytest.approx(
            2700 * share, abs=3 * np.sqrt(2700 * share * (1 - share))
        )
        assert result["readings_sent"] == result["counters"]["folded"] < result["messages_sent"]
        assert result["p"][0] < result["p"][-1]
    truth = np.cov(values.T, bias=True)
    error = np.linalg.norm(results[0]["covariance"] - truth) / np.linalg.norm(truth)
    assert results[0]["errors"]["normalized"] == pytest.approx(error)


def test_a_full_budget_gives_each_variance_whatever_the_gaps(played, save, values):
    values[100:310] = np.nan  # two whole batches
    values[:310, 0] = values[310:, 1] = values[::3, 2] = np.nan
    values[:, 5] = np.where(np.isnan(values[:, 5]), np.nan, 0.1)
    result = played(*REPLAY, save(values), "--budget", "100%")
    covariance = np.array(result["covariance"], dtype=float)
    assert np.diag(covariance) == pytest.approx(np.nanvar(values, axis=0), rel=1e-9)
    assert result["covariance"][0][1] is None
    assert result["readings_sent"] == np.count_nonzero(~np.isnan(values))
    assert result["errors"]["normalized"] < 1e-9


def test_a_sentinel_with_an_exponent_is_not_taken_for_a_flag(played, save, values):
    values[0, 0] = -1e20
    result = played(*REPLAY, save(values[:20]), "--budget", "100%", "--missing", "-1e+20")
    assert result["covariance"][0][0] == pytest.approx(values[1:20, 0].var())


def test_a_very_large_recording_leaves_the_model_out_unless_asked(played, monkeypatch, save, values):
    monkeypatch.setattr("sensors_sim.commands.replay._FITTED_ROUNDS", 19)
    path = save(values[:20])
    without, asked = played(*REPLAY, path)["errors"], played(*REPLAY, path, "--fitted")["errors"]
    assert asked.pop("fitted") > 0
    assert without == asked


def test_a_budget_too_small_for_any_reading_is_all_error(played, save, values):
    result = played(*REPLAY, save(values[:5]), "--budget", "0.001")
    assert result["readings_sent"] == 0
    assert set(result["errors"].values()) == {1}


def test_the_table_has_messages_beside_readings_and_the_report_stands_alone(
    sim, service, name, tmp_path, save, values
):
    page = tmp_path / "page.html"
    path = save(values[:200]).rename(tmp_path / "<b>$lab$.csv")
    status, out, _ = sim(*REPLAY, path, "--budget", "25%,100%", "--report", page, "--url", service.url)
    rows = {line[:-20].strip(): line.split()[-2:] for line in out.splitlines()}
    assert status == 0
    assert rows["readings a node"][1] == "200"
    assert rows["messages a node"][1] == "202"  # two plans fetched
    html = page.read_text()
    assert "&lt;b&gt;$lab$" in html
    assert f"<td>{rows['fitted'][0]}</td>" in html
    assert html.count('src="data:image/svg+xml') == html.count("src=") == 8


def test_a_named_network_with_readings_is_left_alone(played, sim, service, http, name, save, values):
    first = played(*REPLAY, save(values), "--name", name)
    status, _, err = sim(*REPLAY, save(values), "--name", name, "--url", service.url)
    assert status == 1
    assert "already has readings: give another --name" in err
    assert http.get(f"/v1/networks/{name}").json()["counters"] == first["counters"]


def test_a_service_that_is_not_there_gets_one_line(sim, save, values):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        status, _, err = sim(*REPLAY, save(values), "--url", f"http://127.0.0.1:{closed.getsockname()[1]}")
    assert status == 1
    assert "is `covnet serve` running there?" in err.splitlines()[-1]


def test_a_redis_that_is_not_there_gets_one_line(sim, service, name, tmp_path, save, values):
    nowhere = f"unix://{tmp_path}/absent"
    status, _, err = sim(*REPLAY, save(values), "--url", service.url, "--redis-url", nowhere)
    assert status == 1
    assert err.endswith("check --redis-url\n")


def test_a_missing_token_and_another_services_redis_are_named(sim, service, save, values):
    with LocalService(token="a-long-enough-secret") as guarded:
        replay = [*REPLAY, save(values), "--url", guarded.url]
        assert "pass --token" in sim(*replay)[2]
        replay += ["--token", "a-long-enough-secret"]
        assert "give --redis-url too" in sim(*replay, "--transport", "redis")[2]
        assert "the --redis-url that it uses" in sim(*replay, "--redis-url", service.redis_url)[2]
        assert sim(*replay)[0] == 0


def test_real_temperatures_come_out_as_the_prototypes_did(played, data_dir, name):
    result = played(*REPLAY, data_dir / "molene.csv", "--name", name)
    cells = 744 * 37
    assert result["readings_sent"] == pytest.approx(cells / 4, abs=3 * np.sqrt(cells * 3 / 16))
    # Between seeds the two have standard deviations of about 0.01 and 0.02.
    assert result["errors"]["normalized"] == pytest.approx(0.079, abs=0.03)
    assert result["errors"]["unbiased"] == pytest.approx(0.233, abs=0.06)
    assert result["errors"]["fitted"] < result["errors"]["unbiased"] / 2
