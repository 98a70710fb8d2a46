import socket

import pytest

from covnet.client import Client, Node
from tests.client.nodes import async_node


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture(params=[Node, async_node])
def start(request):
    return request.param


@pytest.fixture
def dead_url():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
