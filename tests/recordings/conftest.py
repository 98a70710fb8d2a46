import pytest

from sensors_sim.recordings import read_recording


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file whose name gives nothing away, and read it."""

    def write_and_read(content, **options):
        path = tmp_path / "recording.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, **options)

    return write_and_read
