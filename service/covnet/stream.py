"""For gateways that write to a network's Redis stream themselves.

>>> entry = pack(sensor=[0, 2], round=[7, 7], value=[21.5, 19.0], p=[0.25, 0.5], progress=7)
>>> connect("redis://127.0.0.1").xadd(stream_key("lab"), {"packed": entry})  # doctest: +SKIP
"""

from covnet.network.packed import pack
from covnet.store.connection import connect
from covnet.store.keys import stream_key

__all__ = ["connect", "pack", "stream_key"]
