"""A script run on a given history."""

import random

import numpy as np
import pytest

import pricing
from tests.support import one_path
from tests.support.requests import price, script

MEMORY = [
    "owed += 2",
    "if spot >= 90:",
    "    pay(owed)",
    "    owed = 0",
    "if spot >= 105:",
    "    pay(100)",
    "    stop()",
]
DATES = [-0.75, -0.5, -0.25, 0.25, 1]


def note(times, closes):
    return script(MEMORY, DATES, state={"owed": 0}, history={"times": times, "values": closes})


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.long
def test_a_replay_agrees_with_python_on_random_programs():
    times, outcomes = [0.25, 0.5, 0.75, 1], []
    for seed in range(300):
        contract = one_path.RandomScript(random.Random(seed)).contract(times)
        rows = np.random.default_rng(seed).uniform(0.5, 2, (len(times), 3))
        try:
            expected = one_path.run(contract, dict(zip(times, rows, strict=True)), 0.0)
        except (ArithmeticError, NameError):
            expected = None
        try:
            found = pricing.replay({"contract": contract | {"history": {"times": times, "values": rows.tolist()}}})
        except pricing.RequestError:
            found = None
        assert (found is None) == (expected is None), seed
        if found:
            assert found["paid"] == pytest.approx(expected, rel=1e-9, abs=1e-9), seed
            outcomes.append(found["paid"])
    assert np.count_nonzero(outcomes) > 100


def test_each_event_is_shown_up_to_a_stop():
    found = pricing.replay({"contract": note(DATES, [80, 85, 95, 110, 120])})
    shown = [(event["time"], event["paid"], event["state"]["owed"], event["stopped"]) for event in found["events"]]
    assert shown == [(-0.75, 0, 2, False), (-0.5, 0, 4, False), (-0.25, 6, 0, False), (0.25, 102, 0, True)]
    assert (found["paid"], found["stopped"], found["warnings"]) == (108, True, [])


def test_its_state_rolls_a_trade_forward():
    contract = note(DATES[:3], [95, 85, 80])
    found = pricing.replay({"contract": contract})
    rolled = contract | {"history": None, "state": found["state"], "state_as_of": found["state_as_of"]}
    assert found["state"] == {"owed": 4}
    assert price(rolled, paths=1024)["estimate"] == price(contract, paths=1024)["estimate"]


def test_dates_names_flags_lags_and_offers():
    text = 'hit = hit or lows["B"] < 30\npay(spots["A"])\ncall(7)'
    events = [{"dates": ["2026-03-02", "2026-06-01"], "watched_from": "2026-01-05", "do": text, "paid_after": "2B"}]
    history = {"times": ["2026-03-02", "2026-04-01", "2026-06-01"], "values": [[100, 40], [90, 25], [95, 41]]}
    contract = script("", expiry="2026-06-01", events=events, state={"hit": False}, history=history)
    found = pricing.replay({"contract": contract, "assets": ["A", "B"], "valuation_date": "2027-01-04"})
    first, last = found["events"]
    assert (first["date"], first["paid"], first["offers"], found["state_as_of"]) == (
        "2026-03-02",
        100,
        [7],
        "2026-06-01",
    )
    assert first["state"]["hit"] is False and last["state"]["hit"] is True
    assert first["payment_time"] - first["time"] == pytest.approx(2 / 365)
    assert codes(found) == ["past_extremes"]


def test_a_history_that_reaches_no_event():
    found = pricing.replay({"contract": script("pay(spot)", history={"times": [-1], "values": [100]})})
    assert found["events"] == [] and codes(found) == ["nothing_to_replay"]


@pytest.mark.parametrize(
    ("body", "pointer"),
    [
        ({"contract": script("pay(spot)")}, "/contract/history"),
        ({"contract": note([-0.75, -0.25], [80, 85])}, "/contract/history"),
        ({"contract": note(DATES, [80] * 5), "assets": ["A", "B"]}, "/assets"),
        ({"contract": note(DATES, [80] * 5), "model": {}}, "/model"),
        ({"contract": script("pay(log(spot - 90))", history={"times": [1], "values": [80]})}, "/contract/events/0/do"),
        ({"contract": script("pay(discount(2))", history={"times": [1], "values": [80]})}, "/contract/events/0/do"),
    ],
)
def test_refusals(body, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        pricing.replay(body)
    assert refusal.value.errors[0].pointer.startswith(pointer)


def test_a_window_that_is_still_open_is_warned_of():
    events = [{"dates": [-0.5], "do": "pay(1)"}, {"dates": [1], "watched_from": -1, "do": "pay(low)"}]
    contract = script("", events=events, history={"times": [-0.75, -0.5], "values": [50, 80]})
    assert codes(pricing.replay({"contract": contract})) == ["open_window"]


def test_a_made_up_future_goes_on_from_its_own_end():
    first = pricing.replay({"contract": note(DATES[:4], [80, 80, 80, 80])})
    later = note([1], [95]) | {"state": first["state"], "state_as_of": first["state_as_of"]}
    assert pricing.replay({"contract": later})["paid"] == 10
    idle = pricing.replay({"contract": later | {"history": {"times": [0.5], "values": [95]}}})
    assert (idle["state_as_of"], codes(idle)) == (0.25, ["nothing_to_replay"])


def test_unused_fields_are_warned_of_as_in_a_price():
    contract = note(DATES[:3], [80, 80, 80]) | {"parameters": {"cap": 1}}
    assert codes(pricing.replay({"contract": contract})) == ["unused_field"]
