"""Tokens for one network. Only their SHA-256 is stored: they are random, so it cannot be reversed."""

import hashlib
import secrets
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel

from covnet.store.connection import Connection
from covnet.store.errors import NoSuchNetwork
from covnet.store.keys import key, named_keys

Role = Literal["node", "read"]

_ISSUE = """#!lua
if redis.call('EXISTS', keys.network) == 0 then return false end
return redis.call('HSET', keys.tokens, digest, grant)
"""

_REVOKE = "#!lua flags=allow-oom\nreturn redis.call('HDEL', keys.tokens, digest)"


class Grant(BaseModel):
    """A token, without its secret."""

    id: str
    role: Role
    created: datetime


class Tokens:
    def __init__(self, redis: Connection) -> None:
        self._redis = redis

    async def issue(self, name: str, role: Role) -> tuple[Grant, str]:
        token = f"covnet_{secrets.token_urlsafe(32)}"
        grant = Grant(id=secrets.token_hex(6), role=role, created=datetime.now(UTC))
        keys, digest = named_keys(name, "network", "tokens"), _digest(token.encode())
        if await self._redis.commit(_ISSUE, keys, digest=digest, grant=grant.model_dump_json()) is None:
            raise NoSuchNetwork(name)
        return grant, token

    async def role_of(self, name: str, token: bytes) -> Role | None:
        stored = await self._redis.call("HGET", key(name, "tokens"), _digest(token))
        return Grant.model_validate_json(stored).role if stored else None

    async def grants(self, name: str) -> list[Grant]:
        return sorted((await self._by_digest(name)).values(), key=lambda grant: grant.created)

    async def revoke(self, name: str, grant_id: str) -> bool:
        for digest, grant in (await self._by_digest(name)).items():
            if grant.id == grant_id:
                return bool(await self._redis.commit(_REVOKE, named_keys(name, "tokens"), digest=digest))
        return False

    async def _by_digest(self, name: str) -> dict[bytes, Grant]:
        stored = await self._redis.call("HGETALL", key(name, "tokens"))
        return {digest: Grant.model_validate_json(grant) for digest, grant in stored.items()}


def _digest(token: bytes) -> str:
    return hashlib.sha256(token).hexdigest()
