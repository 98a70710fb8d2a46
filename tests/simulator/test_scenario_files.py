import argparse

import pytest

from sensors_sim.recordings import add_arguments
from sensors_sim.scenarios.loading import built_in, load
from sensors_sim.scenarios.schema import RecordingSpec
from sensors_sim.world.simulation import Simulation


def test_each_built_in_scenario_is_listed_with_its_point(sim):
    _, out, _ = sim("scenarios")
    assert [line.split()[0] for line in out.splitlines()] == ["building", "drift", "factory", "weather"]
    assert all(len(line.split()) > 8 for line in out.splitlines())


@pytest.mark.parametrize("name", built_in())
def test_a_printed_scenario_is_a_file_to_start_from(sim, scenario_file, name):
    _, out, _ = sim("scenarios", name)
    assert out.isascii()  # a shell may redirect it to a file in any encoding
    assert Simulation.from_file(scenario_file(out), seed=0).scenario == load(built_in()[name])


def test_a_scenarios_recording_takes_every_flag_that_replay_does():
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    assert set(RecordingSpec.model_fields) == {"path", *vars(parser.parse_args([]))}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(scenario_file, encoding):
    assert load(scenario_file('[sensors]\r\nunit = "°C"\r\n'.encode(encoding))).sensors.unit == "°C"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[link]\nlos = 0.1", "link.los: unknown key; did you mean loss?"),
        ("[link]\nloss = 20", "link.loss: should be less than or equal to 1, not 20"),
        ("[link]\nloss = nan", "link.loss: should be a finite number"),
        ('[sensors]\ncount = "many"', "sensors.count: should be a number without quotes, not 'many'"),
        ('[network]\nbudget = "lots"', "network.budget: 'lots' is not a budget"),
        ("[network]\nbudget = 31", "more than 30 sensors can send"),
        ("link = 3", "link: should be a table, written [link]"),
        ("[outages]\nround = 3", "each written [[outages]]"),
        ("[[outages]]\nround = 3", "outages[1].sensors: this key is required"),
        ('[[joins]]\nround = 3\nsensors = ["x"]', "joins[1].sensors: there is no 'x'"),
        ("rounds = 100\n[[changes]]\nround = 100", "changes[1].round: give one before the run ends"),
        ("[[changes]]\nround = 9\n[[changes]]\nround = 3", "changes: list them in order"),
        ("[field]\nlively = 31", "field.lively: give at most sensors.count"),
        ('[field]\nsd = 2\n[recording]\npath = "a.csv"', "field: a recording brings its own"),
        ('[recording]\npath = "absent.csv"', "absent.csv"),
        ("\nrounds =\xa03", "(at line 2, column 9): 'rounds =\\xa03'"),
        ("", "sets nothing"),
        ('\ndescription = "°C"'.encode("cp1252"), "line 2 is not UTF-8"),
    ],
)
def test_a_bad_scenario_gets_one_line_that_names_the_key(sim, scenario_file, text, message):
    status, out, err = sim("run", scenario_file(text))
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run bilding", "one of building, drift, factory, weather"),
        ("run building --slice 4/3", "as in 2/3"),
        ("run building --slice 1/3", "give each its --url"),
        ("run building --compare --forever", "give --rounds"),
        ("run building --period 0", "seconds from 0.001"),
        ("run building --seed -1", "a whole number from 0"),
        ("run building --report absent/page.html", "a folder that exists"),
        ("run building --report readings.csv", "ends in .html"),
        ("replay a.csv --budget 10%,150%", "'150%' is not a budget"),
        ("replay absent.csv", "absent.csv"),
    ],
)
def test_bad_flags_get_one_line_with_the_fix(sim, arguments, message):
    status, out, err = sim(*arguments.split())
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
