import csv
import io
import json

import numpy as np
import pytest

from tests.api.network import refusal

_ = np.nan


@pytest.fixture
def values(network):
    values = np.random.default_rng(0).normal(size=(250, 3)).cumsum(axis=1) + 20
    network.create(["a", "=SUM(A1)", 'b, "north"\n'])
    network.send(values)
    network.flush()
    return values


@pytest.mark.parametrize("estimator", ["normalized", "unbiased", "fitted"])
def test_with_every_reading_the_estimate_is_numpys(network, values, estimator):
    reply = network.get("/covariance", estimator=estimator, wait=60)
    assert (reply["estimator"], reply["rounds"], reply["batches"], reply["stale"]) == (
        estimator,
        250,
        3,
        False,
    )
    np.testing.assert_allclose(reply["covariance"], np.cov(values.T, bias=True), rtol=1e-9)
    np.testing.assert_allclose(reply["mean"], values.mean(axis=0))
    np.testing.assert_allclose(network.matrix("correlation", estimator=estimator), np.corrcoef(values.T))


@pytest.mark.parametrize("estimator", ["normalized", "fitted"])
def test_the_precision_inverts_the_shrunk_covariance(network, values, estimator):
    reply = network.get("/precision", estimator=estimator, wait=60)
    covariance, amount = np.cov(values.T, bias=True), reply["shrinkage"]
    shrunk = (1 - amount) * covariance + amount * np.diag(covariance.diagonal())
    assert 0 <= amount < 0.2
    np.testing.assert_allclose(reply["precision"] @ shrunk, np.eye(3), atol=1e-9)


@pytest.mark.usefixtures("values")
def test_a_subset_comes_in_the_order_asked(network):
    whole = network.matrix()
    np.testing.assert_array_equal(network.matrix(sensors="=SUM(A1),a"), whole[np.ix_([1, 0], [1, 0])])
    np.testing.assert_array_equal(network.matrix(sensor=network.ids[::-2]), whole[::-2, ::-2])
    assert network.get("/covariance", sensors=["=SUM(A1)", "a"])["sensors"] == ["=SUM(A1)", "a"]
    assert refusal(network.request("GET", "/covariance?sensors=a,z"))[0] == "sensors"
    assert refusal(network.request("GET", "/covariance?estimater=fitted"))[0] == "estimater"


@pytest.mark.usefixtures("values")
def test_csv_and_npy_hold_the_same_numbers_and_ids_stay_text(network):
    binary = network.request("GET", "/covariance?format=npy")
    np.testing.assert_array_equal(np.load(io.BytesIO(binary.content)), network.matrix())
    assert binary.headers["covnet-rounds"] == "250"
    header, *rows = csv.reader(io.StringIO(network.request("GET", "/covariance?format=csv").text))
    assert header[1:] == [row[0] for row in rows] == ["a", "'=SUM(A1)", network.ids[2]]
    np.testing.assert_array_equal(np.array([row[1:] for row in rows], float), network.matrix())


def test_the_etag_holds_until_the_estimate_changes(network, values):
    known = {"if-none-match": network.request("GET", "/covariance").headers["etag"]}
    network.send(values[:10], first_round=250)
    assert network.request("GET", "/covariance", headers=known).status_code == 304
    network.flush()
    assert network.request("GET", "/covariance", headers=known).status_code == 200


def test_before_any_batch_every_entry_is_null(network):
    network.create()
    for kind in ("covariance", "correlation", "precision"):
        for estimator in ("normalized", "unbiased", "fitted"):
            assert network.get(f"/{kind}", estimator=estimator, psd=True)[kind] == [[None, None]] * 2
    assert network.get("/accuracy", target=0.1)["relative_error"] is None
    assert network.get("/field")["round"] is None


def test_a_large_offset_costs_no_digits(network):
    network.create("a")
    network.send([[1e9], [1e9 + 1], [1e9 + 2]])
    network.flush()
    assert network.matrix()[0, 0] == pytest.approx(2 / 3, rel=1e-12)


def test_constant_sensors_have_no_variance_and_no_correlation(network):
    network.create(budget=1)
    network.send([[0.1, 0.7]] * 3)
    network.flush()
    assert network.matrix().tolist() == [[0, 0], [0, 0]]
    assert np.isnan(network.matrix("correlation")).all()
    assert sum(network.get("/probabilities")["p"]) == pytest.approx(1)


def test_an_indefinite_estimate_is_repaired_on_request(network):
    rounds = np.array([[1, 1, _], [_, 1, 1], [1, _, -1]])
    network.create("abc")
    network.send(np.vstack([rounds, -rounds]))
    network.flush()
    plain, repaired = network.get("/covariance"), network.get("/covariance", psd=True)
    assert np.linalg.eigvalsh(plain["covariance"])[0] < -0.5
    assert np.linalg.eigvalsh(repaired["covariance"])[0] > -1e-12
    np.testing.assert_allclose(np.diag(repaired["covariance"]), np.diag(plain["covariance"]))
    assert (plain["repaired"], repaired["repaired"]) == (False, True)


def test_precision_says_whether_psd_had_to_repair(network):
    rounds = np.array([[1, 1, np.nan], [np.nan, 1, 1], [1, np.nan, -1]])
    network.create("abc")
    network.send(np.vstack([rounds, -rounds]))
    network.flush()
    reply = network.get("/precision", psd=True)
    assert reply["repaired"]
    assert reply["precision"] == network.get("/precision")["precision"]


@pytest.mark.parametrize("route", ["/precision?format=npy", "/covariance?psd=true"])
def test_work_that_would_take_minutes_is_refused_at_once_with_its_limit(network, route):
    network.create([f"s{i}" for i in range(2049)], batch_size=10)
    assert "limited to 2,048 sensors" in refusal(network.request("GET", route))[1]


@pytest.mark.parametrize("estimator", ["normalized", "fitted"])
def test_a_matrix_warns_of_the_flagged_sensors_in_it(network, estimator):
    network.create(["a", "b", "größe"])
    network.send(np.random.default_rng(0).normal(size=(200, 3)) * [1, 1, 0])
    (warning,) = network.get("/correlation", estimator=estimator, wait=60)["warnings"]
    assert "'größe' is flagged `stuck`" in warning
    for format in ("csv", "npy"):
        reply = network.request("GET", f"/covariance?estimator={estimator}&format={format}")
        assert json.loads(reply.headers["covnet-warnings"]) == [warning]
    assert network.get("/precision", estimator=estimator, sensors="a,b")["warnings"] == []
    assert "covnet-warnings" not in network.request("GET", "/covariance?format=csv&sensors=a").headers


def test_many_warnings_do_not_overflow_a_proxys_buffer_for_headers(network):
    network.create([f"温度 {i}" for i in range(60)])
    network.send(np.zeros((200, 60)))
    header = network.request("GET", "/covariance?format=npy").headers["covnet-warnings"]
    *shown, last = json.loads(header)
    assert len(header) < 3000
    assert last.startswith(f"{60 - len(shown)} more")
