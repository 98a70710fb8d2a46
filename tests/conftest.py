import os
import secrets
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy loads: the tests run side by side

import httpx
import pytest
from hypothesis import HealthCheck, Phase, settings

from covnet.local import LocalService

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
    # Shrinking a failure can take five minutes, which would run CI out of time before it could report.
    phases=[Phase.explicit, Phase.generate] if os.environ.get("CI") else list(Phase),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def service():
    """One real service, with its embedded server, for all the tests of a process."""
    with LocalService() as running:
        yield running
    assert "Traceback" not in running.log, running.log


@pytest.fixture
def http(service):
    with httpx.Client(base_url=service.url, timeout=120) as client:
        yield client


@pytest.fixture
def name(service):
    """A name that no network has yet. Afterwards the network is deleted."""
    chosen = f"test-{secrets.token_hex(6)}"
    yield chosen
    httpx.delete(f"{service.url}/v1/networks/{chosen}", verify=False)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real recordings, which are not part of the repository."""
    folder = os.environ.get("COVNET_DATA")
    if not (folder and Path(folder).is_dir()):
        pytest.skip("set COVNET_DATA to the folder of real recordings")
    return Path(folder)
