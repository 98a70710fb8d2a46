import httpx
import pytest

from covnet.local import LocalService
from covnet.stream import connect
from tests.api.network import Network


@pytest.fixture
def network(http, name):
    return Network(http, name)


@pytest.fixture
def redis(service):
    with connect(service.redis_url) as client:
        yield client


@pytest.fixture(scope="session")
def without_coordinator(service):
    """A client of an API process whose networks nobody folds, and whose backlog holds one reading."""
    flags = ["--role", "api", "--redis-url", f"{service.redis_url}?db=1", "--max-backlog", "1"]
    with LocalService(args=flags) as api, httpx.Client(base_url=api.url, timeout=60) as http:
        yield http
