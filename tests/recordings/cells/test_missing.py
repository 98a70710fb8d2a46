"""Missing values, status words and sentinels."""

import numpy as np
import pytest

from tests.recordings.samples import TIMED, VALUES, rows, said, with_line

PLAIN = "hall,lab,roof\n" + rows()


@pytest.mark.parametrize(
    "cell", ["", "NA", "n/a", "NaN", "null", "None", "-", "---", "?", ".", "#N/A", "\\N"]
)
def test_spellings_of_missing_need_no_remark(read, cell):
    recording = read(with_line(PLAIN, 2, f"{cell},1,1500"))
    assert np.isnan(recording.values[0, 0])
    assert recording.values.shape == VALUES.shape
    assert "usable number" not in said(recording)


@pytest.mark.parametrize("word", ["ERR", "#DIV/0!", "Calib", "<0.5", "inf", "9.9e37"])
@pytest.mark.parametrize("line", [2, 30, 61])
def test_a_status_word_is_missing_and_counted(read, word, line):
    recording = read(with_line(PLAIN, line, f"{word},{word},1500"))
    assert recording.sensors == ["hall", "lab", "roof"]
    assert np.argwhere(np.isnan(recording.values)).tolist() == [[line - 2, 0], [line - 2, 1]]
    assert "2 cells without a usable number" in said(recording)
    assert f"line {line}" in said(recording)


def test_a_sensor_that_is_mostly_offline_is_still_a_sensor(read):
    recording = read("a,b\n" + "1.5,OFFLINE\n2.5,OFFLINE\n" * 400 + "1.5,7.5\n2.5,8.5\n")
    assert recording.covariance()[1, 1] == 0.25


@pytest.mark.parametrize("code", ["-9999", "-999.9", "9999", "-127", "65535", "85"])
def test_a_sentinel_is_pointed_out_and_can_be_declared(read, code):
    text = PLAIN
    for line in (5, 9, 20):
        text = with_line(text, line, f"{float(code):.2f},1,1500")
    assert f"--missing {code}." in read(text).warnings[0]
    recording = read(text, missing=[code])
    assert (np.isnan(recording.values).sum(), recording.warnings) == (3, [])


def test_ordinary_readings_raise_no_alarm(read):
    rng = np.random.default_rng(1)
    pressure, humidity = rng.integers(999, 1030, 500), rng.integers(40, 100, 500)
    rain = rng.exponential(2, 500).round(1) * (rng.random(500) < 0.03)
    text = "p,rh,rain\n" + "".join(f"{p},{h},{r}\n" for p, h, r in zip(pressure, humidity, rain, strict=True))
    assert read(text).warnings == []


def test_a_declared_value_leaves_the_clock_alone(read):
    assert read("round,a\n0,5\n1,0\n2,7\n", missing=[0]).values[[0, 2], 0].tolist() == [5, 7]


@pytest.mark.parametrize("cells", ["MM MM MM", "MM 4.5 MM", "MM 4.5 1500"])
def test_a_status_word_that_is_also_a_name_is_no_second_header(read, cells):
    text = "#YY MM DD hh hall lab roof\n#yr mo dy hr degC degC ppm\n" + rows("{t:%Y %m %d %H} {a} {b} {c}")
    recording = read(with_line(text, 5, f"2024 01 30 15 {cells}"))
    assert (recording.sensors, len(recording.values)) == (["hall", "lab", "roof"], 60)
    assert np.isnan(recording.values).sum() == cells.count("MM")


def test_a_direction_that_passes_north_is_pointed_out(read):
    swing = np.rint(25 * np.sin(np.arange(60) / 4))
    (warning,) = read(TIMED.assign(north=swing % 360, south=swing + 180).to_csv()).warnings
    assert "of 'north' wrap round" in warning


def test_a_glitch_that_is_no_known_code_is_pointed_out(read):
    k = np.arange(600)
    values = 20 + 15 * np.sin(k / 100)[:, None] + np.random.default_rng(0).normal(0, 0.05, (600, 3))
    values[157, 1] = -40.125
    text = "hall,lab,roof\n" + "".join(f"{a:.3f},{b:.3f},{c:.3f}\n" for a, b, c in values)
    (warning,) = read(text).warnings
    assert "In round 158, 'lab'" in warning
    assert "--missing -40.125." in warning
    assert read(text, missing=[-40.125]).warnings == []


def test_a_glitch_is_found_in_a_long_recording(read):
    values = np.random.default_rng(0).uniform(10, 30, (50_100, 2)).round(2)
    values[40_001, 1] = 140.5
    (warning,) = read("hall,lab\n" + "".join(f"{a},{b}\n" for a, b in values.tolist())).warnings
    assert "In round 40002, 'lab'" in warning
    assert "--missing 140.5." in warning
