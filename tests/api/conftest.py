import pytest

from covnet.stream import connect
from tests.api.network import Network


@pytest.fixture
def network(http, name):
    return Network(http, name)


@pytest.fixture
def redis(service):
    with connect(service.redis_url) as client:
        yield client
