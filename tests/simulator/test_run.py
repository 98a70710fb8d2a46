import json
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import httpx
import numpy as np
import pytest

from covnet.local import LocalService
from tests.support import wait_for

ROUGH = """
rounds = 600
sensors.count = 9
network = { budget = "50%", batch_size = 50 }
link = { loss = 0.1, burst_loss = 0.1, delay = 60, duplicates = 0.1 }
nodes = { stale_plans = 0.3, clock_skew = 2 }
outages = [{ sensors = ["sensor-1"], round = 100, rounds = 200 }]
joins = [{ sensors = ["sensor-4", "sensor-9"], round = 200 }]
"""
QUICK = "period_seconds = 0.005\nsensors.count = 4\nnetwork = { budget = 2, batch_size = 20 }"


@contextmanager
def process(*arguments):
    command = [sys.executable, "-m", "sensors_sim", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.terminate()


def status_of(url, name):
    with suppress(httpx.TransportError):
        if (reply := httpx.get(f"{url}/v1/networks/{name}", trust_env=False)).is_success:
            return reply.json()
    return {"batches": 0}


def test_the_active_plan_beats_the_uniform_one_in_the_factory(played, name):
    active, uniform = played("run", "factory", "--compare", "--rounds", 1500, "--name", name)
    assert (active["policy"], uniform["policy"]) == ("active", "uniform")
    assert active["errors"]["normalized"] < uniform["errors"]["normalized"] / 1.5
    assert active["baselines"] == uniform["baselines"]  # the same field
    assert active["battery"]["least_gain"] < uniform["battery"]["least_gain"]


def test_a_half_life_lets_the_estimate_follow_a_change(played, scenario_file, name):
    text = "rounds = 2000\nsensors.count = 12\nfield.lively = 2\nchanges = [{round = 1000}]\n"
    lasting = played("run", scenario_file(text), "--name", name)
    fading = played("run", scenario_file(text + "network.half_life = 150"), "--name", f"{name}-fading")
    assert fading["errors"]["normalized"] < lasting["errors"]["normalized"] / 2


def test_under_loss_only_the_unbiased_estimator_fails_to_converge(played, scenario_file, name):
    path = scenario_file('sensors.count = 12\nlink.loss = 0.2\nnetwork = {budget = "50%", batch_size = 500}')
    short, long = (played("run", path, "--rounds", n, "--name", f"{name}-{n}") for n in (1000, 16_000))
    assert long["readings_lost"] == pytest.approx(0.2 * long["readings_sent"], abs=4 * np.sqrt(96_000 * 0.16))
    for estimator in ("normalized", "fitted"):
        # Sixteen times the rounds should leave a quarter of the error.
        assert long["errors"][estimator] < min(short["errors"][estimator] / 2, 0.07)
    assert long["errors"]["unbiased"] > 0.2


def test_every_reading_is_accounted_for_on_a_rough_link(played, scenario_file, name):
    result = played("run", scenario_file(ROUGH), "--name", name)
    counters = result["counters"]
    assert counters["folded"] == result["readings_sent"] - result["readings_lost"]
    assert counters["duplicate"] > 0
    assert counters["late"] == counters["invalid"] == counters["pending"] == 0
    assert np.isfinite(np.array(result["covariance"], dtype=float)).sum() == 81


def test_slices_make_the_network_that_one_process_would(played, scenario_file, service, name):
    path = scenario_file(ROUGH)
    whole = played("run", path, "--name", f"{name}-whole")
    with process("run", path, "--name", name, "--slice", "2/2", "--url", service.url, "--json") as other:
        first = played("run", path, "--name", name, "--slice", "1/2")
        second = json.loads(other.communicate()[0])
    assert first["readings_sent"] + second["readings_sent"] == whole["readings_sent"]
    assert first["covariance"] == second["covariance"] == whole["covariance"]


def test_a_thousand_nodes_run_in_one_process(played, scenario_file, name):
    result = played("run", scenario_file("rounds = 120\nsensors.count = 1000"), "--name", name)
    assert np.shape(result["covariance"]) == (1000, 1000)
    assert result["counters"]["folded"] == pytest.approx(30_000, abs=4 * np.sqrt(120_000 * 3 / 16))


def test_a_recording_can_be_a_scenarios_field(played, scenario_file, name):
    path = scenario_file('recording = {path = "log.csv", missing = [-99]}\nnetwork.budget = "100%"')
    path.with_name("log.csv").write_text("a,b\n1.5,7.5\n4.5,-99\n1.5,3.5\n4.5,5.5\n")
    result = played("run", path, "--name", name)
    assert np.diag(result["covariance"]) == pytest.approx([2.25, 8 / 3])


def test_an_endless_run_outlives_its_service_and_ends_with_a_table(scenario_file, tmp_path):
    with ExitStack() as stack:
        with LocalService(data_dir=tmp_path / "data") as first:
            url = first.url
            run = stack.enter_context(process("run", scenario_file(QUICK), "--url", url, "--forever"))
            wait_for(lambda: status_of(url, "site")["batches"] >= 2)
        assert any(line.startswith("Retrying") for line in run.stderr)
        # It comes back empty, so the network must be made again.
        with LocalService(port=httpx.URL(url).port):
            wait_for(lambda: status_of(url, "site")["batches"] >= 2)
            run.terminate()
            out, err = run.communicate()
    assert run.returncode == 0, err
    assert "readings saved" in out


def test_a_restarted_slice_carries_on_where_the_clock_is(scenario_file, service, name):
    arguments = ["run", scenario_file(QUICK), "--url", service.url, "--name", name, "--forever"]
    with process(*arguments):
        wait_for(lambda: status_of(service.url, name)["batches"] >= 2)
    before = status_of(service.url, name)
    with process(*arguments, "--slice", "1/2"), process(*arguments, "--slice", "2/2"):
        wait_for(lambda: status_of(service.url, name)["batches"] >= before["batches"] + 3)
    assert status_of(service.url, name)["settings"]["start_time"] == before["settings"]["start_time"]


def test_the_demo_finds_a_port_serves_the_dashboard_and_stops_at_ctrl_c(scenario_file):
    with ExitStack() as stack:
        with suppress(OSError):  # then it is taken already
            stack.enter_context(socket.create_server(("127.0.0.1", 8000)))
        demo = stack.enter_context(process("demo", scenario_file(QUICK)))
        url = demo.stdout.readline().removeprefix("Dashboard: ").strip("/\n")
        assert httpx.URL(url).port != 8000
        assert "<html" in httpx.get(url, trust_env=False).text
        wait_for(lambda: status_of(url, "site")["batches"] >= 2)
        assert status_of(url, "site")["settings"]["estimator"] == "fitted"
        demo.send_signal(signal.SIGINT)
        out, err = demo.communicate()
    assert demo.returncode == 0, err
    assert "all sensors, every round" in out
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)


def test_a_demo_of_so_many_rounds_ends_by_itself(sim, scenario_file):
    status, out, _ = sim("demo", scenario_file(QUICK), "--rounds", 130, "--port", 0)
    assert status == 0
    assert "4 sensors, 130 rounds" in out
    assert "staggered sampling" in out


def test_help_loads_none_of_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "sensors_sim", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"pandas", "matplotlib", "redis", "fastapi", "pydantic"}
