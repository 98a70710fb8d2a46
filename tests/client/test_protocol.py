"""The node's rules, without I/O: each test plays the service's part by hand."""

import math
from dataclasses import replace

import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covnet.client import AccessError, NotFoundError, Plan, RefusedError, UnavailableError
from covnet.client._errors import error_from
from covnet.client._outbox import Outbox
from covnet.client._protocol import Protocol
from covnet.client._sampler import Sampler

PLAN = Plan(
    version=3,
    sensors=["a", "b"],
    p=[1.0, 1.0],
    budget=2.0,
    batch_size=10,
    next_round=0,
    period_seconds=None,
    start_time=None,
    network_id="first",
)
CLOCKED = replace(PLAN, period_seconds=2.0)
STORED = {"plan_version": PLAN.version}
AWAY = UnavailableError("away")
BAD = RefusedError("bad", status=422)


class Requests:
    """Takes a client's place to show what a request is: "plan", or the arguments of `observe`."""

    def plan(self, name):
        return "plan"

    def observe(self, name, **arguments):
        return arguments


def ask(protocol):
    assert not protocol.is_idle()
    return protocol.next_request()(Requests())


def started(plan=PLAN, *, sensors=("a",), capacity=1000):
    protocol = Protocol("lab", Sampler(sensors, initial_p=1.0, seed=0), Outbox(capacity))
    if plan:
        assert ask(protocol) == "plan"
        protocol.succeeded(plan)
    return protocol


def play(protocol, rounds):
    for round in rounds:
        drawn = protocol.sampler.draw(round)
        protocol.record(round, drawn, dict.fromkeys(drawn, round))


def deliver(protocol, plan=PLAN, *, refuse=lambda upload: False):
    """Answer every request that is due, and return the uploads that were stored."""
    stored = []
    while not protocol.is_idle():
        request = ask(protocol)
        if request == "plan":
            protocol.succeeded(plan)
        elif refuse(request):
            protocol.failed(BAD, 0.0)
        else:
            stored.append(request)
            protocol.succeeded({"plan_version": plan.version})
    return stored


def rounds_in(uploads):
    return [round for upload in uploads for round in upload.get("round", ())]


def test_coins_follow_p_and_nodes_that_share_a_seed_toss_independently():
    a, b = (Sampler([id], initial_p=0.25, seed=7) for id in "ab")
    tosses = [(bool(a.draw(round)), bool(b.draw(round))) for round in range(10_000)]
    for hits, p in [(sum(x for x, _ in tosses), 1 / 4), (sum(x and y for x, y in tosses), 1 / 16)]:
        assert abs(hits - 10_000 * p) < 4 * math.sqrt(10_000 * p * (1 - p))


def test_a_reading_keeps_the_p_it_was_drawn_with():
    protocol = started()
    drawn = protocol.sampler.draw(0)
    protocol.sampler.follow(replace(PLAN, p=[0.5, 0.5]))
    protocol.record(0, drawn, {"a": 21.5})
    assert ask(protocol)["p"] == (1.0,)


def test_a_node_that_is_not_drawn_speaks_in_its_first_round_and_then_once_a_batch():
    protocol = started(replace(PLAN, p=[1e-6, 1.0]))
    uploads = []
    for round in range(3, 35):
        play(protocol, [round])
        uploads += deliver(protocol)
    assert [upload["progress"] for upload in uploads] == [{"a": 3}, {"a": 9}, {"a": 19}, {"a": 29}]
    assert (protocol.stats().messages, protocol.stats().plan_fetches) == (5, 1)


@pytest.mark.parametrize(("version", "fetches"), [(3, False), (4, True), (0, True)])
def test_the_plan_is_fetched_only_when_its_version_differs(version, fetches):
    protocol = started()
    play(protocol, [0])
    ask(protocol)
    protocol.succeeded({"plan_version": version})
    assert protocol.is_idle() != fetches


def test_a_resend_has_the_same_key_and_body_and_the_next_upload_a_new_key():
    protocol = started()
    play(protocol, [0, 1])
    first = ask(protocol)
    protocol.failed(AWAY, 0.0)
    play(protocol, [2])
    resent, following = deliver(protocol)
    assert resent == first
    assert following["idempotency_key"] != first["idempotency_key"]


def test_retries_back_off_with_jitter_up_to_a_ceiling():
    protocol = started(None)
    delays = []
    for _ in range(12):
        ask(protocol)
        protocol.failed(AWAY, 100.0)
        delays.append(protocol.delay(100.0))
    assert 0 < delays[0] <= 0.25
    assert all(2 <= delay <= 4 for delay in delays[4:])
    assert len(set(delays)) == 12


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(
    ("header", "least", "most"),
    [("20", 20, 25), ("Fri, 01 Jan 2100 00:00:00 GMT", 3600, 4500), ("soon", 0.1, 0.25), ("inf", 0.1, 0.25)],
)
def test_retry_after_is_honoured_even_as_new_readings_arrive(status, header, least, most):
    protocol = started()
    play(protocol, [0])
    ask(protocol)
    request = httpx.Request("POST", "http://localhost")
    protocol.failed(error_from(httpx.Response(status, headers={"Retry-After": header}, request=request)), 0.0)
    play(protocol, [1])
    assert least <= protocol.delay(0.0) <= most


def test_readings_that_the_service_left_out_count_as_refused(caplog):
    protocol = started(replace(PLAN, auto_add=True), sensors=["a", "new"])
    for round in range(2):
        play(protocol, [round])
        assert ask(protocol)["progress"] == {"a": round}
        protocol.succeeded(STORED | {"left_out": 1, "warnings": ["The network is full."]})
    assert (protocol.stats().sent, protocol.stats().refused) == (2, 2)
    assert caplog.text.count("The network is full.") == 1


def test_a_full_buffer_drops_and_counts_the_oldest():
    protocol = started(capacity=10)
    play(protocol, range(25))
    assert (protocol.stats().buffered, protocol.stats().dropped) == (10, 15)
    assert rounds_in(deliver(protocol)) == list(range(15, 25))


def test_a_refused_upload_loses_only_the_reading_at_fault():
    protocol = started()
    play(protocol, range(400))
    uploads = deliver(protocol, refuse=lambda upload: 137 in upload.get("round", ()))
    assert rounds_in(uploads) == [round for round in range(400) if round != 137]
    assert uploads[-1]["progress"] == {"a": 399}
    assert protocol.stats().refused == 1
    assert protocol.stats().messages < 40


def test_refused_progress_loses_no_reading():
    protocol = started()
    play(protocol, range(5))
    assert rounds_in(deliver(protocol, refuse=lambda upload: upload["progress"])) == list(range(5))


@pytest.mark.parametrize("error", [AccessError("revoked", status=401), NotFoundError("gone", status=404)])
def test_a_refusal_that_is_not_about_the_readings_keeps_them(error):
    protocol = started()
    play(protocol, range(5))
    ask(protocol)
    protocol.failed(error, 0.0)
    assert protocol.error is error
    assert rounds_in(deliver(protocol)) == list(range(5))
    assert protocol.error is None


def test_readings_are_dropped_when_the_network_returns_with_another_clock():
    protocol = started(CLOCKED)
    play(protocol, range(1000, 1005))
    ask(protocol)
    protocol.failed(NotFoundError("gone", status=404), 0.0)
    assert deliver(protocol, replace(CLOCKED, period_seconds=60.0, network_id="second")) == []
    assert protocol.stats().dropped == 5
    play(protocol, [33])
    assert ask(protocol)["round"] == (33,)


def test_a_sensor_that_the_first_plan_lacks_costs_no_messages():
    protocol = started(None, sensors=["a", "typo"])
    play(protocol, range(50))
    (upload,) = deliver(protocol)
    assert (set(upload["sensor"]), upload["progress"]) == ({"a"}, {"a": 49})
    assert protocol.stats().dropped == 50


def test_a_node_without_an_active_sensor_looks_at_the_plan_once_a_batch():
    retired = replace(PLAN, p=[0.0, 1.0])
    protocol = started(retired)
    for round in range(30):
        play(protocol, [round])
        assert deliver(protocol, retired) == []
    assert protocol.stats().messages == protocol.stats().plan_fetches == 5


def test_the_clock_waits_for_a_round_to_begin_and_counts_those_missed():
    protocol = started(CLOCKED)
    assert protocol.by_clock(201.5) == (101, 0.5)
    assert protocol.by_clock(202.0) == (101, 0)
    play(protocol, [101])
    assert protocol.by_clock(208.1) == (104, 0)
    assert protocol.stats().missed_rounds == 2


def test_a_clock_set_back_a_little_repeats_no_round_and_one_set_far_back_does_not_stall():
    protocol = started(CLOCKED)
    play(protocol, [1000])
    assert protocol.by_clock(1995.0) == (1001, 7.0)
    assert protocol.by_clock(101.0) == (51, 1.0)


def test_under_nearest_a_round_is_sampled_at_its_own_time_or_not_at_all():
    protocol = started(replace(CLOCKED, round_to="nearest"))
    assert protocol.by_clock(201.5) == (101, 0.5)
    assert protocol.by_clock(202.0) == (101, 0)
    play(protocol, [101])
    assert protocol.by_clock(205.5) == (103, 0.5)  # a reading now would be nearer to round 103 than to 102
    assert protocol.by_clock(206.1) == (103, 0)
    assert protocol.stats().missed_rounds == 1


def test_a_network_that_starts_later_is_waited_for():
    assert started(CLOCKED).by_clock(-50.0) == (0, 50.0)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.integers(1, 12), st.lists(st.sampled_from(["round", "round", "store", "fail", "refuse"]), min_size=20)
)
def test_whatever_happens_each_reading_is_accounted_for_and_none_follows_its_progress(capacity, steps):
    protocol = started(sensors=["a", "b"], capacity=capacity)
    stored = []
    for round, step in enumerate(steps):
        if step == "round":
            play(protocol, [round])
        elif not protocol.is_idle():
            request = ask(protocol)
            if step != "store":
                protocol.failed(AWAY if step == "fail" else BAD, 0.0)
            elif request == "plan":
                protocol.succeeded(PLAN)
            else:
                stored.append(request)
                protocol.succeeded(STORED)
        stats = protocol.stats()
        assert stats.readings == stats.sent + stats.buffered + stats.dropped + stats.refused
        assert stats.buffered <= capacity
    declared = -1
    stored += deliver(protocol)
    for upload in stored:
        assert all(round > declared for round in rounds_in([upload]))
        declared = (upload["progress"] or {"a": declared})["a"]
    assert protocol.stats().sent == len(rounds_in(stored))
