"""Lines that do not fit the table."""

import numpy as np
import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import VALUES, assert_is_the_sample, rows, said, with_line

PLAIN = "hall,lab,roof\n" + rows()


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


def test_a_second_header_may_repeat_a_name(read):
    with pytest.raises(RecordingError, match="line 62 is a second header"):
        read("time,hall,lab\n" + rows("{t},{a},{b}") + "time,roof,roof\n" + rows("{t},{c},{c}"))


def test_a_narrower_table_above_the_data_is_not_skipped_in_silence(read):
    short = "time,hall\n" + "".join(rows("{t},{a}").splitlines(keepends=True)[:20])
    recording = read(short + "time,hall,lab,roof\n" + rows("{t},{a},{b},{c}"))
    assert_is_the_sample(recording)
    assert "line 1, 2, 3, 4, 5, 6 and 15 more (see --header)" in recording.warnings[0]
