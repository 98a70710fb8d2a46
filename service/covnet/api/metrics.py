"""The Prometheus metrics."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from prometheus_client import REGISTRY, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from covnet.api.sensor_metrics import SensorSamples, sensor_gauges
from covnet.store.networks import Record

_OUTCOMES = ("folded", "duplicate", "late", "invalid")
_GAUGES: dict[str, tuple[str, Callable[[Record], float]]] = {
    "pending_readings": ("Readings in open rounds.", lambda record: record.status.counters.pending),
    "backlog_readings": (
        "Readings POSTed that the coordinator has yet to read.",
        lambda record: record.backlog,
    ),
    "lost_entries": ("Stream entries that Redis lost unread.", lambda record: record.status.lost_entries),
    "rounds": ("Rounds folded.", lambda record: record.status.rounds),
    "plan_version": ("The plan's version.", lambda record: record.plan_version),
    "plan_age_seconds": ("Time since the last plan.", lambda record: max(0, time.time() - record.plan_time)),
}


class NetworkSample(NamedTuple):
    name: str
    record: Record | None
    """None if it cannot be read."""
    unread_entries: int


class _NetworkCollector(NamedTuple):
    samples: list[NetworkSample] | None
    sensors: list[SensorSamples]

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("covnet_redis_up", "1 if Redis answers.", self.samples is not None)
        readings = CounterMetricFamily(
            "covnet_readings", "Readings by outcome.", labels=["network", "outcome"]
        )
        halted = _gauge("halted", "1 if a fault keeps the network from being folded.")
        unread = _gauge("backlog_entries", "Stream entries that the coordinator has yet to read.")
        gauges = [(_gauge(name, text), read) for name, (text, read) in _GAUGES.items()]
        for name, record, unread_entries in self.samples or []:
            halted.add_metric([name], record is None or record.error is not None)
            if record:
                unread.add_metric([name], unread_entries)
                for outcome in _OUTCOMES:
                    readings.add_metric([name, outcome], getattr(record.status.counters, outcome))
                for gauge, read in gauges:
                    gauge.add_metric([name], read(record))
        yield from (readings, halted, unread, *(gauge for gauge, _ in gauges))
        yield from sensor_gauges(self.sensors)


def render(samples: list[NetworkSample] | None, sensors: list[SensorSamples]) -> bytes:
    """The text for a scrape. `samples` is None while Redis is away."""
    return generate_latest(REGISTRY) + generate_latest(_NetworkCollector(samples, sensors))


def _gauge(name: str, text: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"covnet_{name}", text, labels=["network"])
