"""A network's whole state as bytes. The layout's version is `snapshots.FORMAT`."""

from collections.abc import Callable
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from covnet.coordinator.fitting.backlog import Backlog
from covnet.estimation import Moments
from covnet.network.feed import Feed
from covnet.network.health import SensorRecords
from covnet.network.pending import Pending, Readings
from covnet.network.progress import SensorProgress
from covnet.network.settings import Settings
from covnet.network.state import NetworkState, Tally
from covnet.store import archive
from covnet.store.errors import Unreadable


class RunningNetwork(NamedTuple):
    """All that a coordinator holds of one network, and so all that a checkpoint stores."""

    feed: Feed
    backlog: Backlog


def capture(network: RunningNetwork) -> Callable[[], memoryview]:
    """Copy the state, which is quick, and return the slower work of encoding the copy."""
    feed, state, backlog = network.feed, network.feed.state, network.backlog.copy()
    header = {
        "settings": state.settings.model_dump(mode="json"),
        "tally": asdict(state.tally) | {"next_round": state.open.next_round},
        "duplicates": state.open.pending.duplicates,
        "position": feed.position,
        "entries": feed.entries,
        "taken": feed.taken,
    }
    sensors = state.open.progress.to_arrays() | state.records.to_arrays()
    groups: dict[str, archive.Arrays] = {
        "plan": {"p": state.plan, "silent": sensors.pop("planned_silent")},
        "moments": state.moments.to_arrays() if state.moments.batches else {},
        "pending": state.open.pending.readings._asdict(),
        "sensors": sensors,
        "requests": {"digests": np.fromiter(feed.requests, np.uint64)},
    }
    return lambda: archive.dump(header, backlog=backlog.to_arrays(), **groups)


def restore(data: bytes, secret: bytes) -> RunningNetwork:
    header, groups = archive.load(data)
    try:
        state = NetworkState(Settings.model_validate(header["settings"]))
        state.open.next_round = header["tally"].pop("next_round")
        state.tally = Tally(**header["tally"])
        state.plan, groups["sensors"]["planned_silent"] = groups["plan"]["p"], groups["plan"]["silent"]
        if "moments" in groups:
            state.moments = Moments.from_arrays(groups["moments"])
        state.open.pending = Pending(Readings(**groups["pending"]), header["duplicates"])
        state.open.progress = SensorProgress(0, groups["sensors"])
        state.records, state.open.closed_batches = SensorRecords(0, groups["sensors"]), state.moments.batches
        feed = Feed(state, secret)
        feed.position, feed.entries, feed.taken = (
            tuple(header["position"]),
            header["entries"],
            header["taken"],
        )
        feed.remember(groups["requests"]["digests"].tolist())
        return RunningNetwork(feed, Backlog.from_arrays(groups["backlog"]))
    except (KeyError, TypeError, ValueError) as error:
        raise Unreadable(f"the checkpoint cannot be read ({error!r}); restore a backup") from error
