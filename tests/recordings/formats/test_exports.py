"""The same readings as loggers, spreadsheets, R, pandas and data portals write them."""

import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, SENSORS, TIMED, VALUES, assert_is_the_sample, rows, said

PLAIN = "hall,lab,roof\n" + rows()
STAMPED = rows("{t},{a},{b},{c}")

NAMED = {
    "pandas with its index": FRAME.to_csv(),
    "pandas saved twice": ",Unnamed: 0,hall,lab,roof\n" + rows("{k},{k},{a},{b},{c}"),
    "pandas with an unnamed time index": TIMED.rename_axis(None).to_csv(),
    "pandas with two header rows": "sensor,hall,lab,roof\nunit,°C,°C,ppm\ntime,,,\n" + STAMPED,
    "pandas without an index label": TIMED.to_csv(index_label=False),
    "pandas printed": TIMED.rename_axis(None).to_string(),
    "pandas printed with its index": FRAME.to_string(),
    "R write.csv": '"","hall","lab","roof"\n' + rows('"{n}",{a},{b},{c}'),
    "R write.csv2": '"";"hall";"lab";"roof"\n' + rows('"{n}";{a};{b};{c}').replace(".", ","),
    "R write.table": '"hall" "lab" "roof"\n' + rows('"{n}" {a} {b} {c}'),
    "R write.table with times": '"time" "hall" "lab" "roof"\n' + rows('"{n}" {t} {a} {b} {c}'),
    "R read back and saved": '"X","hall","lab","roof"\n' + rows("{n},{a},{b},{c}"),
    "numpy.savetxt": "# hall lab roof\n" + rows("{a:.18e} {b:.18e} {c:.18e}"),
    "Fortran": "hall lab roof\n" + rows("{a:16.8E}{b:16.8E}{c:16.8E}").replace("E", "D"),
    "Excel with sep": "sep=;\nhall;lab;roof\n" + rows("{a};{b};{c}").replace(".", ","),
    "Excel with a padded title": "Site report,,,,,\n,,,,,\ntime,hall,lab,roof,,\n"
    + rows("{t},{a},{b},{c},,")
    + ",,,,,\nSource: the caretaker,,,,,\n",
    "Excel with thousands": "hall,lab,roof\n" + rows('{a},{b},"{c:,}"'),
    "Excel with totals": "time,hall,lab,roof\n" + STAMPED + "Average,20,5,1500\nMax,25,13,2700\n",
    "totals without a label": PLAIN + ",".join(map(str, VALUES.sum(axis=0).round(2))),
    "Campbell TOA5": '"TOA5","Site","CR1000","123","Std.32"\n"TIMESTAMP","RECORD","hall","lab","roof"\n'
    '"TS","RN","Deg C","Deg C","ppm"\n"","","Avg","Avg","Smp"\n' + rows('"{t}",{k},{a},{b},{c}'),
    "HOBO": '"Plot Title: 2024"\n"#","Date Time, GMT-05:00","hall","lab","roof","Stopped"\n'
    + rows("{n},{t:%m/%d/%y %I:%M:%S %p},{a},{b},{c},"),
    "NDBC": "#YY  MM DD hh mm hall lab roof\n#yr  mo dy hr mn degC degC ppm\n"
    + rows("{t:%Y %m %d %H %M} {a:6} {b:6} {c:8}"),
    "KNMI": "# SOURCE: KNMI\n# STN LON LAT\n# 260 5.18 52.1\n#\n# STN,YYYYMMDD,   HH, hall,  lab, roof\n\n"
    + rows("  260,{t:%Y%m%d},{t.hour:5},{a:6},{b:6},{c:8}"),
    "DWD": "STATIONS_ID;MESS_DATUM;hall;lab;roof;eor\n" + rows("   44;{t:%Y%m%d%H};{a:7};{b:7};{c:8};eor"),
    "USGS": "# Provisional\n#\nagency\tsite_no\tdatetime\ttz\thall\tlab\troof\n"
    "5s\t15s\t20d\t6s\t14n\t14n\t14n\n" + rows("USGS\t01646500\t{t:%Y-%m-%d %H:%M}\tEST\t{a}\t{b}\t{c}"),
    "NASA POWER": "-BEGIN HEADER-\nDates: 01/30/2024 through 02/02/2024\nLatitude 52.5, Longitude 13.4\n"
    "-END HEADER-\nYEAR,MO,DY,HR,hall,lab,roof\n" + rows("{t.year},{t.month},{t.day},{t.hour},{a},{b},{c}"),
    "Open-Meteo": "latitude,longitude,elevation,timezone\n52.5,13.4,38.0,GMT\n\ntime,hall,lab,roof\n"
    + rows("{t:%Y-%m-%dT%H:%M},{a},{b},{c}"),
    "ThingSpeak": "created_at,entry_id,hall,lab,roof,latitude,status\n" + rows("{t} UTC,{n},{a},{b},{c},,"),
    "UCI air quality": "Date;Time;hall;lab;roof;;\n"
    + rows("{t:%d/%m/%Y;%H:%M:%S};{a};{b};{c};;").replace(".", ",").replace(":", ".")
    + ";;;;;;\n" * 5,
    "LabVIEW": "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/01/30\n***End_of_Header***\t\n\n"
    "Channels\t3\t\t\nSamples\t60\t60\t60\nX0\t0.0\t0.0\t0.0\n***End_of_Header***\t\t\t\n"
    "X_Value\thall\tlab\troof\tComment\n" + rows("{k}.000\t{a}\t{b}\t{c}"),
    "LabVIEW with its dimensions": "Channels\t3\nY_Unit_Label\tV\tV\tA\nX_Dimension\tTime\tTime\tTime\n"
    "***End_of_Header***\nX_Value\thall\tlab\troof\tComment\n" + rows("{k}.500\t{a}\t{b}\t{c}\tok"),
    "LabVIEW with a time for each channel": "X_Value\thall\tX_Value\tlab\tX_Value\troof\n"
    + rows("{k}.5\t{a}\t{k}.5\t{b}\t{k}.5\t{c}"),
    "a setting named like a time": "Datum,chart,zero,2\nObs_date,hall,lab,roof\n" + STAMPED,
    "units that name a time": "#YY MM DD hh hall lab roof\n#yr mo dy hhmm degT degT degT\n"
    + rows("{t:%Y %m %d %H} {a} {b} {c}"),
    "the time again in decimal days": "time,jd_local,hall,lab,roof\n"
    + "".join(f"{t},{30 + k / 24:.3f},{a},{b},{c}\n" for k, (t, a, b, c) in enumerate(TIMED.itertuples())),
    "station details under the names": "time,hall,lab,roof\nlatitude,52.1,52.2,52.3\nheight,2,2,10\n"
    + STAMPED,
    "station details above row numbers": "n,hall,lab,roof\nlat,52.1,52.2,52.3\nlon,4.1,4.2,4.3\n"
    + rows("{n},{a},{b},{c}"),
    "a long preamble": "".join(f"Setting {k}: {k * 3}\n" for k in range(200)) + "\n" + PLAIN,
    "settings as wide as the table": "Serial,12345,,\nInterval,3600,s,\n\ntime,hall,lab,roof\n" + STAMPED,
    "units without times": "hall,lab,roof\n°C,°C,ppm\n" + rows(),
    "units in the cells": "hall,lab,roof\n" + rows("{a} °C,{b}%,{c} ppm"),
    "a Markdown table": "| hall | lab | roof |\n|---|---|---|\n" + rows("| {a} | {b} | {c} |"),
    "psql": " hall | lab | roof\n------+-----+-----\n" + rows(" {a} | {b} | {c}") + "(60 rows)\n",
    "MySQL": "+---+---+---+\n| hall | lab | roof |\n+---+---+---+\n"
    + rows("| {a} | {b} | {c} |")
    + "+---+\n",
    "a rule under aligned names": "time hall lab roof\n---- ---- --- ----\n" + rows("{t}  {a}  {b}  {c}"),
    "tabs that align": "hall\t\tlab\t\troof\n" + rows("{a}\t\t{b}\t\t{c}"),
    "a delimiter after each row": "hall,lab,roof\n" + rows("{a},{b},{c},"),
    "a delimiter after the header": "hall,lab,roof,\n" + rows(),
    "two files joined": PLAIN[: PLAIN.index("\n", 400) + 1]
    + "\ufeffhall,lab,roof"
    + PLAIN[PLAIN.index("\n", 400) :],
    "messages among the rows": PLAIN.replace("\n", "\n# checked\nBattery low\n", 9),
    "remarks that span lines": "hall,lab,roof,remark\n" + rows('{a},{b},{c},"door open,\nsaid ""Al"""'),
    "inch marks": "hall,lab,roof,remark\n" + rows('{a},{b},{c},pipe 5" wide'),
    "padding after a power cut": PLAIN + "\x00" * 900,
    "switches and weekdays": "time,weekday,open,hall,lab,roof\n" + rows("{t},{t:%a},True,{a},{b},{c}"),
    "calendar features": "time,hall,lab,roof,hour,day_of_week,month\n"
    + rows("{t},{a},{b},{c},{t.hour},{t.day_of_week},{t.month}"),
    "a serial plotter": rows("hall:{a},lab:{b},roof:{c}"),
    "keys and values": rows("{t} hall={a} lab={b} roof={c}"),
    "AM and PM between spaces": "time hall lab roof\n" + rows("{t:%m/%d/%Y %I:%M %p} {a} {b} {c}"),
    "months by name": "Year,Month,Day,Hour,hall,lab,roof\n" + rows("{t:%Y,%B,%d,%H},{a},{b},{c}"),
    "no year": "month,day,hour,hall,lab,roof\n" + rows("{t:%m,%d,%H},{a},{b},{c}"),
    "site columns": "time,Climate ID,Longitude (x),hall,lab,roof\n" + rows("{t},6105978,-75.7,{a},{b},{c}"),
    "a count below": PLAIN + "Records,60\n",
    "a remark as wide as the table": PLAIN.replace(",", " ") + "End of file\n",
    "each line in one cell": '"time,hall,""lab"",roof"\n' + rows('"{t},{a},{b},{c}"'),
    "a tab after each comma": "time,hall,lab,roof\n" + rows("{t},\t{a},\t{b},\t{c}"),
    "a zone after a space": "time,hall,lab,roof\n" + rows("{t} -0500,{a},{b},{c}"),
    "commas in a comment above spaces": "# hall,lab,roof\n" + rows("{a} {b} {c}"),
    "a name a line": "* Probe 7\n# name 0 = scan: Scan Count\n# name 1 = hall: Temperature [deg C]\n"
    "# name 2 = lab: Temperature [deg C]\n# name 3 = roof: CO2\n# span 0 = 1, 60\n*END*\n"
    + rows("{n} {a} {b} {c}"),
    "a section for each channel": "".join(
        f"[Channel {k}]\n  Identification ={name}\n  Range =100.0 m\n" for k, name in enumerate(SENSORS)
    )
    + "[Data]\n60\n"
    + rows("{t} {a} {b} {c}"),
    "a list of columns as wide as the table": "# Column 1: hall\n# Column 2: lab\n# Column 3: roof\n"
    + rows("{a} {b} {c}"),
    "a row a sensor": TIMED.T.rename_axis("station").to_csv(),
}

UNNAMED = {
    "bare": rows(),
    "under a title": "Readings of the three rooms in January\n\n" + rows(),
    "under settings that fit by chance": "Saved by the logger\n"
    + "[Settings]\n" * 9
    + "Start time = 13:00\n[Data]\n"
    + rows("{u} {a} {b} {c}"),
    "under a long list of settings": "DEPTHS,2,.5,6.5,4.4,3.9,7.2\nEND\n" + rows(),
    "under the place of the station": "52.1 4.3 12 m\n" + rows("{t:%Y %m %d %H} {a} {b} {c}"),
    "with row numbers": rows("{n},{a},{b},{c}"),
    "with times": STAMPED,
    "Arduino's serial monitor": rows("{t:%H:%M:%S}.123 -> {a} {b} {c}"),
    "a terminal's times before commas": rows("{t:%H:%M:%S}.123 -> {a},{b},{c}"),
    "times in brackets": rows("[{t}] {a};{b};{c}").replace(".", ","),
    "times before a colon": rows("{t}: {a}, {b}, {c}"),
    "times before a tab": rows("{t}\t{a},{b},{c}"),
    "times before decimal commas": rows("{t} {a} {b} {c}").replace(".", ","),
    "printed tuples": rows("('{t}', {a}, {b}, {c})"),
    "syslog": rows("{t:%b %d %H:%M:%S} {a} {b} {c}"),
    "Campbell's arrays": rows("{t:%Y,%j,%H%M},{a},{b},{c}"),
    "decimal commas and spaces": rows("{a} {b} {c}").replace(".", ","),
}


@pytest.mark.parametrize("text", NAMED.values(), ids=NAMED)
def test_an_export_gives_its_sensors_and_readings(read, text):
    assert_is_the_sample(read(text))


@pytest.mark.parametrize("text", UNNAMED.values(), ids=UNNAMED)
def test_an_export_without_names_loses_no_row(read, text):
    recording = read(text)
    assert_is_the_sample(recording, sensors=None)
    assert "no header" in said(recording)


@pytest.mark.parametrize(
    ("header", "template", "sensors"),
    [
        ("time,001,002,010", "{t},{a},{b},{c}", ["001", "002", "010"]),
        (",773869,767541,767542", "{t},{a},{b},{c}", ["773869", "767541", "767542"]),
        ("773869,767541,767542", "{a},{b},{c}", ["773869", "767541", "767542"]),
        ("0,1,2", "{a},{b},{c}", ["0", "1", "2"]),
        (",0,1,2", "{k},{a},{b},{c}", ["0", "1", "2"]),
        ("t,0.5,1.0,1.5", "{k},{a},{b},{c}", ["0.5", "1.0", "1.5"]),
        ("when,7,8,9", "{u},{a},{b},{c}", ["7", "8", "9"]),
        ("north,2,3", "{a},{b},{c}", ["north", "2", "3"]),
        ("10m,20m,30m", "{a},{b},{c}", ["10m", "20m", "30m"]),
        ("001,002,003\nC,C,ppm", "{a},{b},{c}", ["001", "002", "003"]),
        ("day,second,index", "{a},{b},{c}", ["day", "second", "index"]),
        ("T,H,NO", "{a},{b},{c}", ["T", "H", "NO"]),
        ("x,y,z", "{a},{b},{c}", ["x", "y", "z"]),
        ("min,max,travel time", "{a},{b},{c}", ["min", "max", "travel time"]),
        ("PAR1,NA,Zu\u0308rich", "{a},{b},{c}", ["PAR1", "NA", "Zürich"]),
        ("Room 1  Room 2  Room 3", "{a}  {b}  {c}", ["Room 1", "Room 2", "Room 3"]),
        ("in (C) out (C) gas (ppm)", "{a} {b} {c}", ["in (C)", "out (C)", "gas (ppm)"]),
        (",Hall,,Roof\ntime,temp,wind,temp", "{t},{a},{b},{c}", ["Hall temp", "Hall wind", "Roof temp"]),
        ("Sensor,s1,s2,s3\nLat,50.1,50.2,50.3", "{k},{a},{b},{c}", ["s1", "s2", "s3"]),
        ("a,a,b", "{a},{b},{c}", ["a (column 1)", "a (column 2)", "b"]),
    ],
)
def test_ids_keep_their_spelling(read, header, template, sensors):
    assert_is_the_sample(read(f"{header}\n{rows(template)}"), sensors)


def test_a_row_of_codes_above_readings_and_their_flags_is_a_header(read):
    counts = (VALUES[:, :2] * 10).round().astype(int)
    lines = [f"45\t{k}\t{a}\t11\t{b}\t{11 + k // 50}\n" for k, (a, b) in enumerate(counts.tolist(), 100)]
    text = "73310\t2024\t3001\t0\t9300\t0\n" + "".join(lines)
    recording = read(text)
    assert (recording.sensors, recording.values.tolist()) == (["3001", "9300"], counts.tolist())
    assert "--header 0" in recording.warnings[0]
    assert "--keep 4,6" in recording.warnings[1]
    assert len(read(text, keep=["4,6"]).sensors) == 4


def test_a_first_row_of_whole_readings_is_not_a_header(read):
    counts = pd.DataFrame((VALUES * 10).round().astype(int))
    assert read(counts.to_csv(header=False, index=False)).values.tolist() == counts.to_numpy().tolist()


def test_a_first_row_that_may_number_the_columns_is_never_taken_in_silence(read):
    text = pd.DataFrame((VALUES * 10).round().astype(int)).to_csv(index=False)
    assert "--header 1" in read(text).warnings[0]
    assert read(text, header=1).sensors == ["0", "1", "2"]


@pytest.mark.parametrize("status", ["ERR", "No Data"])
def test_a_logger_that_warms_up_keeps_its_header(read, status):
    recording = read("hall,lab,roof\n" + f"{status},{status},{status}\n" * 700 + rows())
    assert (recording.sensors, len(recording.values)) == (SENSORS, 760)


def test_a_sensor_that_is_mostly_down_is_still_a_sensor(read):
    statuses = ["Calib", "Down", "InVld", "Zero", "Span", "<Samp", "RS232"] * 5
    recording = read(FRAME.assign(lab=statuses + FRAME["lab"][35:].tolist()).to_csv(index=False))
    assert recording.values[35:].tolist() == VALUES[35:].tolist()


def test_times_with_points_complete_their_dates(read):
    recording = read(NAMED["UCI air quality"])
    assert (recording.period_seconds, recording.warnings) == (3600, [])


def test_a_header_alone_is_not_a_round(read):
    with pytest.raises(RecordingError, match="no rows below line 1"):
        read("time,hall,007\n")


def test_the_header_can_be_named_or_denied(read):
    assert_is_the_sample(read("one,two,three\n" + PLAIN, header=1), ["one", "two", "three"])
    assert read("1,2,3\n" + rows(), header=0).values[0].tolist() == [1, 2, 3]


def test_it_says_what_it_understood(read):
    text = "Report\ntime,hall,lab,roof,remark,spare\n" + rows("{t},{a},{b},{c},fine,").replace(",20.0,", ",,")
    recording = read(text)
    assert recording.notes[0] == (
        "Read 60 rounds of 3 sensors (hall, lab, roof), a round every 1 hour; 1 cell missing (0.6%)."
    )
    for fact in ("line 1", "as text: 'remark'", "as empty: 'spare'", "'time', from 2024-01-30 13:00:00"):
        assert fact in said(recording)
    assert (recording.sensors, recording.period_seconds, recording.warnings) == (SENSORS, 3600, [])


def labview(lines, start):
    """One segment of a measurement whose column of times is empty."""
    settings = "Channels\t3\t\t\t\nSamples" + f"\t{len(lines)}" * 3 + "\t\nTime" + f"\t{start}" * 3 + "\t\n"
    return f"{settings}***End_of_Header***\t\t\t\t\nX_Value\thall\tlab\troof\tComment\n{''.join(lines)}\n"


def test_the_settings_of_each_segment_are_no_readings(read):
    lines = rows("\t{a}\t{b}\t{c}\tok").splitlines(keepends=True)
    assert_is_the_sample(read(labview(lines[:40], "10:00:00.5") + labview(lines[40:], "10:00:40.5")))


def test_a_comment_may_name_the_columns_by_numbers(read):
    recording = read("#YY MM DD hh mm .020 .035 .050\n" + rows("{t:%Y %m %d %H} 40 {a} {b} {c}"))
    assert_is_the_sample(recording, [".020", ".035", ".050"])


def test_a_few_units_beside_those_of_the_date_are_no_names(read):
    text = "#YY MM DD hh mm hall lab\n#yr mo dy hr mn m/s m/s\n" + rows("{t:%Y %m %d %H %M} {a} {b}")
    assert read(text).sensors == ["hall", "lab"]


def test_a_list_of_names_that_does_not_fit_is_not_used(read):
    assert read("# name 0 = hall\n# name 1 = lab\n" + rows()).sensors == ["column-1", "column-2", "column-3"]


def test_decimal_commas_without_quotes_do_not_shift_the_names(read):
    text = "#,Date Time,hall,lab,roof,Connected,Stopped\n" + rows("{n},{t},{a},{b},{c},,").replace(".", ",")
    with pytest.raises(RecordingError, match="decimal commas without quotes"):
        read(text)


def test_one_channel_after_an_empty_column_of_times_keeps_its_name(read):
    recording = read("Channels\t1\t\nX_Value\thall\tComment\n" + rows("\t{a}"))
    assert (recording.sensors, recording.values.tolist()) == (["hall"], VALUES[:, :1].tolist())
