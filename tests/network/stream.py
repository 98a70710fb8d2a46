"""A state fed with entries as Redis would give them."""

from covnet.network.feed import Feed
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

    def add(self, *entries):
        start = self.feed.position[0] + 1
        self.feed.apply([(b"%d-0" % at, fields) for at, fields in enumerate(entries, start)])

    def report(self, sensor, round, value=1.0, p=1):
        self.add(plain(sensor=sensor, round=round, value=value, p=p))

    def declare(self, last_round, sensor=None):
        self.add(plain(sensor=sensor, progress=last_round) if sensor else plain(progress=last_round))

    def obey(self, *commands):
        self.add(*map(command, commands))

    @property
    def status(self):
        return self.state.status

    @property
    def counters(self):
        return {key: count for key, count in self.status.counters if count}
