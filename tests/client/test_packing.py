"""Large sends go packed, and have the same effect as JSON."""

import asyncio

import numpy as np
import pandas as pd
import pytest

from covnet.client import AsyncClient, RefusedError

DATA = np.random.default_rng(0).normal(size=(1500, 2)) * [1, 5]
COLUMNS = {"sensor": ["a", "b"] * 1500, "round": np.repeat(np.arange(1500), 2), "value": DATA.ravel()}


@pytest.fixture
def sent(client, name):
    """Creates the network. Then lists each request as "plan", "json" or "packed", with its reply's status."""
    client.create(name, ["b", "a"], 2)
    exchanges = []

    def record(reply):
        if reply.url.path.endswith(("/observations", "/probabilities")):
            kind = reply.request.headers.get("content-type", "plan").rpartition("/")[2].rpartition(".")[2]
            exchanges.append((kind, reply.status_code))

    client._http.event_hooks["response"].append(record)
    return exchanges


def assert_exact(client, name, data=DATA):
    client.flush(name)
    np.testing.assert_allclose(client.covariance(name, sensors=["a", "b"]), np.cov(data.T, bias=True))


def test_the_plan_is_fetched_once_and_small_sends_stay_json(client, name, sent):
    assert client.observe(name, **COLUMNS, progress={"a": 1499, "b": 1499})["accepted"] == 3000
    assert client.network(name)["rounds"] == 1500
    client.observe(name, **COLUMNS | {"round": COLUMNS["round"] + 1500}, p=[1] * 3000, progress=2999)
    client.observe(name, sensor=["a"], round=[3000], value=[None])
    assert sent == [("plan", 200), ("packed", 202), ("packed", 202), ("json", 202)]
    assert_exact(client, name)


@pytest.mark.parametrize(
    "column",
    [np.asarray, list, pd.Series, np.ma.masked_invalid, lambda values: pd.Series(values, dtype="Float64")],
)
def test_every_kind_of_column_can_mark_no_reading(client, name, sent, column):
    values = column(np.r_[np.nan, np.nan, DATA[1:].ravel()])
    assert client.observe(name, **COLUMNS | {"value": values})["accepted"] == 2998
    assert_exact(client, name, DATA[1:])


def test_a_network_made_anew_in_another_order_gets_each_sensors_own_readings(client, name, sent):
    client.observe(name, **COLUMNS)
    client.delete(name)
    client.create(name, ["a", "b"], 2)
    client.observe(name, **COLUMNS)
    assert sent[2:] == [("packed", 409), ("json", 202)]
    assert_exact(client, name)


@pytest.mark.parametrize(
    ("fault", "field"),
    [
        ({"sensor": ["a", "typo"] * 1500}, "typo"),
        ({"p": np.r_[2.0, np.ones(2999)]}, r"p\[0\]"),
        ({"round": COLUMNS["round"] + 0.5}, "round"),
        ({"round": [0]}, "round"),
        ({"progress": {"typo": 3}}, "typo"),
    ],
)
def test_a_fault_gets_the_message_that_json_gives(client, name, sent, fault, field):
    with pytest.raises(RefusedError, match=field):
        client.observe(name, **COLUMNS | fault)
    assert sent[-1] == ("json", 422)
    assert client.flush(name)["counters"]["accepted"] == 0


def test_the_async_client_packs_too(service, client, name, sent):
    async def send():
        async with AsyncClient(service.url) as twin:
            await twin.observe(name, **COLUMNS)

    asyncio.run(send())
    assert_exact(client, name)
