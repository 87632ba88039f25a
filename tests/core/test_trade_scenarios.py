"""Scenarios on one trade, the moves that a scenario can make, and sums of sensitivities."""

import math

import numpy as np
import pytest

import pricing
from pricing.methods.exercise import training
from tests.core.test_desk_greeks import DAY, assert_greek, black
from tests.core.test_portfolio import book
from tests.support.requests import (
    BLACK_SCHOLES,
    HESTON,
    assert_close,
    assets,
    formula,
    option,
    price,
    request,
    script,
)
from tests.support.smiles import on_quotes, ssvi
from tests.validation import choice_draws
from tests.validation.references import reference

CARRY = BLACK_SCHOLES | {"dividend_yield": 0.02}
MONTHS = [k / 12 for k in range(1, 13)]
DIGITALS = script("if spot >= 100:\n    pay(1)", MONTHS)
TILT = {"times": [0.5, 2], "values": [0.03, 0]}


def scenarios(contract, model, moves, **method):
    return pricing.price(request(contract, model, **method) | {"scenarios": moves})["scenarios"]


def codes(scenario):
    return [warning["code"] for warning in scenario["warnings"]]


@pytest.mark.parametrize("method", [{}, {"type": "analytic"}, {"paths": 4_096}])
def test_a_ladder_on_one_trade(method):
    def value(spot=100, years=1, volatility=0.2, dividend_yield=0.02, rate=0.05):
        return black(spot * math.exp(-dividend_yield * years), 100, years, volatility, rate)

    expected = [
        ({"spot_shift": -0.1, "id": "down"}, value(spot=90)),
        ({"dividend_shift": 0.5}, value(dividend_yield=0.03)),
        ({"days": 30}, value(years=1 - 30 * DAY)),
        ({"volatility_shift": TILT}, value(volatility=0.22)),
        ({"spot_shift": 0.2, "rate_shift": 0.01, "days": 400}, 20),
        ({}, value()),
    ]
    found = scenarios(option("european"), CARRY, [move for move, _ in expected], **method)
    assert [scenario["id"] for scenario in found] == ["down", 1, 2, 3, 4, 5]
    for scenario, (_, moved) in zip(found, expected, strict=True):
        assert_close(scenario["pnl"], moved - value(), sharp=0.03, precision=1e-4)


def digitals(days=0, spot=100, **market):
    later, model = [month - days * DAY for month in MONTHS], BLACK_SCHOLES | {"spot": spot} | market
    return sum(formula(option("binary", expiry=time), model) if time > 0 else spot >= 100 for time in later)


@pytest.mark.parametrize("in_a_book", [False, True])
def test_coupons_that_days_pass_count_as_profit(in_a_book):
    moves = [{"days": 1}, {"days": 70}, {"days": 70, "spot_shift": -0.01}, {"volatility_shift": 0.05, "days": 7}]
    expected = [digitals(1), digitals(70), digitals(70, spot=99), digitals(7, volatility=0.25)]
    if in_a_book:
        trades = [{"contract": script(f"if spot >= 100:\n    pay({size})", MONTHS)} for size in (0.1, 0.2, 0.3, 0.4)]
        answer = book(trades, scenarios=moves)
        assert answer["trades"][0]["result"]["diagnostics"]["shared_by"] == 4
    found = answer["scenarios"] if in_a_book else scenarios(DIGITALS, BLACK_SCHOLES, moves)
    for scenario, moved, sharp in zip(found, expected, (0.004, 0.03, 0.03, 0.01), strict=True):
        assert_close(scenario["pnl"], moved - digitals(), sharp)


@pytest.mark.parametrize(("spot_shift", "paid"), [(0.05, 1.02), (-0.05, 1.06)])
def test_a_note_is_called_once_or_pays_every_coupon_in_between(spot_shift, paid):
    note = {"type": "autocallable", "expiry": 0.3, "observation_dates": [0.1, 0.2, 0.3], "call_level": 100}
    note |= {"coupon": 0.02, "coupon_barrier": 80}
    result = pricing.price(request(note) | {"scenarios": [{"days": 200, "spot_shift": spot_shift}]})
    assert_close(result["scenarios"][0]["pnl"], paid - result["estimate"], sharp=1e-3, precision=1e-3)


def test_a_barrier_that_held_in_between_is_touched():
    steps = [{"until": 0.1, "level": 105}, {"until": 1, "level": 200}]
    contract = option("barrier", knock="out", upper=steps, monitoring=[0.05, 0.5, 1], rebate=3)
    result = pricing.price(request(contract) | {"scenarios": [{"days": 73, "spot_shift": 0.1}]})
    assert_close(result["scenarios"][0]["pnl"], 3 - result["estimate"], sharp=0.02, precision=0.02)


def test_a_continuous_average_takes_in_the_days_at_todays_spot():
    """With no volatility or rate, the spot falls by its yield over only the days that are left."""
    model, contract = (
        BLACK_SCHOLES | {"volatility": 0, "rate": 0, "dividend_yield": 0.1},
        option("asian", strike=0, fixings="continuous"),
    )
    [found] = scenarios(contract, model, [{"days": 146}])
    assert_close(found["pnl"], 40 + 1_000 * (math.exp(-0.1) - math.exp(-0.06)), sharp=0.2)


def test_a_dividend_that_days_pass_is_gone_and_one_to_come_moves_with_them():
    model = BLACK_SCHOLES | {"rate": 0, "dividends": [{"time": 0.05, "amount": 2}, {"time": 0.5, "amount": 3}]}
    found = scenarios(
        script("pay(spot)"), model, [{"days": 30}, {"dividend_shift": 1}, {"days": 30, "dividend_shift": -1}]
    )
    for scenario, expected in zip(found, (2, -5, 5), strict=True):
        assert_close(scenario["pnl"], expected, sharp=0.05)


@pytest.mark.long
def test_quotes_move_by_expiry_and_moneyness_and_stay_at_their_dates():
    def put(spot=100, years=1, shift=0.0, strike_quoted=90):
        return black(spot, 90, years, ssvi([1], math.log(strike_quoted / 100) - 0.03).item() + shift, sign=-1)

    skew = {"times": [0.5, 1.5], "moneyness": [0.7, 1.1], "values": [[0.04, 0], [0.02, 0]]}
    expected = [
        ({"spot_shift": -0.1}, put(spot=90)),
        ({"spot_shift": -0.1, "sticky": "moneyness"}, put(spot=90, strike_quoted=100)),
        ({"volatility_shift": skew}, put(shift=0.015)),
        ({"days": 60}, put(years=1 - 60 * DAY)),
    ]
    found = scenarios(option("european", "put", 90), on_quotes(), [move for move, _ in expected])
    for scenario, (_, moved) in zip(found, expected, strict=True):
        assert_close(scenario["pnl"], moved - put(), sharp=0.04, precision=0.01)


def test_a_shaped_shift_goes_by_name():
    model = assets(2) | {"assets": [{"name": name, "spot": 100, "volatility": 0.2} for name in "AB"]}
    move = {"volatility_shift": 0.1, "shifts": {"B": {"volatility_shift": TILT}}}
    [found] = scenarios(script('pay(max(spots["B"] - 100, 0))'), model, [move])
    assert_close(found["pnl"], black(100, 100, 1, 0.22, 0.05) - black(100, 100, 1, 0.2, 0.05), 0.01, 1e-4)


def test_a_model_that_cannot_take_a_shape_says_so():
    skew = {"times": [1], "moneyness": [0.9, 1.1], "values": [[0.02, 0]]}
    for model, shift in ((BLACK_SCHOLES, skew), (HESTON, TILT)):
        [found] = scenarios(option("european"), model, [{"volatility_shift": shift}], type="analytic")
        assert codes(found) == ["shift_flattened"]


@pytest.mark.long
@pytest.mark.parametrize("as_script", [False, True])
def test_early_exercise_finds_a_new_policy_in_each_scenario(as_script):
    dates, moves = (
        [0.1, 0.5, 1],
        [{"spot_shift": -0.2}, {"volatility_shift": 0.1, "days": 50}, {"spot_shift": -0.3, "days": 50}],
    )
    bermudan = option("bermudan", "put", exercise_dates=dates)
    later = bermudan | {"expiry": 1 - 50 * DAY, "exercise_dates": [0, 0.5 - 50 * DAY, 1 - 50 * DAY]}
    moved = [(bermudan, {}), (bermudan, {"spot": 80}), (later, {"volatility": 0.3}), (later, {"spot": 70})]
    today, *expected = (
        price(terms, BLACK_SCHOLES | market, type="finite_difference")["estimate"] for terms, market in moved
    )
    found = scenarios(script("exercise(max(100 - spot, 0))", dates) if as_script else bermudan, BLACK_SCHOLES, moves)
    for scenario, true in zip(found, expected, strict=True):
        assert_close(scenario["pnl"], true - today, sharp=0.06, precision=0.01)


@pytest.mark.long
@pytest.mark.parametrize("choice", ["call", "exercise"])
def test_small_moves_keep_todays_policy(choice, monkeypatch):
    terms = {"type": "note", "expiry": 2, "periods": 8, "first_right": 2, "choice": choice, "amount": 100, "coupon": 2}
    terms |= {
        "coupon_barrier": 80,
        "knock_in": 70,
        "strike": 100,
        "forfeits_coupon": False,
        "observation_dates": {"count": 8},
    }
    moves = [{"spot_shift": -0.03}, {"volatility_shift": 0.02}, {"spot_shift": 0.02, "rate_shift": 0.005}]
    markets = [{}, {"spot": 97}, {"volatility": 0.22}, {"spot": 102, "rate": 0.055}]
    today, *expected = (reference({"contract": terms, "model": CARRY | moved})["price"] for moved in markets)
    trainings = []
    monkeypatch.setattr(training, "train", lambda *terms, train=training.train: trainings.append(1) or train(*terms))
    found = scenarios(choice_draws.as_sent(terms), CARRY, moves)
    assert len(trainings) == 1
    # Two new prices, each to the default tolerance, would leave a half-width of 0.2.
    for scenario, true in zip(found, expected, strict=True):
        assert_close(scenario["pnl"], true["value"] - today["value"], sharp=0.2, precision=2 * true["precision"])


def test_a_market_without_a_price_spoils_only_its_own_scenario():
    found = scenarios(script("pay(log(spot - 50))", [0]), BLACK_SCHOLES, [{"spot_shift": -0.6}, {"spot_shift": 0.5}])
    assert "pnl" not in found[0] and codes(found[0]) == ["not_revalued"]
    assert found[1]["pnl"]["estimate"] == pytest.approx(math.log(2))


@pytest.mark.parametrize(
    ("move", "pointer"),
    [
        ({"shifts": {"SPX": {"spot_shift": 0.1}}}, "/shifts/SPX"),
        ({"correlation_shift": 0.1}, "/correlation_shift"),
        ({"days": -1}, "/days"),
        ({"volatility_shift": {"times": [1, 2], "values": [0.01]}}, "/volatility_shift/values"),
        ({"volatility_shift": {"times": [1], "values": [[0.01, 0.02]]}}, "/volatility_shift/values/0"),
        ({"volatility_shift": {"times": [1], "moneyness": [1, 2], "values": [[0.01]]}}, "/volatility_shift/values/0"),
    ],
)
def test_a_bad_scenario_is_refused(move, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        scenarios(option("european"), BLACK_SCHOLES, [move])
    assert refusal.value.errors[0].pointer == f"/scenarios/0{pointer}"


def test_more_scenarios_than_the_time_can_hold_are_refused():
    with pytest.raises(pricing.RequestError, match="max_seconds"):
        scenarios(option("european"), on_quotes(), [{"spot_shift": k / 1e4} for k in range(1_000)], max_seconds=5)


def sums(answer):
    return {figure["input"]: figure for figure in answer["sensitivity_sums"]}


@pytest.mark.long
def test_the_vega_of_an_expiry_has_an_error_that_counts_covariance():
    result = pricing.price(request(option("european", "put", 90), on_quotes()) | {"sensitivities": ["/model/surface"]})
    volatility = ssvi([1], math.log(0.9) - 0.03).item()
    vega = (black(100, 90, 1, volatility + 1e-4) - black(100, 90, 1, volatility - 1e-4)) / 2e-4
    assert list(sums(result)) == [f"/model/surface/values{row}" for row in ("", "/0", "/1", "/2", "/3")]
    for name, expected in (("", vega), ("/1", 0), ("/2", vega)):
        assert_greek(sums(result)[f"/model/surface/values{name}"], expected, 0.02 * vega, 0.01 * vega)


@pytest.mark.parametrize("in_a_book", [False, True])
def test_only_lists_that_were_asked_for_whole_are_summed(in_a_book):
    asset = {
        "spot": 100,
        "volatility": {"times": [0.5, 1], "values": [0.2, 0.2]},
        "dividends": [{"time": 0.5, "amount": 1}],
    }
    model = assets(2) | {"assets": [asset] * 2, "rate": {"times": [0.5, 2], "values": [0.05, 0.05]}}
    model |= {"correlation": np.eye(2).tolist()}
    pointers = ["/model/rate", "/model/correlation", "/model/assets/0/dividends", "/model/assets/1/volatility/values/1"]
    contract, top = script("pay(100 + 0.001 * spots[1])"), {"model": model, "sensitivities": pointers}
    found = sums(
        book([{"contract": contract}], **top)["total"] if in_a_book else pricing.price({"contract": contract} | top)
    )
    assert sorted(found) == ["/model/assets/0/dividends", "/model/correlation", "/model/rate/values"]
    assert_greek(found["/model/rate/values"], -100 * math.exp(-0.05), 0.01, 1e-3)


def test_a_certain_cash_flow_has_no_error():
    events = [
        {"dates": [0], "do": "pay(spot)"},
        {"dates": [0.5], "do": "pay(7)"},
        {"dates": [1], "do": "pay(1e4 * (spot > 100))"},
    ]
    flows = price({"type": "script", "expiry": 1, "events": events}, variance_reduction=[])["cash_flows"]
    assert [flow["estimate"] for flow in flows[:2]] == pytest.approx([100, 7 * math.exp(-0.025)])
    assert [flow["standard_error"] < 1e-9 for flow in flows] == [True, True, False]


@pytest.mark.parametrize("contract", [option("barrier", knock="out", lower=1), option("american")])
def test_a_front_end_stress_that_makes_total_variance_fall_leaves_a_later_option_alone(contract):
    scenario = {"volatility_shift": {"times": [0.25, 0.5], "values": [0.15, 0]}, "sticky": "moneyness"}
    result = pricing.price({"contract": contract, "model": BLACK_SCHOLES, "scenarios": [scenario]})
    [found] = result["scenarios"]
    assert abs(found["pnl"]["estimate"]) <= 4 * found["pnl"]["standard_error"] < 0.1
    assert [warning["code"] for warning in found["warnings"]] == ["arbitrage_repaired"]
    assert [warning["code"] for warning in result["diagnostics"]["warnings"]] == ["unused_field"]
