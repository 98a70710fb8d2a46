"""Data that a release stored opens whole, and the networks in it carry on."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.api.network import Network
from tests.estimation.oracles import by_definition
from tests.formats.freeze import SHOWN, SHOWN_SINCE_2, served

RELEASED = ["formats-1", "formats-2"]


@pytest.fixture(scope="module", params=RELEASED)
def opened(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    with tarfile.open(Path(__file__).with_name(f"{request.param}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    with np.load(folder / "kept.npz") as kept, served("settled", data_dir=folder / "data") as (_, network):
        yield network, dict(kept)


def nearly(shown):
    """Some numbers are worked out when they are read, and their last digits depend on the processor."""
    if isinstance(shown, dict):
        return {key: nearly(value) for key, value in shown.items()}
    if isinstance(shown, list):
        return [nearly(value) for value in shown]
    return pytest.approx(shown, rel=1e-5) if isinstance(shown, float) else shown


def assert_filled_in_alike(value, sd, now):
    """A series is filled in when it is read, so a better method may move its gaps, but never a reading."""
    value, sd = np.array(value), np.array(sd)
    assert (np.abs(now["value"] - value) <= sd / 4).all()
    assert_allclose(now["sd"], sd, rtol=1e-5)


def test_what_was_shown_is_shown_again_and_tokens_still_work(opened):
    network, kept = opened
    headers = {"authorization": f"Bearer {kept['token']}"}
    routes = {*SHOWN, *SHOWN_SINCE_2} & kept.keys()
    if json.loads(kept["field"].item())["round"] != 2449:  # release 1 showed the last closed round
        routes.remove("field")
        field = network.get("/field")
        assert (field["round"], field["value"]) == (2449, kept["values"][2449].tolist())
    for route in routes:
        then, now = json.loads(kept[route].item()), network.expect(200, "GET", f"/{route}", headers=headers)
        if route.startswith("series"):
            assert_filled_in_alike(then.pop("value"), then.pop("sd"), now)
        assert {key: now[key] for key in then} == nearly(then)  # a later release may add fields


def test_unread_entries_are_folded_on_top_of_the_checkpoint(opened):
    network, values = Network(opened[0].http, "unread"), opened[1]["values"]
    count = np.isfinite(values).sum()
    assert network.counters() == {"accepted": count + 3, "folded": count} | dict.fromkeys(
        ["duplicate", "late", "invalid"], 1
    )
    assert network.get("/probabilities")["budget"] == 3
    defined = by_definition(np.nan_to_num(values), 2.0 * np.isfinite(values))
    expected = defined["normalized"]
    assert_allclose(network.matrix(estimator="unbiased"), defined["unbiased"], rtol=1e-9)
    assert_allclose(np.diagonal(network.matrix()), expected.diagonal(), rtol=1e-9)
    # Format 1 lacks the variances over each pair's own rounds, so its correlations are only near.
    assert_allclose(network.matrix(), expected, rtol=0.04)

    fitted = network.get("/covariance", estimator="fitted", wait=60)
    assert (fitted["rounds"], fitted["fallback"]) == (len(values), None)
    assert_allclose(fitted["covariance"], expected, rtol=0.1)
