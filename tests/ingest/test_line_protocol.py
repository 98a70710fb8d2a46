import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from influxdb.line_protocol import make_line
from influxdb_client import Point

from covnet.ingest.errors import TooLarge
from covnet.ingest.line_protocol import read_lines
from covnet.ingest.readings import EntryBuilder
from covnet.network.packed import READING
from covnet.network.settings import Settings

NOW = 1_800_000_000
SETTINGS = Settings(auto_add=True, policy="listen", period_seconds=1)


def read(text, precision="s"):
    """The readings as (sensor, seconds from now, value), and the builder."""
    builder = EntryBuilder(SETTINGS, NOW)
    read_lines(text.encode() if isinstance(text, str) else text, builder, precision=precision)
    ids = list(builder.new_sensors)
    return [
        (ids[i], round - NOW, value) for round, value, _, i in READING.iter_unpack(builder.records)
    ], builder


def test_every_kind_of_field():
    readings, builder = read(
        "# a comment=1 v=1\r\n\r\n"
        f' air,room=hall,floor=2 a=-1.5e1,b=3i,n="x=1, \\"y\\"\nair z=9",c=4u,on=T,d=.5,e=NaN {NOW + 5} \r\n'
        "air,floor=2,room=hall a=21"
    )
    air = "air,floor=2,room=hall "
    assert readings == [
        (air + "a", 5, -15),
        (air + "b", 5, 3),
        (air + "c", 5, 4),
        (air + "d", 5, 0.5),
        (air + "a", 0, 21),
    ]
    assert (builder.left_out, builder.warnings) == ({"not_a_number": 3}, [])


@pytest.mark.parametrize(
    ("precision", "per_hour"),
    {
        "h": 1,
        "m": 60,
        "s": 3600,
        "ms": 3600_000,
        "u": 3600 * 10**6,
        "us": 3600 * 10**6,
        "n": 3600 * 10**9,
    }.items(),
)
def test_every_precision(precision, per_hour):
    assert read(f"m v=1 {(NOW // 3600 + 1) * per_hour}", precision)[0] == [("m v", 3600, 1)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"m", "not line protocol"),
        (b"m v=", "not line protocol"),
        (b"m v=21,5", "not line protocol"),
        (b"m,room=living room v=1", "backslash before a space"),
        (b'm s="never closed', "not line protocol"),
        (b"m v=1 2026-01-31T12:00:00Z", "not line protocol"),
        (b"m v=1\\", "no number"),
        (b"m v=warm", "double quotes"),
        (b"m v=1_0", "no number"),
        (b"m v=1e31", "1e+30"),
        (b"m,room= v=1", "each tag needs"),
        (b",room=a v=1", "needs a measurement"),
        (b"\xb0C v=1", "UTF-8"),
        (b"m" * 5000 + b" v=1", "fewer tags"),
        (b"m v=1 %d000" % NOW, "?precision="),
        (b"m v=1 12", "check its clock"),
    ],
    ids=lambda given: str(given)[:30],
)
def test_a_bad_line_is_named_and_spoils_no_other(line, cause):
    readings, builder = read(b"a v=1\n" + line + b'\nb v=2\nc s="text",v=3')
    assert readings == [("a v", 0, 1), ("b v", 0, 2), ("c v", 0, 3)]
    (warning,) = builder.warnings
    assert warning.startswith("1 left out: line 2: ")
    assert cause in warning


def test_too_many_fields_are_to_be_sent_in_parts():
    with pytest.raises(TooLarge):
        read("m a=1,b=1,c=1,d=1,e=1\n" * 40_001)


NAMES = st.text('ab ,="/°é#', min_size=1, max_size=4)
SENSORS = st.tuples(
    NAMES.filter(lambda name: name[0] != "#"),
    st.dictionaries(NAMES, NAMES | st.sampled_from(["x" * 130 + end + "y" * 50 for end in "12"]), max_size=2),
    NAMES,
)


def by_v1(measurement, tags, fields, time):
    return make_line(measurement, tags, fields, time)


def by_v2(measurement, tags, fields, time):
    return Point.from_dict(
        {"measurement": measurement, "tags": tags, "fields": fields, "time": time}
    ).to_line_protocol()


@given(
    st.lists(st.tuples(SENSORS, st.floats(-1e30, 1e30) | st.integers(-(2**53), 2**53), st.text()), max_size=5)
)
def test_what_either_client_writes_is_read_back_and_distinct_sensors_stay_distinct(points):
    results = []
    for write in (by_v1, by_v2):
        lines = [
            write(name, tags, {key: value, "text": text}, NOW) for (name, tags, key), value, text in points
        ]
        readings, builder = read("\n".join(lines))
        assert builder.warnings == []
        assert [value for _, _, value in readings] == [value for _, value, _ in points]
        assert len(builder.new_sensors) == len(
            {(name, *sorted(tags.items()), key) for (name, tags, key), _, _ in points}
        )
        results.append(readings)
    assert results[0] == results[1]


@pytest.mark.parametrize(
    "pair",
    [
        (r"m,a=1,b=2 v", r"m,a=1\,b\=2 v"),
        (r"m,a=1 v", r"m\,a\=1 v"),
        (r"m,a=x\ y v", r"m,a=x y\ v"),
        (r"m,a=1\=2 v", r"m,a\=1=2 v"),
        (r"m,a=1\,b,c=2 v", r"m,a=1,b\,c=2 v"),
        tuple(f"m,a={'x' * 130}{middle}{'y' * 50} v" for middle in "12"),
    ],
    ids=lambda pair: pair[1][:20],
)
def test_series_that_look_alike_get_different_ids(pair):
    assert len(read("".join(f"{sensor}=1\n" for sensor in pair))[1].new_sensors) == 2


PIECES = [
    b"m",
    b" ",
    b",",
    b"=",
    b"\\",
    b'"',
    b"\n",
    b"\r",
    b"#",
    b"1",
    b"-",
    b"e",
    b".",
    b"i",
    b"\xff",
    b"\0",
    b" v=1",
    b",t=a",
]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=20).map(b"".join) | st.binary(max_size=20))
def test_no_bytes_crash_the_parser_or_spoil_the_lines_around_them(noise):
    readings, _ = read(b"first v=1\n" + noise + b"\nlast v=2")
    assert (readings[0], readings[-1]) == (("first v", 0, 1), ("last v", 0, 2))
    assert all(0 < len(sensor) <= 128 and abs(value) <= 1e30 for sensor, _, value in readings)
