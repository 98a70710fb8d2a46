"""Series whose devices report at different moments of a period are told apart by their timers."""

import numpy as np
import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import LONG, SENSORS, VALUES, assert_is_the_sample, rows

START = 1_700_000_040
APART = LONG.assign(time=START + 60 * (LONG.index // 3) + 4 * (LONG.index % 3))


@pytest.mark.parametrize("numbered", [False, True])
def test_a_tag_is_part_of_the_id_though_no_two_rows_share_a_time(read, numbered):
    racks = APART.rename(columns={"sensor": "rack"})
    log = pd.concat([racks.assign(_field="temp"), racks.assign(_field="load", value=-racks["value"])])
    if numbered:
        log.insert(0, "table", pd.factorize(log["_field"] + log["rack"])[0])
    recording = read(log.to_csv(index=False))
    assert recording.sensors == [f"{field}/{rack}" for field in ("temp", "load") for rack in SENSORS]
    np.testing.assert_allclose(recording.values, np.hstack([VALUES, -VALUES]))


def test_nodes_that_lose_packets_are_still_ids(read):
    heard = (np.random.default_rng(0).random(180) < 0.7) | (APART.index % 3 == 0)
    log = APART.assign(sensor=APART.index % 3 + 11)[heard]
    recording = read(log.to_csv(index=False, header=False))
    expected = np.where(heard.reshape(60, 3), VALUES, np.nan)
    np.testing.assert_allclose(recording.values[:, np.argsort(recording.sensors)], expected)


def test_numbered_sensors_may_each_have_a_run_with_the_newest_first(read):
    log = APART.assign(sensor=APART.index % 3 + 11).sort_values(["sensor", "time"], ascending=[True, False])
    assert_is_the_sample(read(log.to_csv(index=False, header=False)), ["11", "12", "13"])


@pytest.mark.parametrize("tag", [np.arange(180) // 3 % 7, np.random.default_rng(1).integers(0, 4, 180)])
def test_neither_a_weekday_nor_a_status_splits_a_sensor(read, tag):
    assert_is_the_sample(read(APART.assign(remark=[f"word{k}" for k in tag]).to_csv(index=False)))


def test_stations_after_a_date_are_no_times_of_day(read):
    days = pd.date_range("2024-01-01", periods=60)
    text = rows("{t:%Y%m%d},1001,{a}\n{t:%Y%m%d},1002,{b}\n{t:%Y%m%d},1003,{c}", days)
    assert_is_the_sample(read(text), ["1001", "1002", "1003"])


def test_a_weekday_does_not_split_daily_readings_with_gaps(read):
    days = pd.to_datetime(LONG.index // 3, unit="D", origin="2024-01-01")
    log = LONG.assign(time=days, remark=days.day_name()).sample(frac=0.9, random_state=0).sort_index()
    assert sorted(read(log.to_csv(index=False)).sensors) == SENSORS


def test_words_beside_a_value_may_be_ids_even_if_they_follow_no_timer(read):
    rng = np.random.default_rng(0)
    times, places = START + rng.integers(1, 200, 180).cumsum(), rng.choice(SENSORS, 180)
    text = pd.DataFrame({"time": times, "where": places, "value": LONG["value"]}).to_csv(index=False)
    assert "--sensor-column where" in read(text).warnings[0]
    assert sorted(read(text, sensor_column="where", period=300).sensors) == SENSORS


def test_ids_without_a_column_of_numbers_are_refused_with_advice_that_names_no_useless_flag(read):
    lines = (
        f"air,room={room} temp={20 + t / 7:.2f},hum={t % 9}i {1_700_000_000 + 10 * t}000000000\n"
        for t in range(30)
        for room in "ab"
    )
    with pytest.raises(RecordingError, match="no column holds plain numbers; export it as CSV"):
        read("".join(lines))
