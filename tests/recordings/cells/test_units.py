"""Switches, and units in cells."""

import numpy as np
import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, LONG, TIMED, VALUES, assert_is_the_sample, rows

SWITCHES = TIMED.gt(TIMED.median())
STATES = SWITCHES.stack().map({True: "on", False: "off"}).rename_axis(["time", "entity_id"]).rename("state")


@pytest.mark.parametrize(
    "content",
    [
        SWITCHES.to_csv(),
        SWITCHES.to_csv(index=False),
        SWITCHES.to_csv(index=False, header=False, sep=";").upper(),
        SWITCHES.reset_index(drop=True).to_csv(),
        SWITCHES.to_json(orient="records", lines=True, date_format="iso"),
        SWITCHES.to_parquet(),
        STATES.to_csv(),
    ],
    ids=["times", "no times", "bare", "row numbers", "JSON Lines", "Parquet", "long"],
)
def test_a_file_of_switches_is_read_as_ones_and_zeros(read, content):
    np.testing.assert_array_equal(read(content).values, SWITCHES)


def test_a_switch_beside_numbers_is_read_when_asked_for(read):
    text = TIMED.assign(door=SWITCHES["hall"]).to_csv()
    assert_is_the_sample(read(text))
    np.testing.assert_array_equal(read(text, keep=["door"]).values[:, 3], SWITCHES["hall"])


def test_units_that_differ_by_a_prefix_are_read_as_one(read):
    power = [f"{watts / 1000:.5f} kW" if watts >= 1000 else f"{watts} W" for watts in VALUES[:, 2]]
    recording = read(FRAME.assign(roof=power).to_csv(index=False))
    assert_is_the_sample(recording)
    assert "was read in W" in recording.warnings[0]


@pytest.mark.parametrize(
    ("cells", "values", "warning"),
    [
        (["10 °C", "59 °F", "20°C"], [10, 15, 20], "in °F was read in °C"),
        (["512 KiB", "1.5 MiB", "2 MiB"], [0.5, 1.5, 2], "in KiB was read in MiB"),
        (["45 s", "1.5 mins", "500 ms"], [45, 90, 0.5], "in mins was read in s"),
        (["5 m/s", "36 km/h", "7 m/s"], [5, 10, 7], "in km/h was read in m/s"),
    ],
)
def test_a_unit_that_changes_is_converted_and_named(read, cells, values, warning):
    recording = read(FRAME.assign(roof=cells * 20).to_csv(index=False))
    np.testing.assert_allclose(recording.values[:, 2], values * 20)
    assert warning in "".join(recording.warnings)


def test_one_cell_in_another_unit_is_converted_too(read):
    cells = [f"{k % 900} W" for k in range(0, 7000, 7)]
    cells[501] = "0.5 kW"
    assert read(pd.DataFrame({"power": cells}).to_csv()).values[501, 0] == 500


def test_units_of_different_quantities_are_not_mixed(read):
    recording = read(FRAME.assign(roof=["20.5 °C", "70.5 %"] * 30).to_csv(index=False))
    assert recording.sensors == ["hall", "lab"]
    assert "'roof' mixes °C, %" in recording.warnings[0]


def test_each_sensor_of_a_long_file_may_have_its_own_unit(read):
    cells = LONG["value"].astype(str) + [" °C", " %", " ppm"] * 60
    assert_is_the_sample(read(LONG.assign(value=cells).to_csv(index=False)))


def test_a_column_of_units_that_changes_within_a_sensor_is_named(read):
    text = LONG.assign(unit=["°C"] * 177 + ["°C", "°F", "°C"]).to_csv(index=False)
    assert "'lab' has readings in °C and °F" in read(text).warnings[0]
    assert read(text, sensor_column="sensor,unit").sensors == ["hall/°C", "lab/°C", "roof/°C", "lab/°F"]


def test_a_refusal_names_the_cells_that_are_not_plain_numbers(read):
    with pytest.raises(RecordingError, match="in 'raw', cells such as '0x0f' are not plain numbers"):
        read("time,raw\n" + rows("{t},0x{k:x}f"))


def test_one_sensor_of_a_long_file_may_have_units_in_its_cells(read):
    text = "time,sensor,value\n" + rows("{t},link,{a} Kbps\n{t},lab,{b}\n{t},roof,{c}")
    recording = read(text.replace(f"{VALUES[0, 0]} Kbps", "500 bps", 1))
    np.testing.assert_allclose(recording.values[:, 0], [500, *1000 * VALUES[1:, 0]])
    assert "what is in Kbps was read in bps" in recording.warnings[0]
