"""A network's whole state as bytes. The layout's version is `snapshots.FORMAT`."""

from collections.abc import Callable
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from covnet.coordinator.fitting.backlog import Backlog
from covnet.estimation import Moments
from covnet.network.feed import Feed
from covnet.network.health import Sensors
from covnet.network.pending import Pending, Readings
from covnet.network.settings import Settings
from covnet.network.state import NetworkState, Tally
from covnet.store import archive
from covnet.store.errors import Unreadable


class State(NamedTuple):
    feed: Feed
    backlog: Backlog


def capture(state: State) -> Callable[[], memoryview]:
    """Copy the state, which is quick, and return the slower work of encoding the copy."""
    feed, machine, backlog = state.feed, state.feed.machine, state.backlog.copy()
    header = {
        "settings": machine.settings.model_dump(mode="json"),
        "tally": asdict(machine.tally),
        "duplicates": machine.pending.duplicates,
        "position": feed.position,
        "entries": feed.entries,
        "taken": feed.taken,
    }
    groups: dict[str, archive.Arrays] = {
        "plan": {"p": machine.plan, "silent": machine.planned_silent},
        "moments": machine.moments.to_arrays() if machine.moments.batches else {},
        "pending": machine.pending.readings._asdict(),
        "sensors": machine.sensors.to_arrays(),
        "requests": {"digests": np.fromiter(feed.requests, np.uint64)},
    }
    return lambda: archive.dump(header, backlog=backlog.to_arrays(), **groups)


def restore(data: bytes, secret: bytes) -> State:
    header, groups = archive.load(data)
    try:
        machine = NetworkState(Settings.model_validate(header["settings"]))
        machine.tally = Tally(**header["tally"])
        machine.plan, machine.planned_silent = groups["plan"]["p"], groups["plan"]["silent"]
        if "moments" in groups:
            machine.moments = Moments.from_arrays(groups["moments"])
        machine.pending = Pending(Readings(**groups["pending"]), header["duplicates"])
        machine.sensors = Sensors(groups["sensors"])
        feed = Feed(machine, secret)
        feed.position, feed.entries, feed.taken = (
            tuple(header["position"]),
            header["entries"],
            header["taken"],
        )
        feed.remember(groups["requests"]["digests"].tolist())
        return State(feed, Backlog.from_arrays(groups["backlog"]))
    except (KeyError, TypeError, ValueError) as error:
        raise Unreadable(f"the checkpoint cannot be read ({error!r}); restore a backup") from error
