"""From a file to a recording."""

import os
from collections.abc import Sequence

from ._recording import Recording, RecordingError


def read_recording(
    path: str | os.PathLike[str], *, missing: Sequence[str] = (), ignore: Sequence[str] = ()
) -> Recording:
    """Read a CSV file with a header of sensor ids and a row a round."""
    import pandas as pd

    try:
        frame = pd.read_csv(path, na_values=list(missing)).drop(columns=list(ignore))
        values = frame.to_numpy(dtype=float)
    except (OSError, ValueError, KeyError) as error:
        raise RecordingError(f"cannot read {path}: {error}") from error
    return Recording(list(frame.columns), values, notes=["{} rounds of {} sensors.".format(*values.shape)])
