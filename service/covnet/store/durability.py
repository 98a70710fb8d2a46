"""Checking that a Redis is set up to keep what it acknowledges."""

from covnet.store.connection import Connection
from covnet.store.errors import Unavailable


async def check_version(redis: Connection) -> None:
    for info in await redis.ask_each_server("INFO"):
        version = str(info["redis_version"])
        if int(version.partition(".")[0]) < 7:
            raise Unavailable(f"Redis at {redis.address} is version {version}; covnet needs 7.0 or later")


async def durability_warnings(redis: Connection) -> list[str]:
    try:
        replies = await redis.ask_each_server("CONFIG GET", "append*", "maxmemory*", "no-appendfsync*")
    except Unavailable:
        return [
            "Redis does not show its configuration; make sure that it has appendonly yes, "
            "appendfsync always and maxmemory-policy noeviction, or accepted readings can be lost"
        ]
    return sorted({warning for config in replies for warning in _warnings(config)})


async def replica_warning(redis: Connection) -> str | None:
    """Say so if a primary has fewer replicas than writes wait for, or has some that no write waits for."""
    fewest = min(int(info.get("connected_slaves", 0)) for info in await redis.ask_each_server("INFO"))
    if fewest < redis.replicas:
        return f"Redis has {fewest} of the {redis.replicas} replicas that --replicas asks for: writes get 503"
    if fewest and not redis.replicas:
        return "Redis has replicas: a failover can lose accepted readings; pass --replicas to wait for them"
    return None


def _warnings(config: dict[str, str]) -> list[str]:
    found = []
    if config.get("appendonly") != "yes":
        found.append("Redis has persistence off: a crash loses accepted readings; set appendonly yes")
    elif (sync := config.get("appendfsync")) != "always":
        found.append(f"Redis has appendfsync {sync}: a crash can lose accepted readings; set it to always")
    elif config.get("no-appendfsync-on-rewrite") == "yes":
        found.append("Redis has no-appendfsync-on-rewrite yes: a crash can lose accepted readings; set no")
    if (policy := config.get("maxmemory-policy", "")).startswith("allkeys"):
        found.append(f"Redis has maxmemory-policy {policy}: eviction can lose whole streams; set noeviction")
    return found
