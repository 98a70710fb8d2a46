"""Public recordings, as their makers saved them."""

import numpy as np
import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError, read_recording


@pytest.mark.parametrize(
    ("name", "shape", "period", "sensor", "mean", "variance"),
    [
        ("beijing_pm25.txt", (8759, 36), 3600, "001001", 80.77815, 5691.4014),
        ("irish_wind.data", (6574, 12), 86400, "RPT", 12.362987, 31.561758),
    ],
)
def test_a_raw_file_needs_no_flags(data_dir, name, shape, period, sensor, mean, variance):
    recording = read_recording(data_dir / "raw" / name)
    assert (recording.values.shape, recording.period_seconds, recording.warnings) == (shape, period, [])
    assert recording.sensors[0] == sensor
    assert np.nanmean(recording.values[:, 0]) == pytest.approx(mean, rel=1e-7)
    assert recording.covariance()[0, 0] == pytest.approx(variance, rel=1e-7)


def test_a_grid_without_a_header_loses_no_row(data_dir):
    path = data_dir / "raw" / "intel_lab_grid.txt"
    np.testing.assert_allclose(read_recording(path).values, np.loadtxt(path), rtol=1e-14)


def test_a_packet_log_asks_for_its_columns(data_dir):
    with pytest.raises(RecordingError, match="--sensor-column 2 with --value-column"):
        read_recording(data_dir / "raw" / "ulb_packet_log.txt")


@pytest.mark.parametrize("clock", [{"round_column": 3}, {"time_column": 1, "period": 60}, {}])
def test_a_packet_log_gives_the_same_rounds_by_number_and_by_time(data_dir, clock):
    path = data_dir / "raw" / "ulb_packet_log.txt"
    packets = pd.read_csv(path, sep=" ", header=None, decimal=",", encoding="latin-1", dtype={1: str})
    expected = packets.drop_duplicates([1, 2]).pivot(index=2, columns=1, values=6)
    recording = read_recording(path, sensor_column=2, value_column=7, **clock)
    assert recording.values.shape == (596, 19)
    assert recording.period_seconds == (None if "round_column" in clock else 60)
    np.testing.assert_allclose(recording.values, expected[recording.sensors])
    assert any("81 lines that repeat" in note for note in recording.notes)


@pytest.mark.parametrize("name", ["intel_lab.csv", "los_loop.csv", "irish_wind.csv", "molene.csv"])
def test_a_clean_file_is_read_whole_and_without_a_warning(data_dir, name):
    recording, expected = read_recording(data_dir / name), pd.read_csv(data_dir / name)
    assert (recording.sensors, recording.warnings) == (list(expected), [])
    np.testing.assert_allclose(recording.covariance(), expected.cov(ddof=0), rtol=1e-9, atol=1e-9)
