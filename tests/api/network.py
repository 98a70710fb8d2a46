"""One network over plain HTTP, so that these tests do not depend on the client."""

import numpy as np


class Network:
    def __init__(self, http, name):
        self.http, self.name, self.path = http, name, f"/v1/networks/{name}"

    def create(self, sensors="ab", **settings):
        self.ids = [sensor if isinstance(sensor, str) else sensor["id"] for sensor in sensors]
        return self.expect(201, "PUT", json={"sensors": list(sensors), "budget": len(sensors)} | settings)

    def request(self, method, route="", **options):
        return self.http.request(method, self.path + route, **options)

    def expect(self, status, method, route="", **options):
        reply = self.request(method, route, **options)
        assert reply.status_code == status, reply.text
        return reply.json()

    def get(self, route="", **params):
        return self.expect(200, "GET", route, params=params)

    def post(self, **body):
        return self.expect(202, "POST", "/observations", json=body)

    def send(self, values, p=1.0, first_round=0):
        """Post an array of rounds, with NaN for no reading, and declare the last of them."""
        values = np.asarray(values, float)
        rounds, sensors = np.nonzero(~np.isnan(values))
        readings = {
            "sensor": [self.ids[i] for i in sensors],
            "round": (first_round + rounds).tolist(),
            "value": values[rounds, sensors].tolist(),
            "p": np.broadcast_to(p, values.shape)[rounds, sensors].tolist(),
        }
        return self.post(readings=readings, progress=first_round + len(values) - 1)

    def play(self, values, batch_size, rng, first_round=0):
        """Sample each batch under the plan of its time, and return the plans."""
        plans = [self.get("/probabilities")]
        for start in range(0, len(values), batch_size):
            batch, p = values[start : start + batch_size], np.array(plans[-1]["p"])
            self.send(np.where(rng.random(batch.shape) < p, batch, np.nan), p, first_round + start)
            plans.append(self.get("/probabilities", after=plans[-1]["version"], wait=60))
        return np.array([plan["p"] for plan in plans])

    def patch(self, **change):
        reply = self.expect(200, "PATCH", json=change)
        self.ids = [sensor["id"] for sensor in reply["settings"]["sensors"]]
        return reply

    def flush(self):
        return self.expect(200, "POST", "/flush")

    def matrix(self, kind="covariance", **params):
        return np.array(self.get(f"/{kind}", **params)[kind], float)

    def counters(self):
        return {key: count for key, count in self.get(wait=60)["counters"].items() if count}


def refusal(reply, status=422):
    """The field and the message of a problem document."""
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    problem = reply.json()
    assert problem["status"] == status
    return (problem["errors"][0]["field"] if problem["errors"] else None), problem["detail"]
