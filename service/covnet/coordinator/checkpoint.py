"""A network's whole state as bytes. The layout's version is `snapshots.FORMAT`."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from covnet.coordinator.fitting.backlog import Backlog
from covnet.estimation import Moments
from covnet.estimation.glitches import GlitchScreen
from covnet.network.batch import Readings
from covnet.network.clocks import SensorClocks
from covnet.network.feed import Feed
from covnet.network.health import SensorRecords
from covnet.network.progress import SensorProgress
from covnet.network.settings import Settings
from covnet.network.state import NetworkState, Tally
from covnet.network.stranding import Gap
from covnet.store import archive
from covnet.store.errors import Unreadable


class RunningNetwork(NamedTuple):
    """All that a coordinator holds of one network, and so all that a checkpoint stores."""

    feed: Feed
    backlog: Backlog


def capture(network: RunningNetwork) -> Callable[[], memoryview]:
    """Copy the state, which is quick, and return the slower work of encoding the copy."""
    feed, state, backlog = network.feed, network.feed.state, network.backlog.copy()
    folding = state.folding
    header = {
        "settings": state.settings.model_dump(mode="json"),
        "tally": asdict(state.tally),
        "rounds": [state.open.next_round, state.open.closed_batches, folding.revisions],
        "position": feed.position,
        "entries": feed.entries,
        "taken": feed.taken,
    }
    groups: dict[str, archive.Arrays] = {
        "plan": {"p": state.plan, "doubt": folding.doubt},
        "moments": folding.moments.to_arrays() if folding.moments.batches else {},
        "screen": folding.screen.to_arrays() if folding.moments.batches else {},
        "standing": folding.standing._asdict(),
        "recent": folding.recent.to_arrays(),
        "pending": state.open.pending.to_arrays(),
        "late": state.open.late.to_arrays(),
        "stranding": state.stranding.to_arrays(),
        "sensors": state.open.progress.to_arrays() | state.records.to_arrays() | state.clocks.to_arrays(),
        "requests": {"digests": np.fromiter(feed.requests, np.uint64)},
    }
    return lambda: archive.dump(header, backlog=backlog.to_arrays(), **groups)


def restore(data: bytes, secret: bytes) -> RunningNetwork:
    header, groups = archive.load(data)
    try:
        state = NetworkState(Settings.model_validate(header["settings"]))
        folding, n = state.folding, len(state.settings.sensors)
        if "moments" in groups:
            folding.moments = Moments.from_arrays(groups["moments"])
        if "screen" in groups:
            folding.screen = GlitchScreen.from_arrays(groups["screen"])
        if "rounds" in header:
            folding.standing = Readings(**groups["standing"])
            folding.recent.restore(groups["recent"])
            state.open.late.restore(groups["late"])
            state.stranding.restore(groups["stranding"])
        else:
            _upgrade_from_1(header, groups, state)
        state.tally = Tally(**header["tally"])
        state.open.next_round, state.open.closed_batches, folding.revisions = header["rounds"]
        state.plan, folding.doubt = groups["plan"]["p"], groups["plan"]["doubt"]
        state.open.pending.restore(groups["pending"])
        state.open.progress = SensorProgress(n, groups["sensors"])
        state.records, state.clocks = SensorRecords(n, groups["sensors"]), SensorClocks(n, groups["sensors"])
        feed = Feed(state, secret)
        feed.position, feed.entries, feed.taken = (
            tuple(header["position"]),
            header["entries"],
            header["taken"],
        )
        feed.remember(groups["requests"]["digests"].tolist())
        backlog = Backlog.from_arrays(groups["backlog"], folding)
        return RunningNetwork(feed, backlog)
    except (KeyError, TypeError, ValueError) as error:
        raise Unreadable(f"the checkpoint cannot be read ({error!r}); restore a backup") from error


def _upgrade_from_1(header: dict[str, Any], groups: dict[str, archive.Arrays], state: NetworkState) -> None:
    """Rewrite a checkpoint of format 1 in place. It kept no folded readings, so no late one can join them."""
    next_round, moments, settings = header["tally"].pop("next_round"), state.folding.moments, state.settings
    header["rounds"] = [next_round, moments.batches, 0]
    groups["plan"]["doubt"] = np.empty(0)
    groups["pending"] |= {
        "duplicates": np.array(header["duplicates"]),
        "conflicts": np.empty((0, 2), np.int64),
    }
    groups["sensors"] |= {
        "planned_silent": groups["plan"]["silent"],
        "latest": groups["sensors"]["last_round"].copy(),
    }
    groups["sensors"]["times_heard"] = np.sign(groups["sensors"]["heard"])
    state.folding.recent.first_round = next_round
    # Nor did it note leaps. An absurd one lies beyond the clock, or before the rounds that it folded.
    at, leap, on_the_clock = header["position"][0], state.open.leap, settings.period_seconds is not None
    first, last = 0, next_round - moments.rounds - leap
    if on_the_clock:
        first, last = settings.round_at(max(at / 1000, settings.start)), next_round - 1
    if state.open.is_absurd(first, last, at):
        gap = Gap(max(first - leap, 0), last, header["tally"]["folded"], absurd=on_the_clock)
        state.stranding.note_gap(gap)
