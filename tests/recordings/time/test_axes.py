"""Times and counters are never sensors, and put the rows in order."""

import numpy as np
import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, TIMED, TIMES, VALUES, assert_is_the_sample, rows, said

HOURLY = [
    "{t:%Y-%m-%dT%H:%M:%S}Z",
    "{t}.000+05:30",
    "{t:%Y/%m/%d %H:%M}",
    "{t:%d.%m.%Y %H:%M}",
    "{t:%d/%m/%y %H:%M}",
    "{t.month}/{t.day}/{t.year} {t:%I:%M %p}",
    "{t:%d-%b-%Y %H:%M:%S}",
    "{t:%d%b%Y:%H:%M:%S}",
    '"{t:%A, %B %d, %Y %I:%M %p}"',
    "{t:%a %b %d %H:%M:%S} CET {t.year}",
    "{t:%Y%m%dT%H%M%S}",
    "{t:%Y%m%d:%H%M}",
    "{t:%Y%m%d_%H%M%S}",
    "{t:%Y-%m-%d},{t.hour}:{t.minute}:{t.second}",
    "{t:%Y,%j,%m,%d,%H}",
    "{t:%Y-%m-%d_%H-%M-%S}",
    "{t:%Y年%m月%d日 %H:%M}",
    "{t:%m/%d/%y},{t:%I:%M} {half}",
    "{t:%a %b %d %Y %H:%M:%S} GMT+0100 (Central European Standard Time)",
    "{t:%Y%m%d%H:%M}",
    "{t:%Y%m%d%H%M}",
    "{t:%Y%m%d%H}",
    "{u}",
    "{u}000",
    "{u}000000000",
    "{t:%Y-%m-%d,%H:%M}",
    "{t:%Y-%m-%d},{t.hour}",
    "{t:%Y%m%d,%H%M}",
    "{t:%y%m%d,%H%M%S}",
    "{t:%Y,%m,%d,%H}",
    "{t:%y,%m,%d,%H,%M,%S}",
    "{t:%d,%m,%Y,%H}",
    "{t:%Y,%j,%H}",
    "{t:%H:%M}",
]


@pytest.mark.parametrize("header", [True, False], ids=["foreign names", "no header"])
@pytest.mark.parametrize("time", HOURLY)
def test_a_time_is_known_by_its_values(read, time, header):
    width = 1 if time.startswith('"') else time.count(",") + 1
    names = "".join(f"aika{k}," for k in range(width)) + "hall,lab,roof\n"
    recording = read(names * header + rows(time + ",{a},{b},{c}"))
    assert_is_the_sample(recording, sensors=None)
    assert recording.period_seconds == 3600


@pytest.mark.parametrize(
    ("name", "ticks", "period"),
    [
        ("Time (s)", np.arange(60) / 2, 0.5),
        ("millis", np.arange(60) * 1000 + np.arange(60) % 3, 1),
        ("t", np.arange(60) * 0.1, None),
        ("Date", 45321 + np.arange(60), 86400),
        ("when", (45321 + np.arange(60) / 24).round(6), 3600),
        ("year", 1950 + np.arange(60), None),
        ("No", np.arange(1, 61), None),
        ("id", np.arange(60) ** 2, None),
        ("Messung", np.arange(1, 61), None),
        ("", np.random.default_rng(0).permutation(200)[:60], None),
    ],
)
@pytest.mark.parametrize("last", [False, True], ids=["first", "last"])
def test_a_counter_is_not_a_sensor(read, name, ticks, period, last):
    frame = FRAME.copy()
    frame.insert(3 if last and name else 0, name, ticks)
    recording = read(frame.to_csv(index=False))
    assert_is_the_sample(recording)
    assert recording.period_seconds == (period and pytest.approx(period, rel=0.01))


@pytest.mark.parametrize("step", ["10s", "min", "D"])
def test_hands_of_the_clock_that_stand_still_are_not_sensors(read, step):
    times = pd.date_range("2024-03-01 00:00", periods=60, freq=step)
    assert_is_the_sample(read(rows("{t:%Y %m %d %H %M %S} {a} {b} {c}", times)), sensors=None)


def test_a_time_of_day_in_three_columns_is_not_a_date(read):
    times = pd.date_range("2024-03-01 10:05", periods=60, freq="5s")
    recording = read(rows("{t:%H,%M,%S},{a},{b},{c}", times))
    assert_is_the_sample(recording, sensors=None)
    assert recording.period_seconds == 5


def test_two_digit_years_lie_in_the_past(read):
    times = pd.date_range("1966-01-15", periods=60, freq="30D")
    assert_is_the_sample(read("date,hall,lab,roof\n" + rows("{t:%d/%m/%y},{a},{b},{c}", times)))


def test_the_hour_need_not_stand_beside_its_date(read):
    recording = read("date,sky,hr,hall,lab,roof\n" + rows("{t:%Y-%m-%d},clear,{t.hour},{a},{b},{c}"))
    assert_is_the_sample(recording)
    assert (recording.period_seconds, recording.warnings) == (3600, [])


def test_a_count_within_each_time_is_not_a_sensor(read):
    k = np.arange(60)
    clock = pd.DataFrame({"secs": 1_700_000_000 + k // 10, "nsecs": k % 10 * 10**8 + k * 37})
    recording = read(clock.join(FRAME).to_csv(index=False))
    assert_is_the_sample(recording)
    assert "--keep nsecs" in said(recording)


def test_an_unnamed_timer_that_restarts_is_not_a_sensor(read):
    k = np.arange(60)
    assert_is_the_sample(read(FRAME.set_index(k % 35 * 1000 + k % 3).to_csv(header=False)), sensors=None)


def test_a_dry_rain_gauge_beside_the_hour_is_a_sensor(read):
    assert read("date,hour,rain,a\n" + rows("{t:%Y-%m-%d},{t.hour},0,{a}")).sensors == ["rain", "a"]


def test_a_sensor_that_counts_can_be_kept(read):
    text = FRAME.assign(meter=np.arange(60)).to_csv(index=False)
    assert "--keep meter" in read(text).warnings[0]
    assert read(text, keep=["meter"]).sensors == ["hall", "lab", "roof", "meter"]


def test_sensors_that_resemble_times_stay_sensors(read):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(
        {
            "Y": rng.integers(18, 25, 200),
            "M": rng.integers(1, 13, 200),
            "D": rng.integers(1, 29, 200),
            "T": np.sort(rng.normal(20, 1, 200)).round(1),
            "offset": 1_700_000_000 + rng.integers(0, 50, 200),
            "energy": rng.integers(1, 90, 200).cumsum(),
        }
    )
    assert read(frame.to_csv(index=False)).sensors == list(frame)
    assert read(frame.to_csv(index=False, header=False)).values.shape == frame.shape


def test_a_large_offset_costs_no_digits(read):
    assert read("a\n1000000000\n1000000001\n1000000002\n").covariance()[0, 0] == pytest.approx(
        2 / 3, rel=1e-15
    )


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_unsorted_rows_are_sorted(read, form):
    recording = read(TIMED.sample(frac=1, random_state=0).to_csv(date_format=form))
    assert_is_the_sample(recording)
    assert "out of order" in said(recording)


def test_a_file_with_the_newest_row_first_is_reversed(read):
    assert_is_the_sample(read(TIMED[::-1].to_csv()))


def test_an_unclear_order_of_day_and_month_is_named(read):
    text = "date,a\n02/01/2024,1.5\n01/02/2024,2.5\n03/01/2024,3.5\n"
    assert "--date-order" in read(text).warnings[0]
    assert read(text, date_order="dmy").values[:, 0].tolist() == [1.5, 3.5, 2.5]
    assert read(text, date_order="mdy").values[:, 0].tolist() == [2.5, 1.5, 3.5]


def test_midnight_may_be_24_00_or_have_no_time(read):
    text = "time,a\n2024-01-01 23:00,1\n2024-01-01 24:00,5\n2024-01-02 01:00,2\n"
    for variant in (text, text.replace("2024-01-01 24:00", "2024-01-02")):
        recording = read(variant)
        assert (recording.values[:, 0].tolist(), recording.period_seconds) == ([1, 5, 2], 3600)


def test_copied_rows_count_once(read):
    recording = read(pd.concat([TIMED[:40], TIMED[30:]]).to_csv())
    assert_is_the_sample(recording)
    assert "Merged 10 lines" in said(recording)


def test_a_repeated_time_with_other_readings_is_kept_and_named(read):
    times = TIMES.delete(10).insert(10, TIMES[9])
    recording = read("time,hall,lab,roof\n" + rows("{t},{a},{b},{c}", times))
    assert_is_the_sample(recording)
    assert "line 12" in recording.warnings[0]


def test_times_that_are_coarser_than_the_rows_lose_no_row(read):
    frame = pd.DataFrame({"time": TIMES.repeat(6), "a": np.random.default_rng(3).integers(20, 22, 360)})
    frame["b"] = frame["a"] / 2
    np.testing.assert_array_equal(read(frame.to_csv(index=False)).values, frame[["a", "b"]])


def test_gaps_are_closed_up_and_named(read):
    recording = read(TIMED.drop(TIMES[20:25]).to_csv())
    assert (len(recording.values), recording.period_seconds) == (55, 3600)
    assert "1 gap of 5 rounds" in said(recording)


@pytest.mark.parametrize("step", ["10min", "h"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z", "%d.%m.%Y %H:%M %Z"])
@pytest.mark.parametrize("night", ["2024-03-31", "2024-10-27"])
def test_a_clock_change_keeps_every_row_in_order(read, night, form, step):
    times = pd.date_range(night, periods=60, freq=step, tz="Europe/Berlin").strftime(form)
    wide = FRAME.set_index(times.rename("time"))
    for text in (wide.to_csv(), wide.reset_index().melt("time").to_csv(index=False)):
        recording = read(text)
        assert_is_the_sample(recording)
        assert recording.warnings == []
        assert ("clock" in said(recording)) == form.endswith("%M")


def test_a_logger_that_restarts_keeps_its_order(read):
    recording = read(FRAME.set_index(pd.Index(np.arange(60) % 35 * 1000, name="millis")).to_csv())
    assert_is_the_sample(recording)
    assert "starts again at line 37" in said(recording)


def test_a_period_gathers_the_rows_of_a_wide_file(read):
    recording = read(TIMED[1:].to_csv(), period=7200)
    np.testing.assert_allclose(recording.values, VALUES[1::2])
    assert recording.period_seconds == 7200


def test_a_row_with_a_faulty_time_stays_in_place(read):
    recording = read(TIMED.to_csv().replace("2024-01-31 05:00:00", "2024-13-45 05:00:00"))
    assert_is_the_sample(recording)
    assert "line 18" in recording.warnings[0]


def test_a_time_column_of_words_is_refused(read):
    with pytest.raises(RecordingError, match="--time-column note: 'fine' on line 2 is not a time"):
        read(FRAME.assign(note="fine").to_csv(index=False), time_column="note")


@pytest.mark.parametrize("day", ["2023-01-01", "2023-01-09", "2023-07-04"])
def test_a_date_that_is_given_twice_leaves_only_the_measures(read, day):
    times = pd.date_range(day, periods=60, freq="5min")
    lines = rows("{t:%Y %j %m %d %H %M} hours {a} 0 {b} 0 {c} 0", times).splitlines(keepends=True)
    recording = read("".join(line.replace("hours", f"{k / 12:.3f}") for k, line in enumerate(lines)))
    assert_is_the_sample(recording, ["column-8", "column-10", "column-12"])
    assert recording.period_seconds == 300


def test_unnamed_parts_of_a_time_that_drifts_are_not_sensors(read):
    times = pd.date_range("2024-03-01 10:05", periods=600, freq="123s")
    values = np.tile(VALUES, (10, 1))
    text = "".join(f"{t:%Y %m %d %H %M %S} {a} {b} {c}\n" for t, (a, b, c) in zip(times, values, strict=True))
    recording = read(text)
    np.testing.assert_allclose(recording.values, values)
    assert recording.period_seconds == 123


def test_jitter_does_not_disturb_the_period_of_a_wide_file(read):
    times = 1_700_000_000 + 5 * np.arange(60) + np.random.default_rng(0).integers(0, 2, 60)
    assert read(FRAME.set_index(pd.Index(times, name="time")).to_csv()).period_seconds == 5


def test_a_count_of_days_and_a_time_of_day_need_no_names(read):
    recording = read(rows("{t:%j}\t{t:%H%M}\t{a}\t{b}\t{c}"))
    assert_is_the_sample(recording, sensors=None)
    assert recording.period_seconds == 3600


def test_ramps_beside_a_time_are_all_sensors(read):
    assert read("time,a,b\n" + rows("{t},{k},{k}0")).sensors == ["a", "b"]


@pytest.mark.parametrize(
    ("header", "date"),
    [
        ("", "{t:%Y %j %H %M}"),
        ("", "{t:%y %m %d %H %M}"),
        ("", "{t:%Y %m %d %j %H %M}"),
        ("", "{t:%Y%m%d %H%M}"),
        ("", "{t:%Y%m%d %H%M%S}"),
        ("", "101 {t:%Y %j %H%M}"),
        ("", "70412 {t:%Y%m%d %H%M %Y%m%d %H%M}"),
        ("YY MM DD hh mm hall lab roof\n", "{t:%y %m %d %H %M}"),
    ],
)
@pytest.mark.parametrize(("start", "period"), [("2024-02-13 00:00", 60), ("2024-02-13 21:00", 300)])
def test_a_date_in_several_columns_is_found_in_a_day_or_two(read, header, date, start, period):
    recording = read(
        header + rows(date + " {a} {b} {c}", pd.date_range(start, periods=60, freq=f"{period}s"))
    )
    assert_is_the_sample(recording, sensors=None)
    assert recording.period_seconds == period
