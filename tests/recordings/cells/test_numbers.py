"""Decimal marks and thousands separators."""

import pytest

from sensors_sim.recordings import RecordingError
from tests.recordings.samples import FRAME, assert_is_the_sample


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


def test_a_list_of_codes_is_not_a_number(read):
    recording = read(FRAME.assign(faults=["", "204,310,204", "118,305"] * 20).to_csv(index=False))
    assert_is_the_sample(recording)
    assert "'204,310,204'" in recording.warnings[0]


def test_a_pair_of_codes_that_may_be_a_number_gets_a_warning(read):
    recording = read(FRAME.assign(faults=["101,102", "204", "118,305"] * 20).to_csv(index=False))
    assert "'101,102' was read as a number" in recording.warnings[0]
    pressure = [f"{100_900 + k * k % 400:,}" for k in range(60)]
    assert not read(FRAME.assign(pressure=pressure).to_csv(index=False)).warnings


def test_large_numbers_with_separators_are_not_lists(read):
    meter = [250_000_000 + 17 * k * k for k in range(60)]
    assert read(FRAME.assign(meter=[f"{m:,}" for m in meter]).to_csv()).values[:, 3].tolist() == meter


def test_short_lists_beside_long_ones_are_no_decimal_numbers(read):
    lists = ["10,20", "10,20,30", "20,30"] * 4
    text = "a,b,alarms\n" + "".join(f'{k % 5}.5,{k % 3}.25,"{cell}"\n' for k, cell in enumerate(lists))
    assert read(text).sensors == ["a", "b"]
