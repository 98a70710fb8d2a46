"""Reads the arrays that `FieldModel` stored in its first format."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Arrays
from .sample import part, prefixed, ratio
from .totals import Totals
from .window import Window


def upgrade(arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """Return the arrays in the present format. They have no parameters yet, as that format kept none."""
    half_life, (first_round, settled, stamp) = arrays["options"][1], arrays["counts"].tolist()
    ring, now = part(arrays, "window"), int(arrays["running_counts"][0])
    count, capacity, n = ring["shape"].tolist()
    # The window was a ring. A round's stamp was the number of rounds folded by the end of its batch.
    ring |= {"shape": ring["shape"][1:], "together": np.zeros(len(ring["values"]), dtype=bool)}
    ring |= {"batches": -ring["stamps"], "ways": 0 * ring["stamps"]}
    ring["kept"] = 0.5 ** ((now - ring["stamps"]) / half_life)
    window = Window.from_arrays(ring)[np.arange(max(count - capacity, 0), count) % capacity]

    totals = Totals.empty(n)
    if settled:
        # The noise was kept only as a total. Each entry gets a share in proportion to its two variances.
        old = part(arrays, "totals")
        shares = ratio(old["scatter"].diagonal(), old["scatter"].trace())
        totals = Totals.from_arrays(old | {"noise": old["noise"].min() * np.outer(shares, shares)})
        totals = totals.faded(0.5 ** ((now - stamp) / half_life))
    settled -= count - len(window)
    return {
        "format": np.array(2),
        "options": np.append(arrays["options"], 0),
        "counts": np.array([first_round, settled, settled, 0, 0, 0]),
        **prefixed(running=part(arrays, "running"), window=window.to_arrays(), totals=totals.to_arrays()),
    }
