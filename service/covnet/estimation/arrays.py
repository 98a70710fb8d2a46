"""The types and the checks that the estimators share."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Arrays: TypeAlias = dict[str, NDArray[Any]]
Estimator: TypeAlias = Literal["normalized", "unbiased"]
Mean: TypeAlias = Literal["estimate", "zero"]


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    """Refuse a misspelt option, which would otherwise pass for the other choice."""
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def check_format(arrays: Mapping[str, NDArray[Any]], known: int) -> None:
    """Refuse stored arrays that another version laid out in its own way."""
    if (found := arrays.get("format")) != known:
        raise ValueError(f"the arrays have format {found}, not {known}; use the covnet that wrote them")


def per_sensor(name: str, value: ArrayLike, n: int) -> Floats:
    """Return an option that is a scalar or has one entry a sensor as shape (n,)."""
    array = np.asarray(value, dtype=np.float64)
    if array.shape not in ((), (n,)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one finite number, or one for each of the {n} sensors")
    return np.full(n, array)


def checked_plan(p: ArrayLike, n: int) -> Floats:
    """Return a plan as shape (n,), refusing what is no probability."""
    plan = per_sensor("p", p, n)
    if not ((plan >= 0) & (plan <= 1)).all():
        raise ValueError("p must be from 0 to 1")
    return plan
