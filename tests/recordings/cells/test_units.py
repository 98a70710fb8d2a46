"""Switches, and units in cells."""

import numpy as np
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, TIMED, VALUES, assert_is_the_sample, rows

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


def test_units_of_different_kinds_are_not_mixed(read):
    recording = read(FRAME.assign(roof=["20.5 °C", "70.5 °F"] * 30).to_csv(index=False))
    assert recording.sensors == ["hall", "lab"]
    assert "'roof' was left out" in recording.warnings[0]


def test_a_refusal_names_the_cells_that_are_not_plain_numbers(read):
    with pytest.raises(RecordingError, match="in 'raw', cells such as '0x0f' are not plain numbers"):
        read("time,raw\n" + rows("{t},0x{k:x}f"))
