"""The program that updates fitted models, away from the coordinator's own interpreter.

It keeps no state. A job comes on standard input; the new model, then the view, leave on standard output.
Each is preceded by its length. It ends when its input does, as when the coordinator is killed.
"""

import os
import struct
import sys
from contextlib import suppress

from covnet.coordinator.fitting.backlog import Backlog
from covnet.estimation.fitted import FieldModel
from covnet.network.settings import Settings
from covnet.store import archive
from covnet.store.estimates import StoredFit

LENGTH = struct.Struct("<Q")


def make_job(backlog: Backlog, settings: Settings) -> memoryview:
    return archive.dump({"mean": settings.mean}, backlog=backlog.to_arrays())


def _do_job(job: bytes) -> tuple[memoryview, memoryview]:
    header, groups = archive.load(job)
    backlog = Backlog.from_arrays(groups["backlog"])
    if backlog.model:
        stored, parts = archive.load(backlog.model)
        sensors, model = stored["sensors"], FieldModel.from_arrays(parts["model"])
    else:
        sensors = backlog.updates[0].batch.sensors
        model = FieldModel(sensors, mean=header["mean"], half_life=backlog.updates[0].half_life)
    for update in backlog.updates:
        batch = update.batch
        if batch.sensors > sensors:
            model.add_sensors(batch.sensors - sensors)
            sensors = batch.sensors
        model.set_half_life(update.half_life)
        match update.action:
            case "fold":
                model.fold(batch.first_round, *batch.dense())
            case "amend":
                model.amend(batch.first_round, *batch.dense())
            case "reset":
                model.reset_sensors(update.reset)
            case "rewind":
                model.rewind()
    view = StoredFit(model.fit(), skipped_rounds=max(backlog.updates[-1].rounds - model.rounds, 0))
    return archive.dump({"sensors": sensors}, model=model.to_arrays()), view.dump()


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
