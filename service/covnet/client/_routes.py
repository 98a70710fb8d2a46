"""Every route of the REST API, written once for both clients."""

import logging
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeVar
from urllib.parse import quote

import orjson

from covnet.client._call import Call, Route, given
from covnet.client._errors import CovnetError
from covnet.client._models import Matrix, Plan, read_matrix, read_series
from covnet.client._packing import Packer
from covnet.limits import NETWORK_NAME

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("covnet.client")

T = TypeVar("T")
Document = dict[str, Any]
Sensor = str | Mapping[str, Any]
RoundOrTime = int | float | str | datetime
MatrixKind = Literal["covariance", "correlation", "precision"]

_NETWORKS = "v1/networks"
_CAUTIONS = {
    "Covnet-Stale": "The export is stale: it may miss accepted readings.",
    "Covnet-Fallback": "The exported matrix is the running estimate, not from the fitted model.",
}


def network_path(name: str, *rest: str) -> str:
    # Checked here too, since a name such as "lab/tokens" or ".." would reach another route.
    if not re.fullmatch(NETWORK_NAME, name):
        raise CovnetError(
            f"{name!r} cannot name a network: use up to 64 letters, digits, '_', '.' or '-', "
            "starting with a letter or a digit"
        )
    return "/".join((_NETWORKS, name, *rest))


def _listed(key: str) -> Callable[[bytes], list[Document]]:
    return lambda body: list(orjson.loads(body)[key])


def _receipt(body: bytes) -> Document:
    # A captive portal also answers 200, so check that the reply really is covnet's receipt.
    receipt: Document = orjson.loads(body)
    if "plan_version" not in receipt:
        raise KeyError("plan_version")
    return receipt


def _with_warnings(body: bytes) -> Document:
    """Parse an estimate, and log its warnings, which a program may not think to look for."""
    document: Document = dict(orjson.loads(body))
    for warning in document.get("warnings", ()):
        log.warning("%s", warning)
    return document


def _nothing(body: bytes) -> None:
    return None


def _waiting(path: str, read: Callable[[bytes], T], wait: float | None, **params: Any) -> Call[T]:
    return Call("GET", path, read, params=params | {"wait": wait}, wait=wait)


def _ids(sensors: Collection[T] | None) -> list[T] | None:
    if isinstance(sensors, str):
        raise TypeError(f"expected a list of sensors, not one string: pass [{sensors!r}]")
    return None if sensors is None else list(sensors)


def _numbers(field: str, column: Any) -> Any:
    """Refuse infinities. JSON would carry them as null, which the service reads as "not given"."""
    if (
        getattr(getattr(column, "dtype", None), "char", None) in ("f", "d")
        and not (abs(column) == math.inf).any()
    ):
        return column  # an array of floats stays one, so that it can be packed without a copy as a list
    numbers = column.tolist() if hasattr(column, "tolist") else column
    if not isinstance(numbers, Iterable):
        return numbers  # the service will refuse it with a clear message
    numbers = list(numbers)
    with suppress(TypeError):
        if not any(map(math.isinf, numbers)):  # far quicker than the loop below, but fails on None
            return numbers
    for i, number in enumerate(numbers):
        if isinstance(number, Real | Decimal) and math.isinf(number):
            raise ValueError(f"{field}[{i}] is infinite: give a finite number, or NaN for none")
    return numbers


def _choice(sensors: Sequence[str] | None) -> Document:
    if (ids := _ids(sensors)) == []:
        raise ValueError("sensors is empty: name at least one, or pass None for all")
    # `sensor` is repeated because ids may hold the commas that `sensors` is split at.
    return {"sensor": ids}


def _matrix_options(estimator: str | None, psd: bool, sensors: Sequence[str] | None) -> Document:
    return {"estimator": estimator, "psd": psd or None} | _choice(sensors)


def _series_options(
    start: RoundOrTime | None, end: RoundOrTime | None, sensors: Sequence[str] | None
) -> Document:
    first, last = (bound.isoformat() if isinstance(bound, datetime) else bound for bound in (start, end))
    return {"from": first, "to": last} | _choice(sensors)


def _matrix(kind: MatrixKind, name: str, wait: float | None, options: Document) -> Call[Matrix]:
    return _waiting(
        network_path(name, kind), lambda body: read_matrix(kind, _with_warnings(body)), wait, **options
    )


class Routes:
    """What `Client` and `AsyncClient` share. Dictionaries are the API's replies as they are."""

    def __init__(self) -> None:
        self._packer = Packer()

    @Route
    def ready(self) -> Call[None]:
        """Raise `UnavailableError`, with the reason, unless the service can take readings."""
        return Call("GET", "readyz", _nothing)

    @Route
    def metrics(self) -> Call[str]:
        """The service's metrics, in Prometheus's text format."""
        return Call("GET", "metrics", bytes.decode)

    @Route
    def networks(self) -> Call[list[Document]]:
        """A summary of each network."""
        return Call("GET", _NETWORKS, _listed("networks"))

    @Route
    def create(
        self,
        /,
        name: str,
        sensors: Collection[Sensor] | None = None,
        budget: float | None = None,
        **settings: Any,
    ) -> Call[Document]:
        """Create a network, or confirm one with the same settings; other ones raise `ConflictError`.

        With `auto_add=True` it needs no `sensors`, and with `policy="listen"` no `budget`.
        """
        body = given({"sensors": _ids(sensors), "budget": budget}) | settings
        return Call("PUT", network_path(name), orjson.loads, body=body)

    @Route
    def network(self, name: str, *, wait: float | None = None) -> Call[Document]:
        """Settings and counters, after up to `wait` seconds for the coordinator to read what was sent."""
        return _waiting(network_path(name), orjson.loads, wait)

    @Route
    def update(
        self,
        /,
        name: str,
        *,
        budget: float | None = None,
        add_sensors: Collection[Sensor] | None = None,
        retire_sensors: Collection[str] | None = None,
        update_sensors: Collection[Mapping[str, Any]] | None = None,
        reset_sensors: Collection[str] | None = None,
        next_round: int | None = None,
        **settings: Any,
    ) -> Call[Document]:
        """Change a running network. A new plan follows at once.

        Args:
            update_sensors: For each sensor, its `id` and the fields to change.
            reset_sensors: Sensors whose past every estimator is to forget, as when a probe was replaced.
            next_round: The round from which to go on, after a wrong clock or a restarted counter.
            settings: Any others, such as `half_life=1000`. None restores a setting's default.
        """
        changes = {
            "budget": budget,
            "add_sensors": _ids(add_sensors),
            "retire_sensors": _ids(retire_sensors),
            "update_sensors": _ids(update_sensors),
            "reset_sensors": _ids(reset_sensors),
            "next_round": next_round,
        }
        return Call("PATCH", network_path(name), orjson.loads, body=given(changes) | settings)

    @Route
    def delete(self, name: str) -> Call[None]:
        """Remove a network with its estimate, readings and tokens."""
        return Call("DELETE", network_path(name), _nothing)

    @Route
    def observe(
        self,
        name: str,
        *,
        sensor: Collection[str] | None = None,
        round: Collection[int] | None = None,
        time: Collection[float | str | datetime] | None = None,
        value: Collection[float] | None = None,
        p: Collection[float] | None = None,
        progress: int | Mapping[str, int] | None = None,
        idempotency_key: str | None = None,
    ) -> Call[Document]:
        """Send readings as columns of equal length (lists or arrays), progress, or both.

        A value of NaN, None or `pandas.NA` is no reading. The reply has `accepted` and `plan_version`,
        and `late` if some readings are too old to be used. A resend under the same `idempotency_key` leaves
        no trace in the counters. Large sends are quickest as NumPy arrays, with `round` and not `time`.
        """
        numbers = {"value": _numbers("value", value), "p": _numbers("p", p)}
        columns = given({"sensor": sensor, "round": round, "time": time} | numbers)
        as_json = Call(
            "POST",
            network_path(name, "observations"),
            _receipt,
            headers={"Idempotency-Key": idempotency_key},
            body=given({"readings": columns or None, "progress": progress}),
        )
        return self._packer.choose(as_json, network_path(name, "probabilities"))

    @Route
    def flush(self, name: str) -> Call[Document]:
        """Close every round reported so far, and return the network once they are folded."""
        return Call("POST", network_path(name, "flush"), orjson.loads)

    @Route
    def plan(self, name: str, *, after: int | None = None, wait: float | None = None) -> Call[Plan]:
        """The current plan, after up to `wait` seconds for a version above `after`."""
        path = network_path(name, "probabilities")
        return _waiting(path, lambda body: Plan.from_dict(orjson.loads(body)), wait, after=after)

    @Route
    def covariance(
        self,
        name: str,
        *,
        estimator: str | None = None,
        psd: bool = False,
        sensors: Sequence[str] | None = None,
        wait: float | None = None,
    ) -> Call[Matrix]:
        """The covariance matrix. Its `warnings`, if it has any, are also logged.

        Args:
            estimator: "normalized", "unbiased" or "fitted"; by default the network's own.
            psd: Repair the matrix where it is not positive semi-definite.
            sensors: Only these, in this order.
            wait: For "fitted", the seconds to wait until the model covers every closed round.
        """
        return _matrix("covariance", name, wait, _matrix_options(estimator, psd, sensors))

    @Route
    def correlation(
        self,
        name: str,
        *,
        estimator: str | None = None,
        psd: bool = False,
        sensors: Sequence[str] | None = None,
        wait: float | None = None,
    ) -> Call[Matrix]:
        """The correlation matrix. The options are those of `covariance`."""
        return _matrix("correlation", name, wait, _matrix_options(estimator, psd, sensors))

    @Route
    def precision(
        self,
        name: str,
        *,
        estimator: str | None = None,
        psd: bool = False,
        sensors: Sequence[str] | None = None,
        wait: float | None = None,
    ) -> Call[Matrix]:
        """The inverse of the shrunk covariance. The options are those of `covariance`."""
        return _matrix("precision", name, wait, _matrix_options(estimator, psd, sensors))

    @Route
    def export(
        self,
        name: str,
        matrix: MatrixKind = "covariance",
        *,
        format: Literal["json", "csv", "npy"],
        estimator: str | None = None,
        psd: bool = False,
        sensors: Sequence[str] | None = None,
        wait: float | None = None,
    ) -> Call[bytes]:
        """A matrix as the bytes of a file. The options are those of `covariance`.

        CSV and NPY cannot say that a matrix is stale, not fitted or suspect, so a warning is logged.
        """
        params = _matrix_options(estimator, psd, sensors) | {"format": format, "wait": wait}
        return Call("GET", network_path(name, matrix), bytes, params=params, wait=wait, cautions=_CAUTIONS)

    @Route
    def accuracy(
        self,
        name: str,
        *,
        estimator: str | None = None,
        target: float | None = None,
        entries: bool = False,
        budget: float | None = None,
        sampling: str | None = None,
        wait: float | None = None,
    ) -> Call[Document]:
        """The estimated error, against having had every reading.

        Args:
            target: A relative error. Adds the `rounds_needed` and the `budget_needed` to reach it.
            entries: Adds each entry's `standard_error`.
            budget: Adds `error_at_budget`, the error that this budget would have given.
            sampling: The way of sampling that `target` and `budget` assume; by default the network's own.
            wait: For "fitted", the seconds to wait until the model covers every closed round.
        """
        params = {"estimator": estimator, "target": target, "budget": budget, "sampling": sampling}
        return _waiting(
            network_path(name, "accuracy"), _with_warnings, wait, entries=entries or None, **params
        )

    @Route
    def field(self, name: str, *, wait: float | None = None) -> Call[Document]:
        """Every sensor's value in the latest round, read or filled in, with the round's `time` on the clock.

        `wait` is the seconds to wait until the model has learnt from every closed round.
        """
        return _waiting(network_path(name, "field"), orjson.loads, wait)

    @Route
    def series(
        self,
        name: str,
        *,
        start: RoundOrTime | None = None,
        end: RoundOrTime | None = None,
        sensors: Sequence[str] | None = None,
        wait: float | None = None,
    ) -> "Call[pd.DataFrame]":
        """The recent rounds, filled in, as a DataFrame with a row for each round.

        `frame["value"]`, `frame["sd"]` and `frame["observed"]` each have a column for each sensor. On the
        clock there is also `frame["time"]`. `frame.attrs` has `stale`, `fallback` and `warnings`.

        Args:
            start: The first round or time to include. A time needs a zone.
            end: The last round or time to include.
            sensors: Only these, in this order.
            wait: As for `field`.
        """
        options = _series_options(start, end, sensors)
        return _waiting(
            network_path(name, "series"), lambda body: read_series(_with_warnings(body)), wait, **options
        )

    @Route
    def export_series(
        self,
        name: str,
        *,
        format: Literal["json", "csv"],
        start: RoundOrTime | None = None,
        end: RoundOrTime | None = None,
        sensors: Sequence[str] | None = None,
        wait: float | None = None,
    ) -> Call[bytes]:
        """The recent rounds as the bytes of a file. The options are those of `series`."""
        params = _series_options(start, end, sensors) | {"format": format, "wait": wait}
        return Call("GET", network_path(name, "series"), bytes, params=params, wait=wait, cautions=_CAUTIONS)

    @Route
    def sensors(self, name: str) -> Call[list[Document]]:
        """Each sensor's health. `explanations` has a sentence for each of its `flags`."""
        return Call("GET", network_path(name, "sensors"), _listed("sensors"))

    @Route
    def history(self, name: str) -> Call[list[Document]]:
        """Figures for each of the latest batches."""
        return Call("GET", network_path(name, "history"), _listed("history"))

    @Route
    def rejected(self, name: str) -> Call[Document]:
        """The latest `late` readings and `invalid` stream entries."""
        return Call("GET", network_path(name, "rejected"), orjson.loads)

    @Route
    def tokens(self, name: str) -> Call[list[Document]]:
        """The network's tokens, without their secrets."""
        return Call("GET", network_path(name, "tokens"), _listed("tokens"))

    @Route
    def create_token(self, name: str, role: Literal["node", "read"]) -> Call[Document]:
        """Issue a token for one network. Its secret, `token`, is given only this once."""
        return Call("POST", network_path(name, "tokens"), orjson.loads, body={"role": role})

    @Route
    def revoke_token(self, name: str, id: str) -> Call[None]:
        """Revoke the token with this `id`."""
        # Dots are escaped too. Otherwise an id of ".." would delete the network itself.
        return Call("DELETE", network_path(name, "tokens", quote(id, safe="").replace(".", "%2E")), _nothing)
