"""`sensors-sim replay` compares the ways of sampling and ends in advice."""

import shlex

import numpy as np
import pytest

from covnet.cli import main as covnet
from sensors_sim.recordings import read_recording
from sensors_sim.results import advice
from sensors_sim.results.offline import Choice, Score, score
from sensors_sim.scenarios.schema import Scenario
from sensors_sim.world.simulation import Simulation

ROUNDS = np.arange(600)[:, None]
NOISE = np.random.default_rng(0).standard_normal((600, 4))
SMOOTH = np.sin(ROUNDS / 40 + np.arange(4))
ALIASED = 3 * np.sin(ROUNDS * np.pi / 2 + np.arange(4)) + NOISE
UNEQUAL = (NOISE + NOISE[:, :1]) * [20, 1, 1, 1]


@pytest.fixture
def save(tmp_path, name):
    def save(values):
        path = tmp_path / f"{name}.csv"
        np.savetxt(path, values, delimiter=",", header='a,"b,c",it\'s,d e', comments="")
        return path

    return save


@pytest.mark.parametrize("sampling", ["together", "staggered"])
def test_the_comparison_gives_what_the_service_does(played, save, sampling):
    path = save(UNEQUAL)
    served = played("replay", path, "--sampling", sampling, "--seed", 3, "--no-fitted")
    simulation = Simulation.from_recording("", read_recording(path), Scenario(), seed=3)
    offline = score(simulation, Choice(sampling), 0.25, 1)
    assert served["sampling"] == sampling
    assert max(served["p"]) > 0.5
    assert offline.error == pytest.approx(served["errors"]["normalized"], rel=1e-6)
    assert offline.messages_saved == served["messages_saved"]


def test_the_advised_command_creates_the_network(sim, save, service, http, name):
    status, out, _ = sim("replay", save(ALIASED), "--no-fitted", "--batch-size", 50)
    assert status == 0
    assert "so choose `together` sampling" in " ".join(out.split())
    assert covnet([*shlex.split(out.splitlines()[-1])[1:], "--url", service.url]) == 0
    settings = http.get(f"/v1/networks/{name}").json()["settings"]
    assert (settings["sampling"], settings["budget"], settings["batch_size"]) == ("together", 1, 50)
    assert [sensor["id"] for sensor in settings["sensors"]] == ["a", "b,c", "it's", "d e"]


def test_a_timer_that_is_as_good_is_advised(sim, save):
    _, out, _ = sim("replay", save(SMOOTH), "--no-fitted", "--budget", "10%,25%,50%")
    assert "A plain timer is as good" in out
    assert "--budget 25%" in out


@pytest.mark.parametrize(
    ("values", "budget", "caution"),
    [
        (NOISE * [300, 1, 1, 1], "25%", "vary far less than 'a'"),
        (NOISE**5, "10%", "too far off"),
        (np.where((ROUNDS % 40 < 8) & (SMOOTH > 0), np.nan, SMOOTH), "25%", "favours the timer"),
    ],
)
def test_an_error_that_could_mislead_comes_with_a_caution(sim, save, values, budget, caution):
    for recording, expected in ((values, True), (SMOOTH, False)):
        _, out, _ = sim("replay", save(recording), "--no-fitted", "--budget", budget)
        assert (caution in " ".join(out.split())) == expected


def test_the_least_budget_does_not_depend_on_where_the_search_starts(monkeypatch):
    monkeypatch.setattr(advice, "at_budget", lambda _, choice, share: Score(choice, share, [1 - share], 0, 0))
    for guess in (0, 0.04, 0.3, 0.35, 1):
        found = [advice.least_budget(None, Choice("together"), t, guess).share for t in (0.999, 0.72, 0.01)]
        assert found == [0.005, 0.3, 1]


def test_json_adds_the_advice_to_an_independent_run(played, save):
    result = played("replay", save(ALIASED), "--no-fitted")
    errors = {row["sampling"]: row["error"] for row in result["comparison"]}
    assert result["sampling"] == "independent"
    assert list(errors) == ["timer", "together", "staggered", "independent"]
    assert result["advice"]["error"] == errors["together"] < errors["timer"] / 2
    assert not result["advice"]["timer_is_as_good"]


def test_a_tighter_target_takes_a_larger_budget_and_is_met(played, save):
    path = save(ALIASED)
    loose, tight = (played("replay", path, "--no-fitted", "--target", target) for target in ("15%", 0.04))
    assert loose["advice"]["error"] <= 0.15
    assert tight["advice"]["error"] <= 0.04
    assert loose["budget"] < tight["budget"] == pytest.approx(4 * tight["advice"]["share"])


@pytest.mark.parametrize("target", ["5", "0", "nan", "-1%", "five", "5%%"])
def test_a_bad_target_is_refused(sim, target):
    status, _, err = sim("replay", "readings.csv", f"--target={target}")
    assert status == 2
    assert "as in 5% or 0.05" in err
