"""Readings with times of their own are gathered into rounds, and logs of changes are carried forward."""

import numpy as np
import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, LONG, SENSORS, VALUES, assert_is_the_sample, rows

START = 1_700_000_040


@pytest.mark.parametrize("late", [0.03, 0.5])
@pytest.mark.parametrize("period", [5, 10, 60])
def test_a_second_of_jitter_splits_no_round(read, period, late):
    jitter = np.random.default_rng(1).random(180) < late
    recording = read(
        LONG.assign(time=START - 1 + period * (np.arange(180) // 3) + jitter).to_csv(index=False)
    )
    assert_is_the_sample(recording)
    assert recording.period_seconds == period


def test_sensors_with_different_rates_keep_every_reading(read):
    recording = read(LONG[(LONG["sensor"] == "hall") | (LONG.index // 3 % 6 == 0)].to_csv(index=False))
    assert np.isfinite(recording.values).sum(axis=0).tolist() == [60, 10, 10]
    assert recording.warnings == []


def test_each_channel_is_read_with_its_own_times(read):
    times = START + 60 * np.arange(60)
    channels = {"time a": times, "hall": VALUES[:, 0], "time b": times + 302, "lab": VALUES[:, 1]}
    text = pd.DataFrame(channels).to_csv(index=False)
    recording = read(text)
    np.testing.assert_allclose(recording.values[:60, 0], VALUES[:, 0])
    np.testing.assert_allclose(recording.values[5:, 1], VALUES[:, 1])
    assert "--time-column" in recording.warnings[0]
    np.testing.assert_allclose(read(text, time_column="time a").values, VALUES[:, :2])


def test_devices_that_write_rows_of_their_own_share_rounds(read):
    times = pd.Index(START + 60 * np.arange(60), name="time")
    devices = [FRAME[["hall", "lab"]].set_index(times), FRAME[["roof"]].set_index(times + 17)]
    assert_is_the_sample(read(pd.concat(devices).sort_index().to_csv()))


STATES = pd.DataFrame(np.random.default_rng(2).integers(0, 3, (40, 3)) * 1.5, columns=SENSORS)
STATES = STATES.where(np.random.default_rng(3).random(STATES.shape) < 0.7).ffill().fillna(0)
STATES = STATES.set_index(pd.Index(START + 60 * np.arange(40), name="time"))
CHANGES = STATES.where(STATES.diff() != 0).reset_index().melt("time", var_name="sensor").dropna()


@pytest.mark.parametrize("name", ["time", "last_changed"])
def test_a_log_of_changes_is_carried_forward(read, name):
    text = CHANGES.rename(columns={"time": name}).to_csv(index=False)
    recording = read(text)
    np.testing.assert_array_equal(recording.values, STATES[: len(recording.values)])
    assert (len(recording.values), recording.period_seconds) == ((CHANGES["time"].max() - START) / 60 + 1, 60)
    assert "--hold 0" in recording.warnings[0]
    assert np.isfinite(read(text, hold=0).values).sum() == len(CHANGES)


def test_a_short_log_that_may_hold_only_changes_is_pointed_out(read):
    text = CHANGES[CHANGES["time"] < START + 60 * 12].to_csv(index=False)
    assert "--hold inf" in read(text).warnings[0]
    np.testing.assert_array_equal(read(text, hold=np.inf).values[:10], STATES[:10])


def test_readings_that_were_lost_at_random_are_not_carried_forward(read):
    log = STATES.reset_index().melt("time", var_name="sensor").sample(frac=0.5, random_state=0)
    recording = read(log.to_csv(index=False))
    assert (np.isfinite(recording.values).sum(), recording.warnings) == (len(log), [])


def test_a_value_stands_until_its_time_is_up_or_a_status_word_ends_it(read):
    text = "time (s),a,b\n0,1.5,7\n10,,unavailable\n50,2.5,8\n"
    expected = [[1.5, 7], [1.5, np.nan], [1.5, np.nan], [np.nan, np.nan], [np.nan, np.nan], [2.5, 8]]
    np.testing.assert_array_equal(read(text, hold=20, period=10).values, expected)


@pytest.mark.parametrize("text", [rows(), "round,a,b,c\n" + rows("{k},{a},{b},{c}")])
def test_holding_needs_times(read, text):
    with pytest.raises(RecordingError, match=r"--hold needs? times.*--time-column"):
        read(text, hold=60)


def test_a_wide_log_of_changes_is_carried_forward(read):
    recording = read(STATES.where(STATES.diff() != 0).dropna(how="all").to_csv())
    np.testing.assert_array_equal(recording.values, STATES[: len(recording.values)])
    assert "--hold 0" in recording.warnings[0]


def test_a_switch_among_other_sensors_is_read_but_off_among_numbers_is_missing(read):
    door = "".join(f"door,{state},{START + 60 * k}\n" for k, state in [(0, "off"), (2, "on"), (3, "off")])
    oven = "".join(
        f"oven,{state},{START + 60 * k}\n" for k, state in enumerate([80.5, 90.5, "off", 20.5, 21.5])
    )
    recording = read("item,state,last_changed\n" + door + oven)
    assert recording.sensors == ["door", "oven"]
    np.testing.assert_array_equal(recording.values.T, [[0, 0, 1, 0, 0], [80.5, 90.5, np.nan, 20.5, 21.5]])


def test_sensors_that_share_no_round_are_pointed_out(read):
    """Each message is sent three times, so a sensor's usual step says nothing of its period."""
    sent = LONG.assign(time=START + 60.0 * (LONG.index // 3) + 7 * (LONG.index % 3))
    text = pd.concat([sent.assign(time=sent["time"] + k / 4) for k in range(3)]).to_csv(index=False)
    assert "'hall' shares no round with 'lab', 'roof'. A longer --period" in read(text).warnings[-1]
    assert_is_the_sample(read(text, period=60))
