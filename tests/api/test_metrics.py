import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.api.network import Network


def gauges(network, name):
    """A gauge's values for this network, by the rest of its labels."""
    families = text_string_to_metric_families(network.http.get("/metrics").text)
    samples = next(family.samples for family in families if family.name == f"covnet_{name}")
    own = [sample for sample in samples if sample.labels.pop("network") == network.name]
    return {tuple(value for _, value in sorted(sample.labels.items())): sample.value for sample in own}


def test_each_sensor_has_gauges_and_no_id_breaks_out_of_its_label(network):
    odd = 'küche "1"} 9\ncovnet_redis_up 0\\'
    values = np.random.default_rng(0).normal(size=(200, 4)) * [1, 1, 0, 1]
    values[-1, 1] = np.nan
    network.create([odd, "b", "flat", "old"], budget=3)
    network.send(values)
    network.patch(retire_sensors=["old"])
    field = network.get("/field", wait=60)
    assert gauges(network, "sensor_p") == {(odd,): 1, ("b",): 1, ("flat",): 1}
    assert gauges(network, "sensor_flags") == {(odd,): 0, ("b",): 0, ("flat",): 1}
    assert gauges(network, "sensor_flag") == {("stuck", "flat"): 1}
    assert gauges(network, "sensor_value")[odd,] == values[-1, 0]
    assert gauges(network, "sensor_sd")["b",] == pytest.approx(field["sd"][1])
    surprise = gauges(network, "sensor_surprise")
    assert surprise[odd,] == pytest.approx(field["surprise"][0])
    assert ("b",) not in surprise


def test_beyond_the_limit_the_largest_network_loses_gauges_and_says_so(without_coordinator):
    networks = {size: Network(without_coordinator, f"of-{size}") for size in (4000, 1200, 3)}
    for size, network in networks.items():
        network.create([f"s{i}" for i in range(size)])
    assert [gauges(network, "sensors_omitted")[()] for network in networks.values()] == [203, 0, 0]
    for network in networks.values():
        network.request("DELETE")


def test_the_gauges_follow_a_round_whose_batch_is_still_open(network):
    network.create()
    network.post(readings=[{"sensor": "a", "round": 0, "value": 21.5}])
    assert gauges(network, "sensor_value") == {("a",): 21.5}
