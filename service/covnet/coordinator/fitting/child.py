"""The program that updates fitted models, away from the coordinator's own interpreter.

It keeps no state. A job comes on standard input; the new model, then the view, leave on standard output.
Each is preceded by its length. It ends when its input does, as when the coordinator is killed.
"""

import os
import struct
import sys
from contextlib import suppress

from covnet import limits
from covnet.coordinator.fitting.backlog import Backlog
from covnet.estimation.arrays import Mean
from covnet.estimation.fitted import FieldModel
from covnet.store import archive
from covnet.store.estimates import StoredFit

LENGTH = struct.Struct("<Q")


def make_job(backlog: Backlog, mean: Mean) -> memoryview:
    return archive.dump({"mean": mean}, backlog=backlog.to_arrays())


def _do_job(job: bytes) -> tuple[memoryview, memoryview]:
    header, groups = archive.load(job)
    backlog = Backlog.from_arrays(groups["backlog"])
    if backlog.model:
        stored, parts = archive.load(backlog.model)
        sensors, model = stored["sensors"], FieldModel.from_arrays(parts["model"])
        last_round = stored.get("last_round", limits.MAX_ROUND)
    else:
        sensors, last_round = backlog.updates[0].batch.sensors, -1
        model = FieldModel(sensors, mean=header["mean"], half_life=backlog.updates[0].half_life)
    for update in backlog.updates:
        batch = update.batch
        if batch.sensors > sensors:
            model.add_sensors(batch.sensors - sensors)
            sensors = batch.sensors
        model.set_half_life(update.half_life)
        match update.action:
            case "fold" | "amend":
                # A late batch is new to the model if it follows all that the model has seen.
                is_new = update.action == "fold" or batch.first_round > last_round
                add = model.fold if is_new else model.amend
                add(batch.first_round, *batch.dense(), together=batch.together(), sampling=batch.sampling)
                last_round = batch.last_round if is_new else last_round
            case "reset":
                model.reset_sensors(update.reset)
            case "rewind":
                model.rewind()
                last_round = -1
    view = StoredFit(model.fit(), skipped_rounds=max(backlog.updates[-1].rounds - model.rounds, 0))
    return archive.dump({"sensors": sensors, "last_round": last_round}, model=model.to_arrays()), view.dump()


def _main() -> None:
    if hasattr(os, "nice"):
        os.nice(10)
    jobs, results = sys.stdin.buffer, sys.stdout.buffer
    while len(prefix := jobs.read(LENGTH.size)) == LENGTH.size:
        (length,) = LENGTH.unpack(prefix)
        if len(job := jobs.read(length)) < length:
            return
        for result in _do_job(job):
            results.writelines([LENGTH.pack(len(result)), result])
        results.flush()


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        _main()
    os._exit(0)  # an ordinary exit would flush again, and complain of the closed pipe
