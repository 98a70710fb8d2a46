import gzip
import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sensors_sim.errors import SimulationError
from sensors_sim.paper.images import read_eights

IMAGES = np.random.default_rng(0).integers(0, 256, (30, 4, 4), dtype=np.uint8)
LABELS = np.arange(30, dtype=np.uint8) % 10
EIGHTS = IMAGES[LABELS == 8].reshape(3, 16)


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape) + array.tobytes()


@pytest.mark.parametrize(("suffix", "pack"), [("-ubyte", bytes), (".ubyte.gz", gzip.compress)])
def test_idx_files_are_read_from_their_folder_by_name_or_in_either_order(tmp_path, suffix, pack):
    images, labels = tmp_path / f"train-images-idx3{suffix}", tmp_path / f"train-labels-idx1{suffix}"
    images.write_bytes(pack(idx(IMAGES)))
    labels.write_bytes(pack(idx(LABELS)))
    for paths in ([tmp_path], [images], [images, labels], [labels, images]):
        assert_array_equal(read_eights(paths), EIGHTS)


@pytest.mark.parametrize(
    "arrays", [{"x": EIGHTS}, {"any": EIGHTS.reshape(3, 4, 4)}, {"x_train": IMAGES, "y_train": LABELS}]
)
def test_npz_files_hold_the_eights_or_all_digits_with_labels(tmp_path, arrays):
    np.savez(tmp_path / "data.npz", **arrays)
    assert_array_equal(read_eights([tmp_path / "data.npz"]), EIGHTS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"", "neither NPZ nor IDX"),
        (b"a,b\n1,2\n", "neither NPZ nor IDX"),
        (idx(IMAGES), "one of labels"),
        (idx(IMAGES)[:-5], "cut short"),
        (gzip.compress(idx(IMAGES), mtime=0)[:-30], "ended before"),
        (bytes([0, 0, 8, 3]) + b"\xff" * 12, "more than 512 MB"),
        ({"a": EIGHTS, "b": EIGHTS}, "no array named 'x'"),
        ({"x": EIGHTS * np.nan}, "NaN"),
        ({"x": EIGHTS[:1]}, "no two eights"),
        ({"x": IMAGES, "y": LABELS[:5]}, "labels of shape"),
        ({"x": np.array([[{}]])}, "pickle"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_used_is_refused_with_the_cause(tmp_path, content, cause):
    path = tmp_path / "data.npz"
    if isinstance(content, dict):
        np.savez(path, **content)
    elif content is not None:
        path.write_bytes(content)
    with pytest.raises(SimulationError, match=cause):
        read_eights([path])
