"""The flags of each sensor, each with a sentence that gives the evidence and the fix."""

from collections.abc import Iterator
from datetime import UTC, datetime
from math import sqrt

import numpy as np

from covnet.estimation.glitches import Evidence
from covnet.network.batch import Floats
from covnet.network.progress import MISSED_READINGS
from covnet.network.reports import SensorHealth
from covnet.network.state import NetworkState

_STUCK_READINGS = 20
LOSSY_BELOW, _OVER_REPORTING_ABOVE, STANDARD_ERRORS = 0.85, 1.2, 4
_LEAST_EVENTS = 5  # fewer repeats, or readings off the schedule, may be chance or a retry
_OFF_SCHEDULE_SHARE = 0.4  # of the misses that a node would have if it ignored the schedule
_COLLIDING_SHARE = 0.03  # of a sensor's readings

_RESET = "PATCH `reset_sensors` with its id"
UNHEARD = "It has not been heard for over {:g} seconds. Check its power and its link, or retire it."


def sensor_health(state: NetworkState, last_heard: Floats | None = None) -> list[SensorHealth]:
    """`last_heard` is in Unix seconds, and by default what the stream's own times say."""
    times = state.open.progress.heard / 1000 if last_heard is None else last_heard
    progress, records, evidence = state.open.progress, state.records, state.folding.screen.evidence()
    conflicts = np.maximum(records.conflicts, state.stranding.conflicts(len(times)))
    return [
        SensorHealth(
            id=sensor.id,
            p=state.plan[i],
            last_heard=datetime.fromtimestamp(times[i], UTC) if times[i] else None,
            last_round=progress.last_round[i] if progress.last_round[i] >= 0 else None,
            expected=records.expected[i],
            received=records.received[i],
            retired=sensor.retired,
        ).flagged(_explanations(state, i, evidence[i], far_ahead, conflicts[i]))
        for i, (sensor, far_ahead) in enumerate(
            zip(state.settings.sensors, state.open.far_ahead, strict=True)
        )
    ]


def warnings(state: NetworkState) -> dict[str, list[str]]:
    """For each sensor that may have spoiled the estimate, the sentences that say how."""
    spoiling = {"stuck", "outlier", "shifted", "wraps", "clock"}
    if state.settings.estimator == "unbiased":
        spoiling |= {"lossy", "over_reporting"}
    found, evidence = dict[str, list[str]](), state.folding.screen.evidence()
    for i, sensor in enumerate(sensor_health(state)):
        kept_out = {"outlier"} if _all_rejected(state, i, evidence[i]) else set()
        if flags := [flag for flag in sensor.flags if flag in spoiling - kept_out]:
            found[sensor.id] = [
                f"Sensor {sensor.id!r} is flagged `{f}`. {sensor.explanations[f]}" for f in flags
            ]
        elif "silent" in sensor.flags and sensor.received:
            found[sensor.id] = [
                f"Sensor {sensor.id!r} is flagged `silent`, so its entries tell nothing of the rounds after "
                f"{sensor.last_round}. {sensor.explanations['silent']}"
            ]
    return found


def _explanations(
    state: NetworkState, i: int, evidence: Evidence, far_ahead: bool, conflicts: int
) -> dict[str, str]:
    flags = dict(_values(state, i, evidence)) | dict(_timing(state, i, far_ahead, conflicts))
    # A sensor whose readings come for the wrong rounds looks dead or lossy, but those name the wrong fix.
    only_late = "late" in flags and not state.open.progress.silent[i] and state.records.old_rounds[i] > 0
    return flags if "clock" in flags or only_late else flags | dict(_rate(state, i))


def _all_rejected(state: NetworkState, i: int, evidence: Evidence) -> bool:
    return evidence.outlier is not None and state.records.rejected[i] >= evidence.outlier.count


def _values(state: NetworkState, i: int, evidence: Evidence) -> Iterator[tuple[str, str]]:
    records = state.records
    if records.repeats[i] >= _STUCK_READINGS and not state.settings.holds[i]:
        seen = f"Its last {records.repeats[i]:,} readings were all {records.last_value[i]:g}."
        yield "stuck", f"{seen} If that cannot be true, mend or replace it, and then {_RESET}."
    if found := evidence.outlier:
        seen = (
            f"It read {found.value:g} in round {found.round}, while its other readings lie from "
            f"{found.low:g} to {found.high:g}"
            + (f"; it has sent {found.count:,} such outliers." if found.count > 1 else ".")
        )
        if _all_rejected(state, i, evidence):
            yield "outlier", f"{seen} Nothing of this was folded. Check its wiring and its power."
        else:
            keep_out = "give it a `valid` range, or set `outliers` to `reject`"
            yield "outlier", f"{seen} If that is a fault, {_RESET} to clear the estimate, and {keep_out}."
    if shift := evidence.shifted:
        seen = (
            f"At about round {shift.round}, unlike the others, it went from {shift.level_before:.4g} ± "
            f"{shift.spread_before:.2g} to {shift.level_after:.4g} ± {shift.spread_after:.2g}."
        )
        yield "shifted", f"{seen} If it was replaced or moved, or its unit changed, {_RESET}."
    if evidence.wraps:
        seen = f"Its readings seem to be an angle that wraps round at {evidence.wraps:.4g}"
        yield "wraps", f"{seen}, so its covariances mislead. Send the angle's sine and cosine as two sensors."


def _timing(state: NetworkState, i: int, far_ahead: bool, conflicts: int) -> Iterator[tuple[str, str]]:
    settings, records, progress = state.settings, state.records, state.open.progress
    if records.too_late[i]:
        seen = (
            f"{records.too_late[i]:,} of its readings came too late to be folded: up to "
            f"{records.too_late_by[i]:,} rounds behind, where `late_rounds` is {settings.horizon:,}."
        )
        fix = "If its link was down, raise `late_rounds` for the next time; otherwise check its clock."
        if records.too_late_by[i] <= settings.horizon:
            fix = "Their rounds are no longer kept, or its clock or its counter has gone back; check those."
        yield "late", f"{seen} {fix}"
    went_back = progress.latest[i] < state.open.next_round and progress.latest[i] <= progress.last_round[i]
    left_behind = records.old_rounds[i] >= _LEAST_EVENTS and progress.missed[i] > 0 and not progress.silent[i]
    rounds_repeat = records.old_rounds[i] > records.too_late[i] or progress.latest[i] < progress.last_round[i]
    collisions = state.open.pending.conflicts[i]
    if went_back and (
        (rounds_repeat and left_behind) or min(conflicts, records.old_rounds[i]) >= _LEAST_EVENTS
    ):
        seen = (
            f"Its rounds have started again: its last {records.old_rounds[i]:,} readings were for rounds "
            f"that it had passed, the latest for round {progress.latest[i]}."
        )
        fix = "Make it go on from the plan's `next_round`. If every sensor restarted, PATCH `next_round`."
        yield "clock", f"{seen} {fix}"
    elif offset := state.clocks.offset[i]:
        side, doubt = ("before", "") if offset > 0 else ("after", ", unless they were that long on their way")
        seen = (
            f"Its readings kept arriving {abs(offset):,.0f} seconds {side} their times, unlike those of "
            f"others. So any that were folded were paired with readings of another time{doubt}."
        )
        yield "clock", f"{seen} Set its clock and its time zone, and then {_RESET}."
    elif records.restarted[i]:
        seen = "Its rounds once started again, so its readings may be paired with those of another time."
        yield "clock", f"{seen} Make sure that it follows the network's rounds, and then {_RESET}."
    elif far_ahead or records.stray_round[i] >= 0:
        stray = max(progress.last_round[i], progress.declared[i]) if far_ahead else records.stray_round[i]
        seen = f"It sent round {stray}, far ahead of the network, which is at round {state.open.next_round}."
        yield "clock", f"{seen} Its clock or its counter has jumped or started again; check how it is set."
    elif settings.policy != "listen" and collisions >= max(
        _LEAST_EVENTS, _COLLIDING_SHARE * records.received[i]
    ):
        seen = f"{collisions:,} of its readings were dropped, since their rounds had a value already."
        if settings.period_seconds is None:
            yield "clock", f"{seen} Give each reading a round of its own."
        elif settings.rounding == "start":
            yield (
                "clock",
                f"{seen} If its times jitter about the rounds' starts, set `round_to` to `nearest`.",
            )
        else:
            yield "clock", f"{seen} Make it report once in `period_seconds`, at the start of each round."
    if records.off_schedule[i] >= max(_LEAST_EVENTS, _OFF_SCHEDULE_SHARE * records.off_by_chance[i]):
        seen = f"About {records.off_schedule[i]:.0f} of its latest readings were taken when it was not due."
        fix = (
            f"Update its node to follow `{settings.sampling}` sampling; until then it counts as independent."
        )
        yield "off_schedule", f"{seen} {fix}"


def _rate(state: NetworkState, i: int) -> Iterator[tuple[str, str]]:
    records, progress = state.records, state.open.progress
    rounds, weight = records.rate_rounds[i], records.rate_weight[i]
    sure = abs(weight - rounds) > STANDARD_ERRORS * sqrt(records.rate_variance[i] + 1)
    if progress.silent[i] or progress.missed[i] >= MISSED_READINGS:
        if state.plan[i] > 0 and records.out_of_range[i] >= _LEAST_EVENTS:
            seen = f"Its last {records.out_of_range[i]:,} readings were outside its `valid` range"
            yield "silent", f"{seen}. Check the sensor and its unit, or widen the range."
        elif state.plan[i] > 0:
            seen = "It has gone unheard for `silence_seconds`"
            if progress.missed[i] >= MISSED_READINGS:
                seen = f"None of the last {progress.missed[i]:,.0f} readings expected of it has come"
            yield "silent", f"{seen}. Check its power and its link, or retire it."
    elif sure and weight < LOSSY_BELOW * rounds:
        seen = f"Only {weight / rounds:.0%} of the readings that its p promises have arrived lately."
        yield "lossy", f"{seen} Check its link. `unbiased` reads low for it, so use `normalized`."
    if sure and weight > _OVER_REPORTING_ABOVE * rounds:
        seen = f"It has lately sent {weight / rounds:.1f} times the readings that its p allows."
        fix = "Make it follow the plan or send its true p. If it cannot, set `policy` to `listen`."
        yield "over_reporting", f"{seen} {fix}"
