"""Letting the API list, beside the stream's invalid entries, what it left out of a request."""

from covnet import limits
from covnet.network.reports import InvalidEntry
from covnet.store.connection import Connection
from covnet.store.keys import named_keys

_ADD = f"""#!lua
if redis.call('EXISTS', keys.network) == 0 then return end
redis.call('XADD', keys.invalid, 'MAXLEN', {limits.SIDE_STREAM_LENGTH}, '*', 'json', report)
"""


async def record_invalid(redis: Connection, name: str, report: InvalidEntry) -> None:
    await redis.run(_ADD, named_keys(name, "network", "invalid"), report=report.model_dump_json())
