"""The bridge's own topics, and the filters that it subscribes to."""

from collections.abc import Iterable
from itertools import zip_longest
from urllib.parse import quote

ROOT = "covnet/"


def own_topic(network: str, kind: str, sensor: str) -> str:
    """`covnet/NETWORK/KIND/SENSOR`, with the id percent-encoded as far as it must be to stay one level.

    >>> own_topic("lab", "plan", "Küche 1/+#%")
    'covnet/lab/plan/Küche 1%2F%2B%23%25'
    """
    return f"{ROOT}{network}/{kind}/{topic_level(sensor)}"


def topic_level(sensor: str) -> str:
    return "".join(c if c.isprintable() and c not in "/+#%" else quote(c, safe="") for c in sensor)


def readings_prefix(network: str) -> str:
    return own_topic(network, "readings", "")


def check_filter(text: str) -> str:
    """Return a valid topic filter; ValueError says what is wrong with any other."""
    levels = text.split("/")
    if not (text and text.isprintable() and len(text.encode()) < 2**16):
        raise ValueError(f"{text[:80]!r} is not a topic filter; give one such as 'zigbee2mqtt/#'")
    if "#" in levels[:-1] or any(len(level) > 1 and {"+", "#"} & set(level) for level in levels):
        raise ValueError(f"in {text!r}, + must be a whole level, and # the whole last level")
    if levels[0] == "$share":
        raise ValueError("a shared subscription can hand one message to two bridges; give the plain filter")
    return text


def without_overlaps(filters: Iterable[str]) -> list[str]:
    """Filters that cover the given ones, and of which no two match the same topic.

    A broker may send one copy of a message for each subscription that matches it.

    >>> without_overlaps(["a/+/c", "a/b/+", "d/#", "d/e"])
    ['a/+/+', 'd/#']
    """
    apart: list[str] = []
    for merged in filters:
        while other := next((other for other in apart if _cover(merged, other)), None):
            apart.remove(other)
            merged = _cover(merged, other)
        apart.append(merged)
    return apart


def _cover(first: str, second: str) -> str:
    """The narrowest filter that covers both, or "" if no topic matches both."""
    if first.startswith("$") != second.startswith("$"):  # a wildcard does not match $SYS and its like
        return ""
    levels: list[str] = []
    for a, b in zip_longest(first.split("/"), second.split("/")):
        if "#" in (a, b):
            return "/".join([*levels, "#"])
        if a is None or b is None or (a != b and "+" not in (a, b)):
            return ""
        levels.append(a if a == b else "+")
    return "/".join(levels)
