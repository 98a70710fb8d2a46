"""The flags, the pairwise covariance, and what holds for any file."""

import argparse
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensors_sim.recordings import (
    Recording,
    RecordingError,
    add_arguments,
    read_from_arguments,
    read_recording,
)
from tests.recordings.samples import TIMED, VALUES


def test_flags_reach_the_reader(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text('a,b,"c, d",e\n1.5,2,3,-9999\n2.5,1,4,7\n0,5,2,8\n')
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    flags = ["--missing", "-9999", "--missing", "0", "--ignore", "2,a", "--ignore", "c, d"]
    recording = read_from_arguments(path, parser.parse_args(flags))
    assert recording.sensors == ["e"]
    np.testing.assert_array_equal(recording.values[:, 0], [np.nan, 7, 8])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": ["cellar"]}, "--ignore cellar: .* from 1 to 4 or one of 'time', 'hall'"),
        ({"sensor_column": 0}, "--sensor-column 0"),
        ({"ignore": ["2,3,4"]}, "no column holds readings"),
        ({"period": 0}, "--period 0"),
        ({"hold": -1}, "--hold"),
        ({"encoding": "klingon"}, "--encoding klingon"),
        ({"delimiter": "::"}, "--delimiter ::"),
        ({"round_column": 1, "time_column": 1}, "not both"),
        ({"value_column": "hall"}, "--sensor-column"),
    ],
)
def test_a_flag_that_does_not_fit_is_named(read, options, message):
    with pytest.raises(RecordingError, match=message):
        read(TIMED.to_csv(), **options)


def test_the_flags_load_without_pandas():
    code = "import sys, sensors_sim.recordings; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_pipe_can_be_read():
    code = "from sensors_sim.recordings import *; print(read_recording('/dev/stdin').values.shape)"
    assert (
        subprocess.check_output([sys.executable, "-c", code], input=TIMED.to_csv(), text=True) == "(60, 3)\n"
    )


def test_the_covariance_is_pairwise_about_each_sensors_own_mean():
    values = np.where(np.random.default_rng(0).random(VALUES.shape) < 0.3, np.nan, VALUES)
    values[:30, 0] = values[30:, 1] = np.nan
    covariance = Recording(["a", "b", "c"], values).covariance()
    deviations = values - np.nanmean(values, axis=0)
    np.testing.assert_allclose(np.diag(covariance), np.nanvar(values, axis=0))
    assert covariance[0, 2] == pytest.approx(np.nanmean(deviations[:, 0] * deviations[:, 2]))
    assert np.isnan(covariance[0, 1])


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    sensors=st.integers(2, 8),
    rounds=st.integers(3, 80),
    digits=st.sampled_from([0, 1, 2, 6]),
    gaps=st.sampled_from([0, 0.2]),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
    timed=st.booleans(),
)
def test_what_pandas_writes_comes_back(tmp_path_factory, seed, sensors, rounds, digits, gaps, dialect, timed):
    rng = np.random.default_rng(seed)
    values = rng.normal(20, 10, (rounds, sensors)).round(digits)
    values[:, 1:][rng.random((rounds, sensors - 1)) < gaps] = np.nan
    frame = pd.DataFrame(values, TIMED.index[0] + pd.to_timedelta(range(rounds), "min")).add_prefix("s")
    path = tmp_path_factory.mktemp("written") / "a.csv"
    frame.to_csv(path, sep=dialect[0], decimal=dialect[1], na_rep="NA", index=timed, index_label="time")
    np.testing.assert_allclose(read_recording(path).values, frame.dropna(axis=1, how="all"), rtol=1e-12)


CELLS = st.sampled_from(
    [
        "",
        "1",
        "2",
        "07",
        "2.5",
        "1,234",
        "-9999",
        "NA",
        "x",
        "time",
        "sensor",
        "year",
        "2024-01-31",
        "12:30",
        '"',
        "#",
    ]
)


@settings(max_examples=200)
@given(st.lists(st.lists(CELLS, min_size=1, max_size=4), max_size=8), st.sampled_from(",; "))
def test_any_text_is_a_recording_or_a_refusal(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.mktemp("any") / "a.csv"
    path.write_text("\n".join(map(delimiter.join, rows)))
    try:
        recording = read_recording(path)
    except RecordingError as error:
        outcome = str(error)
    else:
        outcome = recording.notes[0]
        assert len(set(recording.sensors)) == recording.values.shape[1]
        assert np.isfinite(np.diag(recording.covariance())).all()
    assert "\n" not in outcome
