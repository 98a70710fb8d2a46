"""Files with a row a reading."""

import numpy as np
import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, LONG, SENSORS, TIMED, VALUES, assert_is_the_sample, said

NUMBERED = LONG.assign(sensor=np.tile([11, 12, 15], 60))
UNIX = (LONG["time"] - pd.Timestamp(0)).dt.total_seconds()
JITTERED = LONG.assign(time=UNIX + np.random.default_rng(4).uniform(-20, 20, 180).round(3))
BY_SENSOR = LONG.sort_values(["sensor", "time"])
ROUNDS = np.arange(180) // 3


def csv(frame, **options):
    return frame.to_csv(**{"index": False, **options})


FORMS = {
    "tidy": csv(LONG),
    "sorted by sensor": csv(BY_SENSOR),
    "no header": csv(LONG, header=False),
    "foreign names": csv(LONG, header=["aika", "anturi", "arvo"]),
    "pandas melt": FRAME.reset_index().melt("index").to_csv(),
    "rounds": csv(LONG.assign(time=ROUNDS + 10**9), header=["round", "node", "temp"]),
    "unnamed rounds": csv(LONG.assign(time=ROUNDS), header=False),
    "unnamed rounds, by sensor": csv(LONG.assign(time=ROUNDS).sort_values(["sensor", "time"]), header=False),
    "foreign rounds, by sensor": csv(FRAME.reset_index().melt("index"), header=["kierros", "anturi", "arvo"]),
    "times of day": csv(LONG, date_format="%H:%M"),
    "date and time apart": csv(LONG.assign(date=LONG["time"].dt.date, time=LONG["time"].dt.time)),
    "with site details": csv(
        LONG.rename(columns={"value": "temp"}).assign(lat=[1.5, 2.5, 3.5] * 60, unit="C")
    ),
    "with other numbers": csv(LONG.assign(battery=np.random.default_rng(5).random(180), id=range(180))),
    "rounds beside uneven times": csv(JITTERED.assign(seq=ROUNDS)),
    "uneven times": csv(JITTERED),
    "uneven times without names": csv(JITTERED, header=False),
    "Home Assistant": csv(
        JITTERED[["sensor", "value", "time"]], header=["entity_id", "state", "last_changed"]
    ),
    "InfluxDB": "#group,false,false,false,false,true,true\n"
    "#datatype,string,long,dateTime,double,string,string\n"
    "#default,_result,,,,,\n,result,table,_time,_value,_field,room\n"
    + "".join(f",,{SENSORS.index(s)},{t.isoformat()}Z,{v},temp,{s}\n" for t, s, v in BY_SENSOR.to_numpy()),
    "a time at the head of its rows": csv(LONG.assign(time=LONG["time"].mask(LONG["time"].duplicated()))),
    "an id at the head of its rows": csv(
        BY_SENSOR.assign(sensor=BY_SENSOR["sensor"].mask(BY_SENSOR["sensor"].duplicated()))[
            ["sensor", "time", "value"]
        ]
    ),
    "no clock": csv(LONG[["sensor", "value"]]),
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_a_long_file_needs_no_flags(read, text):
    assert_is_the_sample(read(text))


@pytest.mark.parametrize("header", [True, False, ["aika", "anturi", "arvo"]])
@pytest.mark.parametrize("times", [LONG["time"], UNIX, JITTERED["time"]], ids=["text", "unix", "uneven"])
def test_ids_that_are_numbers_are_not_readings(read, times, header):
    assert_is_the_sample(read(csv(NUMBERED.assign(time=times), header=header)), ["11", "12", "15"])


@pytest.mark.parametrize(
    "ids",
    [["007", "07", "7"], ["NA", "None", "1e3"], ["1.1", "1.10", "Total"], [str(2**63 + k) for k in range(3)]],
)
def test_ids_keep_their_spelling(read, ids):
    assert_is_the_sample(read(csv(LONG.assign(sensor=ids * 60))), ids)


def test_hexadecimal_ids_are_not_numbers_with_an_exponent(read):
    ids = ["12e4", "12e5", "1300"]
    assert_is_the_sample(read(csv(LONG.assign(sensor=ids * 60), header=["time", "thing", "v"])), ids)


def test_ids_that_report_in_even_turns_are_not_readings(read):
    polled = NUMBERED.assign(time=UNIX[0] + 20 * np.arange(180)).rename(
        columns={"sensor": "box", "value": "v"}
    )
    assert_is_the_sample(read(csv(polled)), ["11", "12", "15"])
    assert_is_the_sample(read(csv(polled, header=False)), ["11", "12", "15"])
    assert "--sensor-column box" in read(csv(polled.assign(w=polled["v"] / 2))).warnings[0]


def test_a_grid_has_both_its_coordinates_in_its_ids(read):
    places = [(50.0, 4.0), (50.0, 4.25), (50.25, 4.0), (50.25, 4.25)]
    text = "time,lat,lon,temp\n" + "".join(
        f"{t},{lat},{lon},{v + lat * lon}\n" for t, v in TIMED["hall"].items() for lat, lon in places
    )
    assert read(text).sensors == ["4/50", "4.25/50", "4/50.25", "4.25/50.25"]
    assert read(text, sensor_column="lat,lon").values.shape == (60, 4)


def test_depths_that_share_their_times_are_ids(read):
    text = csv(LONG.assign(sensor=[0.5, 1.5, 2.5] * 60), header=["time", "depth", "temp"])
    assert_is_the_sample(read(text), ["0.5", "1.5", "2.5"])


def test_digits_in_ids_do_not_hide_the_delimiter(read):
    ids = ["s2001", "s2002", "s2003"]
    assert_is_the_sample(read(csv(LONG.assign(sensor=ids * 60))), ids)


def test_shuffled_rows_are_sorted(read):
    recording = read(csv(LONG.sample(frac=1, random_state=0)))
    np.testing.assert_allclose(recording.values[:, np.argsort(recording.sensors)], VALUES)


def test_absent_readings_are_gaps(read):
    sparse = LONG.sample(frac=0.5, random_state=1).sort_index()
    expected = sparse.pivot(index="time", columns="sensor", values="value")
    recording = read(csv(sparse))
    np.testing.assert_allclose(recording.values, expected[recording.sensors])


def test_the_first_copy_of_a_reading_counts(read):
    recording = read(csv(pd.concat([LONG, LONG[:4], LONG[4:5].assign(value=0)])))
    assert_is_the_sample(recording)
    assert "5 lines that repeat" in recording.warnings[0]
    assert "line 186" in recording.warnings[0]


def test_a_period_does_not_split_a_burst_around_the_hour(read):
    recording = read(csv(JITTERED), time_column="time", period=3600)
    assert_is_the_sample(recording)
    assert (recording.period_seconds, recording.warnings) == (3600, [])


def test_a_longer_period_starts_on_the_clock(read):
    np.testing.assert_allclose(read(csv(LONG), period=4 * 3600).values[1:], VALUES[3::4])


@pytest.mark.parametrize("column", ["date", "time", "date,time"])
def test_either_half_of_a_time_brings_the_other(read, column):
    assert_is_the_sample(read(FORMS["date and time apart"], time_column=column, period=3600))


@pytest.mark.parametrize("order", ["seq", "sensor"])
def test_sequence_numbers_are_counted_on_past_an_overflow(read, order):
    seq = np.arange(300)
    values = np.random.default_rng(8).normal(size=(300, 3)).round(3)
    log = pd.DataFrame({"seq": seq.repeat(3), "sensor": SENSORS * 300, "value": values.ravel()})
    log.iloc[[767, 768]] = log.iloc[[768, 767]].to_numpy()  # a packet is overtaken at the overflow
    log = log.sort_values("sensor", kind="stable") if order == "sensor" else log
    np.testing.assert_allclose(read(csv(log.assign(seq=log["seq"] % 256))).values, values)


def test_a_log_sorted_by_node_is_not_taken_for_wide_because_of_a_stray_line(read):
    text = csv(
        NUMBERED.assign(time=JITTERED["time"], volts=LONG["value"] / 7).sort_values(["sensor", "time"]),
        header=False,
    )
    with pytest.raises(RecordingError, match="--sensor-column 2 with --value-column"):
        read(text + f"{UNIX.max()},,,\n")


def test_a_nested_value_can_be_named_by_its_path(read):
    text = "".join(
        f'{{"at": "{t}", "device": {{"id": "{s}"}}, "data": {{"temp": {v}, "volts": {v / 7}}}}}\n'
        for t, s, v in LONG.to_numpy()
    )
    assert_is_the_sample(read(text, sensor_column="device.id", value_column="data.temp"))


def test_times_without_a_rhythm_ask_for_a_period(read):
    text = csv(LONG.assign(time=1.7e9 + np.random.default_rng(6).uniform(0, 1e4, 180).round(2)))
    with pytest.raises(RecordingError, match=r"line 2 .*--period"):
        read(text)
    assert read(text, period=1000).values.shape == (10, 3)


def test_several_measures_ask_for_the_value_column(read):
    text = csv(LONG.rename(columns={"value": "temp"}).assign(wind=LONG["value"] * 2))
    with pytest.raises(RecordingError, match=r"line 2.*temp .*wind .*--value-column"):
        read(text)
    for column in ("temp", "TEMP", 3, "3"):
        assert_is_the_sample(read(text, value_column=column))


def test_measures_under_one_id_are_not_taken_for_copies(read):
    text = csv(pd.concat([LONG.assign(kind="temp"), LONG.assign(kind="wind", value=1.5)]))
    assert read(text).sensors[2:4] == ["roof/temp", "hall/wind"]
    with pytest.raises(RecordingError, match="--sensor-column sensor,kind"):
        read(text, sensor_column="sensor")
    assert read(text, sensor_column="sensor,kind").sensors[2:4] == ["roof/temp", "hall/wind"]


def test_two_unnamed_counters_are_ambiguous(read):
    text = csv(LONG.assign(time=ROUNDS, sensor=[1, 2, 3] * 60), header=False)
    with pytest.raises(RecordingError, match="--sensor-column 2 --round-column 1"):
        read(text)
    assert_is_the_sample(read(text, sensor_column=2, round_column=1), ["1", "2", "3"])


def test_uneven_counts_without_a_clock_are_refused(read):
    with pytest.raises(RecordingError, match="--round-column"):
        read(csv(LONG[["sensor", "value"]][1:]))


def test_rows_without_an_id_are_named(read):
    recording = read(csv(LONG) + "2024-01-30 13:00:00,,4.5\n")
    assert_is_the_sample(recording)
    assert "line 182" in said(recording)


@pytest.mark.parametrize("extra", [{"station": "Oslo"}, {"sky": ["sun", "rain", "rain"] * 20}])
def test_a_wide_file_with_a_text_column_stays_wide(read, extra):
    assert_is_the_sample(read(TIMED.assign(**extra).to_csv()))


def test_the_layout_can_be_forced(read):
    assert_is_the_sample(read(TIMED.assign(location=["in", "out"] * 30).to_csv(), layout="wide"))
    assert_is_the_sample(read(FRAME.T.to_csv(header=False), layout="transposed"))


@pytest.mark.parametrize("numbered", [True, False])
def test_ids_come_from_the_fields_and_tags_that_tell_series_apart(read, numbered):
    series = [("co2", "east"), ("co2", "west"), ("lux", "east")]
    text = "result,table,_time,_value,_field,_measurement,wing\n" + "".join(
        f"_result,{j * numbered},{t.isoformat()}Z,{value},{field},office,{wing}\n"
        for j, (field, wing) in enumerate(series)
        for t, value in TIMED.iloc[:, j].items()
    )
    assert_is_the_sample(read(text), ["co2/east", "co2/west", "lux/east"])


def test_ids_that_differ_only_in_case_are_pointed_out(read):
    recording = read(csv(LONG.assign(sensor=SENSORS * 59 + ["hall", "LAB", "roof"])))
    assert "'lab', 'LAB' differ only in case" in recording.warnings[0]


def test_the_count_in_a_packet_log_is_not_taken_for_its_ids(read):
    rng = np.random.default_rng(9)
    log = pd.DataFrame({"time": UNIX + rng.uniform(0, 3500, 180).round(), "count": ROUNDS + 5})
    log = log.assign(node=NUMBERED["sensor"], value=LONG["value"], volts=rng.random(180).round(3))
    text = csv(log.sort_values(["node", "count"]), header=False)
    with pytest.raises(RecordingError, match="--sensor-column 3 with --value-column;"):
        read(text)
    assert_is_the_sample(read(text, sensor_column=3, value_column=4), ["11", "12", "15"])


@pytest.mark.parametrize("head_start", [-1, 1, 9])
def test_the_clock_beats_counts_that_each_node_keeps_on_its_own(read, head_start):
    times = UNIX + np.tile([0, 40, 95], 60)
    text = csv(LONG.assign(time=times, seq=ROUNDS + 1 + np.tile([0, head_start, 0], 60)))
    recording = read(text)
    assert_is_the_sample(recording)
    assert "--round-column seq" in recording.warnings[0]
    assert len(read(text, round_column="seq").values) == 60 + abs(head_start)


def test_measures_that_arrive_seconds_apart_are_sensors_of_their_own(read):
    log = LONG.assign(time=UNIX + np.tile([0, 2, 5], 60), sensor=["n1", "n1", "n2"] * 60)
    assert_is_the_sample(read(csv(log.assign(field=["t", "rh", "t"] * 60))), ["n1/t", "n1/rh", "n2/t"])


def test_a_nodes_count_of_its_messages_is_not_its_value(read):
    log = LONG.rename(columns={"value": "temp"}).assign(f_cnt=ROUNDS + np.tile([0, 70, 300], 60))
    assert_is_the_sample(read(csv(log)))


def test_a_column_of_ids_that_is_empty_is_refused(read):
    with pytest.raises(RecordingError, match="no line has both an id in 'sensor'"):
        read(csv(LONG.assign(sensor="")))
