"""The names of the Redis keys. Braces keep a network's keys in one Cluster slot."""

import re
from typing import Literal, get_args

from covnet import limits

Snapshot = Literal["checkpoint", "estimate", "health", "fitted", "field", "series"]
SideStream = Literal["late", "invalid", "history"]
Part = Literal["network", "readings", "tokens", "staging", "view_staging", Snapshot, SideStream]

# No network name holds "@", so no network's key can equal one of these.
NETWORKS = "covnet:{@service}:networks"
COORDINATORS = "covnet:{@service}:coordinators"
SERVICE = "covnet:{@service}:state"
CHANNEL = "covnet:events"

is_name = re.compile(limits.NETWORK_NAME).fullmatch


def key(name: str, part: Part) -> str:
    if not is_name(name):
        raise ValueError(f"{name!r} is not a network name: use up to 64 letters, digits, '_', '.' or '-'")
    return f"covnet:{{{name}}}:{part}"


def named_keys(name: str, *parts: Part) -> dict[str, str]:
    """Some keys of a network, under the names by which a script refers to them."""
    return {part: key(name, part) for part in parts}


def stream_key(name: str) -> str:
    """The key of the stream to which a network's nodes add readings."""
    return key(name, "readings")


def all_keys(name: str) -> dict[str, str]:
    return named_keys(name, *get_args(Part))
