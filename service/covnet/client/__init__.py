"""Talk to a covnet service: `Node` for a device, `Client` for everything else.

Importing this package loads no part of the server. NumPy is loaded with the first matrix.
"""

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

__all__ = [
    "AccessError",
    "AsyncClient",
    "Client",
    "ConflictError",
    "CovnetError",
    "Matrix",
    "NotFoundError",
    "Plan",
    "RefusedError",
    "UnavailableError",
]
