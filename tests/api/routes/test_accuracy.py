import numpy as np
import pytest

from tests.api.network import refusal


def field(rounds, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rounds, 2)) @ rng.normal(size=(2, 8)) + 0.3 * rng.normal(size=(rounds, 8))


def relative_error(estimate, values):
    truth = np.cov(values.T, bias=True)
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def test_a_listening_network_foretells_the_error_of_a_budget(network):
    values = field(1000)
    network.create("abcdefgh", budget=None, policy="listen")
    network.send(values)
    foretold = network.get("/accuracy", budget=2)
    assert foretold["relative_error"] == pytest.approx(0, abs=1e-6)
    assert foretold["advice_for"] == {"estimator": "normalized", "sampling": "independent"}
    # The floor on p follows the budget, so the way back is not exact.
    assert network.get("/accuracy", target=foretold["error_at_budget"])["budget_needed"] == pytest.approx(
        2, rel=0.05
    )
    assert "to 8" in refusal(network.request("GET", "/accuracy?budget=9"))[1]

    network.request("DELETE")
    network.create("abcdefgh", budget=2)
    network.play(values, 100, np.random.default_rng(1))
    assert network.get("/accuracy")["relative_error"] == pytest.approx(foretold["error_at_budget"], rel=0.25)


def test_the_advice_follows_the_networks_way_of_sampling(network):
    network.create("abcdefgh", sampling="together")
    network.send(field(200))
    own, together, independent = (
        network.get("/accuracy", target=0.1, budget=2, **given)
        for given in ({}, {"sampling": "together"}, {"sampling": "independent"})
    )
    assert own == together
    for figure in ("budget_needed", "error_at_budget"):
        assert own[figure] != pytest.approx(independent[figure])


def test_fitted_as_the_default_has_error_bars_of_its_own(network):
    values = field(600)
    network.create("abcdefgh", budget=3, estimator="fitted")
    assert "no batch" in network.get("/accuracy")["fallback"]
    network.play(values, 100, np.random.default_rng(1))
    fitted, matrix = network.get("/accuracy", entries=True, wait=60), network.get("/covariance")
    assert (fitted["estimator"], fitted["fallback"], fitted["rounds"]) == ("fitted", None, 600)
    assert (matrix["estimator"], matrix["fit"]["last_round"]) == ("fitted", 599)
    covariance = np.array(matrix["covariance"])
    assert fitted["relative_error"] == pytest.approx(
        np.linalg.norm(fitted["standard_error"]) / np.linalg.norm(covariance)
    )
    assert 1 / 3 < fitted["relative_error"] / relative_error(covariance, values) < 3
    assert fitted["relative_error"] != network.get("/accuracy", estimator="normalized")["relative_error"]
    assert 0 < network.get("/precision")["shrinkage"] < 0.2


def test_advice_from_a_few_rounds_comes_with_a_warning(network):
    network.create("abcdefgh")
    network.send(field(4))
    network.flush()
    assert network.get("/accuracy")["warnings"] == []
    assert "too few rounds" in network.get("/accuracy", target=0.05)["warnings"][0]


def test_the_forecast_for_the_present_budget_is_the_present_error_though_units_differ(network):
    network.create([{"id": id, "unit": "Pa" if id < "c" else "K"} for id in "abcdefgh"], budget=2)
    values = np.random.default_rng(0).normal(size=(1000, 8)) * ([100] * 2 + [1] * 6)
    network.play(values, 100, np.random.default_rng(1))
    reply = network.get("/accuracy", budget=2)
    assert reply["error_at_budget"] == pytest.approx(reply["relative_error"], rel=0.25)


def test_unbiased_warns_of_a_sensor_on_a_slower_timer(network):
    values = field(200)
    values[np.arange(200) % 5 > 0, 2] = np.nan
    network.create("abcdefgh", budget=None, policy="listen")
    network.send(values)
    for route in ("/accuracy", "/covariance"):
        (warning,) = network.get(route, estimator="unbiased")["warnings"]
        assert "reads low for sensor 'c', since readings are missing: it gives 20%" in warning
        assert network.get(route)["warnings"] == []
    assert network.get("/covariance", estimator="unbiased", sensors="a,b")["warnings"] == []


@pytest.mark.parametrize("sampling", ["independent", "together"])
def test_slower_timers_are_not_taken_for_loss_and_the_reply_says_what_it_assumes(network, sampling):
    values, replies = field(1000), []
    for periods in (1, [1, 1, 1, 2, 2, 3, 3, 5]):
        network.create("abcdefgh", budget=None, policy="listen")
        network.send(np.where(np.arange(1000)[:, None] % periods == 0, values, np.nan))
        replies.append(network.get("/accuracy", budget=2, target=0.1, sampling=sampling))
        network.request("DELETE")
    every_round, mixed = replies
    for figure in ("error_at_budget", "budget_needed"):
        assert mixed[figure] == pytest.approx(every_round[figure], rel=0.2)
    assert every_round["warnings"] == []
    assert "sensor 'h' and 4 more came in as few as 20% of the rounds" in mixed["warnings"][0]


def test_advice_that_rests_on_a_few_extreme_readings_says_so(network):
    values = field(600)
    values[[250, 470], 3] += 100
    network.create("abcdefgh", budget=None, policy="listen")
    network.send(values)
    assert "extreme readings of sensor 'd' decide" in network.get("/accuracy", budget=2)["warnings"][-1]


def test_an_error_that_leaves_out_pairs_which_never_met_says_so(network):
    network.create("abcdefgh", budget=None, policy="listen")
    network.send(np.where(np.arange(400)[:, None] % 2 == np.arange(8) % 2, field(400), np.nan))
    (warning,) = network.get("/accuracy")["warnings"]
    assert "16 of 28 pairs of sensors have never been read in the same round" in warning
    assert "`hold_seconds`" in warning
    network.request("PATCH", json={"retire_sensors": list("aceg")}).raise_for_status()
    assert network.get("/accuracy")["warnings"] == []
