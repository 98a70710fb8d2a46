"""A state fed with entries as Redis would give them."""

from covnet.coordinator import checkpoint
from covnet.coordinator.fitting.backlog import Backlog
from covnet.network.change import Change
from covnet.network.feed import Feed
from covnet.network.flags import sensor_health
from covnet.network.settings import Settings
from covnet.network.state import NetworkState
from covnet.stream import pack

SECRET = b"secret"


def plain(**fields):
    return [str(part).encode() for field in fields.items() for part in field]


def packed(*columns, progress=None, **more):
    return [b"packed", pack(*columns, progress=progress), *plain(**more)]


def command(given):
    return [b"command", given.model_dump_json().encode(), b"secret", SECRET]


class Stream:
    def __init__(self, sensors="ab", **settings):
        settings = {"budget": len(sensors), "batch_size": 10} | settings
        self.state = NetworkState(Settings(sensors=list(sensors), **settings))
        self.feed = Feed(self.state, SECRET)

    def add(self, *entries, at=0):
        """`at` is the Unix time of arrival. By default each entry comes a millisecond after the last."""
        start = max(self.feed.position[0] + 1, int(at * 1000))
        self.feed.apply([(b"%d-0" % at, fields) for at, fields in enumerate(entries, start)])

    def report(self, sensor, round, value=1.0, p=1):
        self.add(plain(sensor=sensor, round=round, value=value, p=p))

    def declare(self, last_round, sensor=None):
        self.add(plain(sensor=sensor, progress=last_round) if sensor else plain(progress=last_round))

    def obey(self, *commands):
        self.add(*map(command, commands))

    def change(self, **change):
        self.obey(Change(**change).command(self.state.settings, self.state.tally.settings_version + 1))

    def saved(self):
        return checkpoint.capture(checkpoint.RunningNetwork(self.feed, Backlog()))()

    def restart(self):
        self.feed = checkpoint.restore(self.saved(), SECRET).feed
        self.state = self.feed.state

    def covariance(self, estimator="normalized"):
        return self.state.folding.moments.estimate().covariance(estimator)

    @property
    def flags(self):
        return {sensor.id: sensor.explanations for sensor in sensor_health(self.state) if sensor.flags}

    @property
    def status(self):
        return self.state.status

    @property
    def counters(self):
        return {key: count for key, count in self.status.counters if count}
