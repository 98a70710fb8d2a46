import json

import pytest

from sensors_sim.cli import main


@pytest.fixture(autouse=True)
def _no_service_from_the_shell(monkeypatch):
    for variable in ("COVNET_URL", "COVNET_TOKEN", "COVNET_REDIS_URL"):
        monkeypatch.delenv(variable, raising=False)


@pytest.fixture
def sim(capsys):
    """Runs `sensors-sim`, and returns its status, standard output and standard error."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def played(sim, service, http):
    """Runs a command against the shared service, and returns what `--json` printed."""
    networks = []

    def run(*arguments):
        status, out, err = sim(*arguments, "--json", "--url", service.url, "--redis-url", service.redis_url)
        assert status == 0, err
        result = json.loads(out)
        networks.extend(one["network"] for one in (result if isinstance(result, list) else [result]))
        return result

    yield run
    for network in networks:
        http.delete(f"/v1/networks/{network}")


@pytest.fixture
def scenario_file(tmp_path):
    def write(text):
        path = tmp_path / "site.toml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return path

    return write
