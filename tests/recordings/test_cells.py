"""Encodings, numbers, missing values and damaged lines."""

import numpy as np
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, TIMED, VALUES, assert_is_the_sample, rows, said, with_line

PLAIN = "hall,lab,roof\n" + rows()


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("utf-8-sig", "Zürich,Genève,北京"),
        ("utf-16", "Zürich,Genève,北京"),
        ("utf-16-be", "Zürich,Genève,Köln"),
        ("utf-32", "Zürich,Genève,北京"),
        ("cp1252", "Küche °C,Entrée,Größe µm"),
        ("cp1251", "Температура кухни,Влажность воздуха,Давление"),
        ("gb18030", "北京温度,上海湿度,广州气压"),
        ("cp932", "東京の気温,大阪の湿度,センサー"),
    ],
)
def test_the_encoding_is_found(read, encoding, names):
    assert_is_the_sample(read(f"{names}\n{rows()}".encode(encoding)), names.split(","))


def test_a_guessed_code_page_is_named_and_can_be_set(read):
    content = f"Łódź,Plzeň,Győr\n{rows()}".encode("cp1250")
    assert "--encoding" in said(read(content))
    assert read(content, encoding="cp1250").sensors == ["Łódź", "Plzeň", "Győr"]


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_any_line_end_will_do(read, end):
    assert_is_the_sample(read(PLAIN.replace("\n", end)))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "-0,25", "1.000"], [1234.5, -0.25, 1000]),
        (["1,234.5", "-0.25", "1,000"], [1234.5, -0.25, 1000]),
        (["1\xa0234,5", "12\u202f000", "1 000"], [1234.5, 12000, 1000]),
        (["1'234.5", "−3.5", "(2.5)", "4.5-"], [1234.5, -3.5, -2.5, -4.5]),
        (["1,5E-3", "+2,5", ",5"], [0.0015, 2.5, 0.5]),
        (["1,234,567", "1,234", "987"], [1234567, 1234, 987]),
        (["１２.５", '="007"', "1.5"], [12.5, 7, 1.5]),
    ],
)
def test_numbers_are_read_in_their_notation(read, cells, values):
    text = "time;a\n" + "".join(f"2024-01-{day:02};{cell}\n" for day, cell in enumerate(cells, 1))
    assert read(text).values[:, 0].tolist() == values


def test_a_mark_that_could_be_either_is_refused(read):
    text = "a\tb\n1,234\t2,345\n5,678\t1,001\n"
    with pytest.raises(RecordingError, match=r"'1,234' on line 2 .*--decimal"):
        read(text)
    assert read(text, decimal="comma").values[0].tolist() == [1.234, 2.345]
    assert read(text, decimal="point").values[0].tolist() == [1234, 2345]


def test_a_decimal_comma_far_down_a_file_of_integers_is_read(read):
    assert read("a;b\n" + "1;7\n2;5\n" * 20_000 + "2,5;3\n").values[-1].tolist() == [2.5, 3]


def test_both_marks_in_one_file_are_read_and_named(read):
    recording = read("a;b\n1.5;2,5\n2.5;3,125\n4.5;1\n")
    assert recording.values.tolist() == [[1.5, 2.5], [2.5, 3.125], [4.5, 1]]
    assert "--decimal" in recording.warnings[0]


@pytest.mark.parametrize("header", ["a,b\n", "a\n"])
def test_decimal_commas_between_commas_are_refused(read, header):
    row = ",".join(["21,5"] * len(header.split(",")))
    with pytest.raises(RecordingError, match=r"line 1 .* line 2 .*decimal commas"):
        read(header + f"{row}\n" * 5)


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


def test_blanks_in_aligned_columns_stay_in_their_column(read):
    text = with_line("hall lab roof\n" + rows("{a:8}{b:8}{c:10}"), 4, f"{21.5:8}{'':8}{1500.5:10}")
    np.testing.assert_array_equal(read(text).values[2], [21.5, np.nan, 1500.5])


def test_two_spaces_among_single_ones_hold_an_empty_cell(read):
    recording = read(with_line(PLAIN.replace(",", " "), 4, "21.5  1500"))
    np.testing.assert_array_equal(recording.values[2], [21.5, np.nan, 1500])


@pytest.mark.parametrize(("delimiter", "line"), [(" ", "21.5 1500"), (",", "21,5,3,1500")])
def test_a_line_that_does_not_fit_is_left_out_and_named(read, delimiter, line):
    recording = read(with_line(PLAIN.replace(",", delimiter), 12, line))
    np.testing.assert_allclose(recording.values, np.delete(VALUES, 10, axis=0))
    assert "line 12 has" in recording.warnings[0]


def test_many_lines_that_do_not_fit_are_refused(read):
    with pytest.raises(RecordingError, match="line 62 has 4 cells where the table has 3"):
        read(PLAIN + "1.5,2.5,3.5,4.5\n" * 10)


def test_a_last_line_that_is_cut_off_is_left_out(read):
    recording = read(PLAIN + "20.5,1")
    assert_is_the_sample(recording)
    assert "cut off: line 62" in recording.warnings[0]


def test_rows_without_their_empty_ends_are_filled(read):
    recording = read("a,b,c\n1.5\n2.5,1\n" + "3.5,2,7\n4.5,3,6\n" * 3)
    assert np.isnan(recording.values[:3]).sum(axis=1).tolist() == [2, 1, 0]


@pytest.mark.parametrize("cells", ['ok,"oops', '5" pipe,"oops'])
def test_a_quote_that_never_closes_swallows_nothing(read, cells):
    text = "hall,lab,roof,part,remark\n" + rows("{a},{b},{c},ok,ok").replace("ok,ok", cells, 1)
    assert_is_the_sample(read(text))


def test_joined_files_with_other_columns_are_refused(read):
    with pytest.raises(RecordingError, match="line 62 is a second header"):
        read(PLAIN + "lab,hall,roof\n" + rows("{b},{a},{c}"))


def test_joined_files_of_other_sensors_are_refused(read):
    with pytest.raises(RecordingError, match="line 62 is a second header, with 'lab'"):
        read("time,hall\n" + rows("{t},{a}") + "time,lab\n" + rows("{t},{b}"))


def test_labelled_readings_that_are_left_out_are_warned_of(read):
    recording = read(rows("{a},Temperature: {b} *C {c} *F"), delimiter=",")
    assert "column 2 was left out" in recording.warnings[0]


def test_lines_keep_their_numbers_across_blocks(read):
    line = ",".join(["1.2500000000000000000000000000000000000000"] * 10) + "\n"
    recording = read("a,b,c,d,e,f,g,h,i,j\n\n" + line * 21_000 + "ERR" + line[42:] + line)
    assert len(recording.values) == 21_002
    assert "line 21003, in 'a'" in said(recording)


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
