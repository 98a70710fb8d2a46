"""Arrays and a JSON header as one checksummed string of bytes: NumPy's npz, without pickles."""

import io
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from covnet.store.errors import Unreadable

Arrays = dict[str, NDArray[Any]]


class _BufferList(io.RawIOBase):
    """A file that keeps references to the buffers written to it, instead of copying them.

    NumPy joins them at the end, and releases the GIL while it does. `numpy.savez` into a `BytesIO` would
    hold the GIL for tens of milliseconds at a time.
    """

    def __init__(self) -> None:
        self.buffers: list[NDArray[np.uint8]] = []

    def write(self, data: Any) -> int:
        self.buffers.append(np.frombuffer(data, np.uint8))
        return len(data)


def dump(header: Mapping[str, Any], **groups: Mapping[str, NDArray[Any]]) -> memoryview:
    """Each keyword names a group of arrays."""
    flat: dict[str, Any] = {"header": np.frombuffer(orjson.dumps(header), np.uint8)}
    for group, arrays in groups.items():
        flat |= {f"{group}/{name}": array for name, array in arrays.items()}
    with _BufferList() as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in flat.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                layout = np.lib.format.header_data_from_array_1_0(array) | {"fortran_order": False}
                np.lib.format.write_array_header_1_0(member, layout)
                member.write(array.ravel().view(np.uint8).data)
    return np.concatenate(file.buffers).data


def load(data: bytes) -> tuple[dict[str, Any], dict[str, Arrays]]:
    groups: dict[str, Arrays] = {}
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            for path in stored.files:
                group, _, name = path.partition("/")
                groups.setdefault(group, {})[name] = stored[path]
        return orjson.loads(groups.pop("header")[""].tobytes()), groups
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError) as error:
        raise Unreadable(f"stored arrays are damaged ({error})") from error
