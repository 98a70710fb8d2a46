import asyncio
import io
import subprocess
import sys
from contextlib import aclosing, closing
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from covnet.client import (
    AsyncClient,
    Client,
    ConflictError,
    CovnetError,
    NotFoundError,
    RefusedError,
    UnavailableError,
)

IDS = ["a", "b,c", "d\u2028é"]
DATA = np.random.default_rng(0).normal(size=(40, 3)) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 2]]


@pytest.fixture
def filled(client, name):
    client.create(name, IDS, 3, batch_size=20)
    rounds = np.repeat(np.arange(40), 3)
    client.observe(name, sensor=np.tile(IDS, 40), round=rounds, value=DATA.ravel(), p=np.ones(120))
    client.flush(name)
    return name


def test_importing_the_client_loads_nothing_heavy():
    code = "import sys, covnet.client; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "httpx" in loaded
    assert not loaded & {"numpy", "scipy", "pandas", "fastapi", "pydantic", "redis", "asyncio"}


def test_a_network_is_created_changed_listed_and_deleted(client, name):
    client.create(name, ["a", "b"], 1, batch_size=7)
    client.update(name, budget=1.5, add_sensors=[{"id": "c", "unit": "K"}], retire_sensors=["a"])
    plan = client.plan(name)
    assert (plan.sensors, plan.batch_size) == (["a", "b", "c"], 7)
    assert plan.p == pytest.approx([0, 0.75, 0.75])
    assert name in [network["name"] for network in client.networks()]
    client.delete(name)
    with pytest.raises(NotFoundError, match=name):
        client.network(name)


def test_settings_and_sensors_are_mended_in_place(client, filled):
    changes = {
        "half_life": 500,
        "update_sensors": [{"id": "a", "valid": (-40, 85)}],
        "reset_sensors": ["b,c"],
    }
    settings = client.update(filled, **changes)["settings"]
    assert (settings["half_life"], settings["sensors"][0]["valid"]) == (500, [-40, 85])
    assert np.isnan(client.covariance(filled).values.diagonal()).tolist() == [False, True, False]
    assert client.update(filled, half_life=None)["settings"]["half_life"] is None


def test_a_matrix_that_a_glitch_may_have_spoiled_warns(client, name, caplog):
    client.create(name, ["a", "b"], 2)
    values = 20 + np.random.default_rng(0).normal(size=(300, 2))
    values[250, 0] = -127
    client.observe(name, sensor=["a", "b"] * 300, round=np.repeat(range(300), 2), value=values.ravel())
    client.flush(name)
    assert client.covariance(name, sensors=["b"]).warnings == []
    assert not caplog.records
    (warning,) = client.covariance(name).warnings
    client.export(name, format="npy")
    client.accuracy(name)
    assert "-127" in warning
    assert caplog.messages == [warning] * 3


def test_matrices_are_labelled_arrays(client, filled):
    covariance = client.covariance(filled)
    expected = pd.DataFrame(DATA, columns=IDS).cov(ddof=0)
    pd.testing.assert_frame_equal(covariance.to_frame(), expected)
    np.testing.assert_allclose(covariance.mean, DATA.mean(axis=0))
    np.testing.assert_allclose(client.correlation(filled), np.corrcoef(DATA.T))
    assert covariance["a", "b,c"] == pytest.approx(expected.loc["a", "b,c"])
    assert (covariance.rounds, covariance.batches, covariance.estimator) == (40, 2, "normalized")
    assert 0 <= client.precision(filled).details["shrinkage"] <= 1


def test_sensors_are_chosen_whatever_their_ids_hold(client, filled):
    chosen = client.covariance(filled, sensors=IDS[:0:-1])
    np.testing.assert_allclose(chosen.values, np.cov(DATA[:, :0:-1].T, bias=True))


def test_an_unknown_entry_is_nan(client, name):
    client.create(name, ["a", "b"], 1)
    assert np.isnan(client.covariance(name).values).all()


def test_export_gives_a_files_bytes(client, filled):
    exported = np.load(io.BytesIO(client.export(filled, "correlation", format="npy")))
    np.testing.assert_allclose(exported, np.corrcoef(DATA.T))


def test_a_series_is_a_data_frame(client, name):
    client.create(name, IDS, 3, period_seconds=0.5, start_time="2026-01-01T00:00:00Z")
    assert client.series(name)["value"].shape == (0, 3)
    readings = DATA.copy()
    readings[30, 1] = np.nan
    client.observe(name, sensor=np.tile(IDS, 40), round=np.repeat(np.arange(40), 3), value=readings.ravel())
    client.flush(name)
    series = client.series(
        name, start=pd.Timestamp("2026-01-01T01:00:14.5+01:00"), end=31, sensors=IDS[1::-1]
    )
    expected = pd.DataFrame(readings, columns=IDS).loc[29:31, IDS[1::-1]]
    pd.testing.assert_frame_equal(series["value"].where(series["observed"]), expected, check_names=False)
    assert series["sd"].gt(0).equals(~series["observed"])
    assert series["value"].notna().all(axis=None)
    assert series["time"][30] == pd.Timestamp("2026-01-01T00:00:15Z")
    assert series.attrs["warnings"] == []
    assert pd.Timestamp(client.field(name)["time"]) == pd.Timestamp("2026-01-01T00:00:19.5Z")


def test_the_reports(client, filled):
    client.observe(filled, progress=999)
    client.observe(filled, sensor=["a"], round=[0], value=[1.0], p=[1.0])
    assert client.network(filled)["counters"]["late"] == len(client.rejected(filled)["late"]) == 1
    assert {"standard_error", "rounds_needed"} <= client.accuracy(filled, target=0.1, entries=True).keys()
    assert client.field(filled)["round"] == 39
    assert [sensor["id"] for sensor in client.sensors(filled)] == IDS
    assert [batch["rounds"] for batch in client.history(filled)] == [20, 40]


def test_readiness_and_metrics(client, filled, dead_url):
    client.ready()
    assert "# TYPE covnet_" in client.metrics()
    with Client(dead_url) as absent, pytest.raises(UnavailableError):
        absent.ready()


def test_a_resend_under_one_key_is_not_counted(client, name):
    client.create(name, ["a"], 1)
    for _ in range(2):
        client.observe(name, sensor=["a"], round=[0], value=[1.0], p=[1.0], idempotency_key="once")
    assert client.flush(name)["counters"]["accepted"] == 1


def test_times_stand_in_for_rounds(client, name):
    start = datetime.now(UTC).replace(microsecond=0)
    client.create(name, ["a"], 1, period_seconds=60, start_time=start)
    client.observe(name, sensor=["a"], time=[pd.Timestamp(start) + pd.Timedelta(seconds=61)], value=[1.0])
    assert client.flush(name)["next_round"] == 2
    assert client.plan(name).time_of(2) == start.timestamp() + 120


def test_events_give_the_current_plan_and_then_each_new_one(client, filled):
    with closing(client.events(filled)) as events:
        assert next(events) == client.plan(filled)
        client.update(filled, budget=2)
        assert next(events).budget == 2


def test_a_long_poll_may_outlast_the_timeout(service, client, name):
    client.create(name, ["a"], 1)
    with Client(service.url, timeout=2.5) as impatient:
        assert impatient.plan(name, after=0, wait=2.7).version == 0


def test_the_async_client_gives_the_same_answers(service, client, filled):
    async def ask():
        async with AsyncClient(service.url) as twin, aclosing(twin.events(filled)) as events:
            with pytest.raises(NotFoundError):
                await anext(twin.events("absent"))
            with pytest.raises(NotFoundError):
                await twin.plan("absent")
            return await anext(events), await twin.covariance(filled)

    plan, covariance = asyncio.run(ask())
    assert plan == client.plan(filled)
    np.testing.assert_array_equal(covariance, client.covariance(filled))


def test_refusals_name_the_field(client, name):
    with pytest.raises(RefusedError, match="budget") as refusal:
        client.create(name, ["a"], 2)
    assert refusal.value.status == 422
    assert any("budget" in field for field in refusal.value.errors)
    client.create(name, ["a"], 1)
    with pytest.raises(ConflictError):
        client.create(name, ["b"], 1)


def test_a_name_or_a_token_id_cannot_reach_another_route(client, name):
    client.create(name, ["a"], 1)
    with pytest.raises(CovnetError, match="cannot name a network"):
        client.delete(f"other/../{name}")
    with pytest.raises(RefusedError):
        client.revoke_token(name, "..")
    assert client.network(name)["name"] == name


def test_an_absent_service_is_named_without_its_password(dead_url):
    with Client(dead_url.replace("//", "//me:secret@")) as client, pytest.raises(UnavailableError) as error:
        client.networks()
    assert dead_url in str(error.value)
    assert "secret" not in str(error.value)


@pytest.mark.parametrize("url", ["localhost:8000", "redis://localhost", "http://", "http://localhost:port"])
def test_a_bad_url_is_refused_at_once(url):
    with pytest.raises(CovnetError, match="must look like"):
        Client(url)


def test_a_proxy_in_the_environment_is_not_used_for_loopback(service, dead_url, monkeypatch):
    monkeypatch.setenv("http_proxy", dead_url)
    monkeypatch.setenv("no_proxy", "")
    with Client(service.url) as client:
        assert isinstance(client.networks(), list)


@pytest.mark.parametrize("column", [np.array([1, np.inf]), [None, -np.inf], [1, np.float32("inf")]])
def test_an_infinity_does_not_pass_for_no_reading(client, name, column):
    with pytest.raises(ValueError, match=r"value\[1\] is infinite"):
        client.observe(name, sensor=["a", "a"], round=[0, 1], value=column)


@pytest.mark.parametrize("column", [pd.Series([1.5, None], dtype="Float64"), [Decimal("1.5"), None]])
def test_nullable_and_decimal_columns_are_sent(client, name, column):
    client.create(name, ["a"], 1)
    assert client.observe(name, sensor=["a", "a"], round=[0, 1], value=column)["accepted"] == 1
    client.flush(name)
    assert client.covariance(name).mean.tolist() == [1.5]


def test_a_round_starts_at_its_own_time(client, name):
    client.create(name, ["a"], 1, period_seconds=0.1, start_time="2026-01-01T00:00:00Z")
    plan = client.plan(name)
    assert [plan.round_at(plan.time_of(round)) for round in range(100)] == list(range(100))


def test_a_choice_of_sensors_is_never_guessed(client, filled):
    with pytest.raises(ValueError, match="sensors is empty"):
        client.covariance(filled, sensors=[])
    with pytest.raises(TypeError, match="two sensors"):
        client.covariance(filled)["aa"]
