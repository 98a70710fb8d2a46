"""Prometheus gauges for each sensor, so that Grafana can plot them and alert on them without a plugin."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from math import isnan
from typing import NamedTuple

from prometheus_client.core import GaugeMetricFamily, Metric

from covnet import limits
from covnet.api.backend import Backend
from covnet.api.field import field_source, last_round
from covnet.api.problems import Problem
from covnet.api.results import current_flags
from covnet.estimation.fitted.live import FilledRound
from covnet.network.reports import SensorHealth
from covnet.store.errors import NoSuchNetwork, Unreadable
from covnet.store.networks import Record

_FIELD_SECONDS = 3  # Prometheus gives a scrape ten by default
_FIELD_GAUGES = {
    "value": "The sensor's reading in the latest round, or the model's value if it sent none.",
    "sd": "The standard deviation of that value's error; 0 for a reading.",
    "surprise": "The reading's z-score against the other sensors and the past.",
}


class SensorSamples(NamedTuple):
    """One network's sensors, as far as the limit allows."""

    network: str
    sensors: list[SensorHealth]
    field: dict[str, dict[str, float]]
    """For each of value, sd and surprise, the figures by sensor."""
    omitted: int


async def sample_sensors(backend: Backend, records: list[Record]) -> list[SensorSamples]:
    """Collect the gauges of each network's sensors, up to the limit for one scrape.

    Small networks come first, so that one large network cannot crowd out all the others.
    """
    sizes = await asyncio.gather(*(_size(backend, record) for record in records))
    room, jobs = limits.MAX_METRIC_SENSORS, []
    for size, record in sorted(zip(sizes, records, strict=True), key=lambda pair: (pair[0], pair[1].name)):
        shown = min(size, room)
        room -= shown
        jobs.append(_sample(backend, record, shown, size - shown))
    return await asyncio.gather(*jobs)


async def _size(backend: Backend, record: Record) -> int:
    try:
        settings = (await backend.definition(record.name, record)).settings
    except (NoSuchNetwork, Unreadable):
        return 0
    return len(settings.sensors) - len(settings.retired)


async def _sample(backend: Backend, record: Record, shown: int, omitted: int) -> SensorSamples:
    samples = SensorSamples(record.name, [], {}, omitted)
    if not shown:
        return samples
    try:
        settings = (await backend.definition(record.name, record)).settings
        health, field = await asyncio.gather(
            backend.results.health_at_hand(record), _field(backend, record.name)
        )
    except (NoSuchNetwork, Unreadable):
        return samples
    if health:
        active = [sensor for sensor in current_flags(health, settings).sensors if not sensor.retired]
        samples.sensors.extend(active[:shown])
    for name in _FIELD_GAUGES if field else ():
        samples.field[name] = dict(zip(settings.ids, getattr(field, name).tolist(), strict=False))
    return samples


async def _field(backend: Backend, name: str) -> FilledRound | None:
    """The latest round under the model at hand. A gap in a plot is better than a scrape that times out."""
    with suppress(TimeoutError, Problem):
        async with asyncio.timeout(_FIELD_SECONDS):
            source, queue = await field_source(backend, name, "field", 0), backend.queues.scrapes

            async def make() -> tuple[FilledRound, int]:
                _, filled = await queue.run(partial(last_round, await source.load()))
                return filled, 3 * filled.value.nbytes

            return await backend.cache.get(name, "gauges", source.version, make, partial(queue.turn, name))
    return None


def sensor_gauges(networks: list[SensorSamples]) -> Iterator[Metric]:
    def gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"covnet_sensor_{name}", text, labels=["network", "sensor", *labels])

    field = {name: gauge(name, text) for name, text in _FIELD_GAUGES.items()}
    p = gauge("p", "The sensor's probability in the plan.")
    count = gauge("flags", "How many of the sensor's flags are raised.")
    raised = gauge("flag", "1 for each flag that is raised.", "flag")
    omitted = GaugeMetricFamily(
        "covnet_sensors_omitted", "Sensors beyond the limit on gauges.", labels=["network"]
    )
    for samples in networks:
        omitted.add_metric([samples.network], samples.omitted)
        for sensor in samples.sensors:
            labels, flags = [samples.network, sensor.id], sensor.flags
            p.add_metric(labels, sensor.p)
            count.add_metric(labels, len(flags))
            for flag in flags:
                raised.add_metric([*labels, flag], 1)
            for name, figures in samples.field.items():
                if sensor.id in figures and not isnan(figures[sensor.id]):
                    field[name].add_metric(labels, figures[sensor.id])
    yield from (*field.values(), p, count, raised, omitted)
