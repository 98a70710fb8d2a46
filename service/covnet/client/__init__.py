"""Talk to a covnet service: `Node` for a device, `Client` for everything else.

Importing this package loads no part of the server. NumPy is loaded with the first matrix.
"""

from typing import TYPE_CHECKING

from covnet.client._client import AsyncClient, Client
from covnet.client._errors import (
    AccessError,
    ConflictError,
    CovnetError,
    NotFoundError,
    RefusedError,
    UnavailableError,
)
from covnet.client._models import Matrix, Plan
from covnet.client._node import Node
from covnet.client._protocol import NodeStats

__all__ = [
    "AccessError",
    "AsyncClient",
    "AsyncNode",
    "Client",
    "ConflictError",
    "CovnetError",
    "Matrix",
    "Node",
    "NodeStats",
    "NotFoundError",
    "Plan",
    "RefusedError",
    "UnavailableError",
]

if TYPE_CHECKING:
    from covnet.client._async_node import AsyncNode
else:

    def __getattr__(name: str) -> type:
        # Loaded on demand, because importing asyncio would make this import half as slow again.
        if name != "AsyncNode":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from covnet.client._async_node import AsyncNode

        return AsyncNode
