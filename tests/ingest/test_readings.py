import pytest

from covnet.ingest.readings import EntryBuilder
from covnet.network.settings import Settings

JOINED, APART = "k\u00fcche", "ku\u0308che"


@pytest.mark.parametrize(
    ("ids", "sent"),
    [(["a", JOINED], APART), (["a", APART], JOINED), ([JOINED, APART], APART), (["a"], APART)],
)
def test_an_id_is_known_however_its_accents_are_encoded(ids, sent):
    builder = EntryBuilder(Settings(sensors=ids, policy="listen", auto_add=True), arrival=0)
    assert builder.position(sent) == 1
    assert list(builder.new_sensors) == ([sent] if ids == ["a"] else [])
