"""Talk to a covnet service: `Node` for a device, `Client` for everything else.

Importing this package loads no part of the server. NumPy is loaded with the first matrix.
"""

from covnet.client._async_node import AsyncNode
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
