"""The paper's data, MNIST's eights, as an array with a row an image; and a stand-in for them."""

import gzip
import math
import struct
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covnet.limits import MAX_SENSORS, MAX_VALUE
from sensors_sim.errors import SimulationError

_DIGIT = 8
_MOST_BYTES = 2**29  # unpacked; MNIST's training images as float64 take 376 MB
_EXPECTED = "give the eights as .npz, or MNIST's train-images-idx3-ubyte and train-labels-idx1-ubyte"
_IDX_IMAGES, _IDX_LABELS = b"\0\0\x08\x03", b"\0\0\x08\x01"


def read_eights(paths: Sequence[Path]) -> NDArray[np.float64]:
    """Read an NPZ file, MNIST's two IDX files (gzipped or not), its images file alone, or their folder."""
    try:
        if zipfile.is_zipfile(paths[0]) and len(paths) == 1:
            images, labels = _read_npz(paths[0])
        else:
            images, labels = _read_idx_pair(paths)
        return _eights(images, labels)
    except (OSError, EOFError, ValueError, struct.error, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise SimulationError(f"cannot read {', '.join(map(str, paths))}: {cause}; {_EXPECTED}") from error


def stand_in() -> NDArray[np.float64]:
    """Draw as many eights as MNIST has: two rings of varying place, size, slant and stroke."""
    rng, count = np.random.default_rng(_DIGIT), 5851

    def vary(middle: float, spread: float) -> NDArray[np.float64]:
        return middle + spread * rng.uniform(-1, 1, (count, 1))

    y, x = np.mgrid[-13.5:14, -13.5:14].reshape(2, -1)
    x = x + vary(0.2, 0.4) * y
    stroke, ink = vary(1.5, 0.7), np.zeros(x.shape)
    for middle in (-4.5, 4.5):
        width, height = vary(3.6, 1.6), vary(4.2, 1.0)
        radius = np.hypot((x - vary(0, 1.5)) / width, (y - vary(middle, 1)) / height)
        ink = np.maximum(ink, stroke - np.abs(radius - 1) * np.sqrt(width * height))
    return 255 * np.minimum(ink, 1)


def _read_npz(path: Path) -> tuple[NDArray[Any], NDArray[Any] | None]:
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
    with np.load(path) as arrays:
        for images, labels in (("x", "y"), ("X", "y"), ("x_train", "y_train"), ("images", "labels")):
            if images in arrays:
                return arrays[images], arrays.get(labels)
        if len(arrays.files) != 1:
            raise ValueError(f"it has no array named 'x', only {arrays.files}")
        return np.asarray(arrays[arrays.files[0]]), None


def _read_idx_pair(paths: Sequence[Path]) -> tuple[NDArray[Any], NDArray[Any]]:
    if paths[0].is_dir() and len(paths) == 1:
        paths = sorted(path for path in paths[0].glob("train-images*") if path.is_file())[:1]
        if not paths:
            raise ValueError("the folder has no file named train-images*")
    arrays = [_read_idx(path) for path in paths]
    if len(arrays) == 1 and arrays[0].ndim == 3:
        prefix = paths[0].name.partition("images")[0]
        beside = [path for path in paths[0].parent.iterdir() if path.name.startswith(f"{prefix}labels")]
        arrays += [_read_idx(path) for path in sorted(beside)[:1]]
    if sorted(array.ndim for array in arrays) != [1, 3]:
        raise ValueError("it takes one file of images and one of labels to find the eights")
    labels, images = sorted(arrays, key=np.ndim)
    return images, labels


def _read_idx(path: Path) -> NDArray[np.uint8]:
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        magic = file.read(4)
        if magic not in (_IDX_IMAGES, _IDX_LABELS):
            raise ValueError(f"{path.name} is neither NPZ nor IDX")
        shape = struct.unpack(f">{magic[3]}I", file.read(4 * magic[3]))
        _check_size(size := math.prod(shape))
        content = file.read(size)
    if len(content) < size:
        raise ValueError(f"{path.name} is cut short")
    return np.frombuffer(content, dtype=np.uint8).reshape(shape)


def _check_size(size: int) -> None:
    if size > _MOST_BYTES:
        raise ValueError(f"it unpacks to more than {_MOST_BYTES // 2**20} MB")


def _eights(images: NDArray[Any], labels: NDArray[Any] | None) -> NDArray[np.float64]:
    if images.ndim < 2 or images.dtype.kind not in "buif":
        raise ValueError(
            f"images are numbers with a row an image, not {images.dtype} of shape {images.shape}"
        )
    if labels is not None:
        if labels.shape != images.shape[:1]:
            raise ValueError(f"there are {len(images)} images but labels of shape {labels.shape}")
        images = images[labels.astype(np.float64) == _DIGIT]
    n = math.prod(images.shape[1:])
    if not 2 <= n <= MAX_SENSORS:
        raise ValueError(f"an image has {n} pixels, not 2 to {MAX_SENSORS}")
    pixels = images.reshape(len(images), n).astype(np.float64)
    if not (np.abs(pixels) <= MAX_VALUE).all():
        raise ValueError("some pixels are NaN, infinite or vast")
    if not (pixels != pixels[:1]).any():
        raise ValueError("it has no two eights that differ")
    return pixels
