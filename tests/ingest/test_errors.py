import pytest

from covnet.ingest.csv_body import read_csv
from covnet.ingest.encoding import inflated
from covnet.ingest.errors import BadInput
from covnet.ingest.json_body import read_observations
from covnet.ingest.readings import EntryBuilder
from covnet.network.settings import Settings


@pytest.mark.parametrize(
    ("body", "read", "field"),
    [
        ("", read_observations, "body"),
        ("{}", read_observations, "body"),
        ("[]", read_observations, "body"),
        ("[" * 10_000, read_observations, "body"),
        ('{"reading": []}', read_observations, "reading"),
        ('{"progress": {"z": 1}}', read_observations, "progress"),
        ('{"progress": {"a": -1}}', read_observations, "progress.a"),
        ('{"progress": 0.5}', read_observations, "progress"),
        ('{"readings": {"sensor": ["a"], "round": [], "value": [1]}}', read_observations, "readings.round"),
        ('{"rounds": [{"round": 0, "values": [1]}]}', read_observations, "rounds[0].values"),
        ('{"rounds": [{"round": 0, "values": [1, 1], "p": [1, 0]}]}', read_observations, "rounds[0].p[1]"),
        ("a,0,1\n", read_csv, "header"),
        ("round,a,z\n0,1,2\n", read_csv, "header"),
        ("sensor,round,value\na,0,1\na,1,warm\n", read_csv, "line 3, value"),
        ("sensor,round,value\na,0,inf\n", read_csv, "line 2, value"),
        ("sensor,round,value\na,0,21,5\n", read_csv, "line 2"),
        ("sensor,round,value\na,0.5,1\n", read_csv, "line 2, round"),
        ("sensor,round,value,note\na,0,1,x\n", read_csv, "header"),
        ("a;round\n1.021;0\n998,5;1\n", read_csv, "line 3, a"),
    ],
    ids=lambda given: given[:40] if isinstance(given, str) else given.__name__,
)
def test_a_malformed_body_names_its_place(body, read, field):
    with pytest.raises(BadInput) as refused:
        read(body.encode(), EntryBuilder(Settings(sensors=["a", "b"], budget=2), arrival=1.8e9))
    assert refused.value.errors[0].field == field


def test_damaged_gzip_is_named():
    with pytest.raises(BadInput, match="gzip is damaged"):
        inflated(b"\x1f\x8bnot gzip", limit=100)
