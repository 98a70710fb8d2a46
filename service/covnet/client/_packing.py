"""Sends many readings in the packed binary form, which the service reads much faster than JSON.

JSON stays the form that decides. Whatever cannot be packed, or is refused when packed, is sent as JSON,
so a caller gets the same receipts and the same errors either way.
"""

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any, TypeVar

import orjson

from covnet.client._call import Call
from covnet.client._errors import CovnetError
from covnet.client._models import Plan

T = TypeVar("T")

_MEDIA_TYPE = "application/vnd.covnet.packed"
_LEAST_READINGS = 2500  # fewer gain little; a node's uploads are smaller, so a device never loads NumPy


class Packer:
    """Holds each network's plan, because a packed reading names its sensor by its position in the plan."""

    def __init__(self) -> None:
        self._plans: dict[str, Plan] = {}
        self._is_supported = True

    def choose(self, as_json: Call[T], plan_path: str) -> Call[T]:
        """Return the quickest call that does what `as_json` does."""
        body: Any = as_json.body
        columns = body.get("readings", {})
        values = columns.get("value")
        if not (self._is_supported and isinstance(values, Sized) and len(values) >= _LEAST_READINGS):
            return as_json
        if columns.keys() - {"p"} != {"sensor", "round", "value"}:
            return as_json

        def packed(plan: Plan, otherwise: Call[T]) -> Call[T]:
            try:
                content = _pack(plan, body.get("progress"), **columns)
            except (KeyError, TypeError, ValueError):
                return otherwise
            # The id makes the service refuse the positions of a network that has been made anew.
            headers = {**as_json.headers, "Content-Type": _MEDIA_TYPE, "Covnet-Network-Id": plan.network_id}
            return replace(as_json, body=content, headers=headers, recover=recover)

        def recover(error: CovnetError) -> Call[T] | None:
            self._plans.pop(as_json.path, None)
            return as_json if error.status in (409, 413, 415, 422) else None

        def after_plan(content: bytes) -> Call[T]:
            document = orjson.loads(content)
            plan = self._plans[as_json.path] = Plan.from_dict(document)
            self._is_supported = "sampling" in document  # which came in the same release as packed requests
            return packed(plan, as_json) if self._is_supported else as_json

        plan_first: Call[T] = Call("GET", plan_path, after_plan, recover=lambda error: as_json)
        known = self._plans.get(as_json.path)
        return packed(known, plan_first) if known else plan_first


def _pack(plan: Plan, progress: Any, *, sensor: Any, round: Any, value: Any, p: Any = None) -> bytes:
    """The packed body. Raises for an unknown sensor, and for columns that are not plain numbers."""
    import numpy as np

    from covnet.network.packed import pack

    ids = sensor.tolist() if hasattr(sensor, "tolist") else sensor
    if isinstance(ids, str):
        raise TypeError("sensor is not a column")
    position = {id: index for index, id in enumerate(plan.sensors)}
    columns = [np.fromiter(map(position.__getitem__, ids), np.uint16, len(ids))]
    for column in (round, value) if p is None else (round, value, p):
        # A masked array would lose its mask, and with it the marks of what is no reading.
        columns.append(np.asarray(column.tolist() if np.ma.isMaskedArray(column) else column))
    if any(column.shape != columns[0].shape or column.dtype.kind not in "iuf" for column in columns):
        raise TypeError("the columns are not all numbers, or differ in length")
    if isinstance(progress, Mapping):
        progress = {position[id]: last for id, last in progress.items()}
    if not (is_reading := ~np.isnan(columns[2])).all():
        columns = [column[is_reading] for column in columns]
    return pack(*columns, progress=progress)
