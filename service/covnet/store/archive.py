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


def dump(header: Mapping[str, Any], **groups: Mapping[str, NDArray[Any]]) -> bytes:
    """Each keyword names a group of arrays."""
    flat: dict[str, Any] = {"header": np.frombuffer(orjson.dumps(header), np.uint8)}
    for group, arrays in groups.items():
        flat |= {f"{group}/{name}": array for name, array in arrays.items()}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **flat)
    return buffer.getvalue()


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
