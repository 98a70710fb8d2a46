"""Observations as a packed entry, which is checked as whole arrays and stored almost as it came."""

import numpy as np

from covnet import limits
from covnet.ingest.errors import BadInput
from covnet.ingest.readings import HINTS, EntryBuilder, check_count, retired_sensor
from covnet.network import packed


def read_packed(body: bytes, builder: EntryBuilder) -> None:
    if body.startswith(b"CN\x01"):
        check_count(int.from_bytes(body[4:8], "little"))
    try:
        records, progress = packed.unframe(body)
    except ValueError as error:
        raise BadInput.at("body", str(error)) from None
    settings = builder.settings
    count = len(settings.sensors)
    no_sensor = f"the network has {count} sensors; give a position in the plan's `sensors`, from 0"

    readings = np.frombuffer(records, packed.READING_DTYPE)
    round, value, p, sensor = (readings[field] for field in ("round", "value", "p", "sensor"))
    is_reading = ~np.isnan(value)
    for field, is_wrong, fix in (
        ("sensor", sensor >= count, no_sensor),
        ("round", (round < 0) | (round > limits.MAX_ROUND), HINTS["round"]),
        ("value", np.abs(value) > limits.MAX_VALUE, HINTS["value"].replace("null", "NaN")),
        ("p", is_reading & ((p < limits.MIN_P) | (p > 1)), HINTS["p"]),
    ):
        if is_wrong.any():
            raise BadInput.at(f"readings[{is_wrong.argmax()}].{field}", fix)
    if (
        settings.retired
        and (lacks_p := np.isin(sensor, list(settings.retired)) & is_reading & np.isnan(p)).any()
    ):
        raise retired_sensor(f"readings[{lacks_p.argmax()}].sensor", settings.ids[sensor[lacks_p.argmax()]])
    furthest = int(round.max(initial=0))
    builder.refuse_timestamp(
        furthest, lambda: f"readings[{round.argmax()}].round", "send it as `time`, in JSON"
    )
    builder.add_records(records if is_reading.all() else readings[is_reading].tobytes(), furthest)

    for last, position in progress:
        if count <= position != packed.EVERY_SENSOR:
            raise BadInput.at("progress", no_sensor)
        if not 0 <= last <= limits.MAX_ROUND:
            raise BadInput.at("progress", HINTS["round"])
        builder.declare(last if position == packed.EVERY_SENSOR else {settings.ids[position]: last})
