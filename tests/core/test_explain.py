"""The P&L explain: what each cause and the cash have made of a book's value since an earlier day."""

import math

import pytest
from scipy.stats import norm

import pricing
from tests.core.test_book_day import TODAY, assert_near
from tests.core.test_portfolio import book
from tests.support.requests import option, script
from tests.support.smiles import on_quotes


def causes(found):
    return {cause["cause"]: cause for cause in found["total"]["explain"]}


def warnings_of(found):
    return [warning["code"] for warning in found["total"].get("warnings", ())]


def named(spot, volatility=0.2, **fields):
    return {"name": "X", "spot": spot, "volatility": volatility, **fields}


def market(*listed, rate=0.0):
    return {"type": "multi_asset", "rate": rate, "correlation": 0, "assets": list(listed)}


def explained(contracts, today, then, **top):
    trades = [{"contract": contract, "assets": ["X"], "quantity": 2} for contract in contracts]
    return book(trades, model=today, previous={"valuation_date": "2027-01-07", "model": then}, **TODAY, **top)


CLOSES = {"times": ["2027-01-07", "2027-01-08"], "values": [100, 112]}


@pytest.mark.long
@pytest.mark.parametrize("copies", [1, 2])
def test_a_note_that_was_called_in_between_shows_as_cash(copies):
    """With the spot held at 100 it would have paid its coupon of 3. The close of 112 adds the notional, and ends it."""
    dates = ["2027-01-08", "2027-04-08", "2027-07-08", "2027-10-08"]
    notes_ = [
        script(f"pay(3)\nif i == 0 and spot > {110 + copy}:\n    pay(100)\n    stop()", dates, expiry=dates[-1])
        for copy in range(copies)
    ]
    found = explained(notes_, market(named(112, fixings=CLOSES)), market(named(100, 0.01)))
    total, held = found["total"], 2 * copies
    assert (total["estimate"], total["cash_paid"], total["not_explained"]) == (0, held * 103, [])
    assert_near(total["previous_value"], held * 12, 0.01 * held)
    assert_near(causes(found)["time"], 0, 0.01 * held)
    assert_near(causes(found)["spot"], held * 91, 0.01 * held)


def test_an_option_that_expired_in_between_is_explained_though_it_has_no_price():
    expired = [option("european", expiry="2027-01-08"), option("american", expiry="2027-01-08")]
    found = explained(expired, market(named(115, fixings=CLOSES)), market(named(100)))
    total, before = found["total"], 200 * (2 * norm.cdf(0.1 / math.sqrt(365)) - 1)
    assert (total["left_out"], total["not_explained"], total["cash_paid"]) == ([0, 1], [1], 24)
    assert_near(causes(found)["time"], -before, 0.002)
    assert_near(causes(found)["spot"], 24, 1e-6)
    assert "not_explained" in [warning["code"] for warning in total["warnings"]]


def test_a_new_dividend_date_is_explained_on_shared_paths():
    forwards = [
        script("pay(spot)", ["2027-03-01", "2027-05-03", last], expiry=last) for last in ("2027-07-01", "2027-08-02")
    ]
    moved = named(100, dividends=[{"time": "2027-05-03", "amount": 2}])
    then = named(100, dividends=[{"time": "2027-05-10", "amount": 3}])
    found = explained(forwards, market(moved), market(then, {"name": "gone", "spot": 1, "volatility": 0.1}))
    assert_near(causes(found)["dividends"], 4 * (3 - 2 * 2), 0.04)
    for cause in ("volatility", "rates", "correlation", "other"):
        assert causes(found)[cause] == {"cause": cause, "estimate": 0, "standard_error": 0}


def test_another_kind_of_model_is_the_cause_other():
    heston = {"name": "X", "type": "heston", "spot": 100, "v0": 0.09, "kappa": 1, "theta": 0.09, "xi": 0.01, "rho": 0}
    call = option("european", expiry="2028-01-11")
    found = explained([call], market(heston), market(named(100)))
    assert_near(causes(found)["other"], 400 * (norm.cdf(0.15) - norm.cdf(0.1)), 0.05)


def test_a_state_that_is_current_serves_the_previous_day_too():
    events = [{"dates": ["2027-01-08"], "do": "hit = hit or spot < 70"}, {"dates": [0.5], "do": "pay(spot * hit)"}]
    knocked_in = script("", events=events, state={"hit": True}, state_is_current=True)
    found = explained([knocked_in], market(named(103)), market(named(100)))
    assert_near(causes(found)["spot"], 6, 0.02)


@pytest.mark.parametrize("day_count", ["act/365f", "act/360", "act/act", "30/360", "bus/252"])
def test_a_dividend_on_a_trades_own_date_counts_on_both_days(day_count):
    """The two days round each date's years apart, so many dates are tried."""
    days = [f"2027-{month:02}-{day}" for month in (3, 5, 8) for day in (17, 24, 31)]
    forwards = [script("pay(spot)", [day], expiry=day) for day in days]
    asset = named(100, 0, dividends=[{"time": day, "amount": 1} for day in days])
    found = explained(forwards, market(asset), market(asset), day_count=day_count)
    assert found["total"]["previous_value"]["estimate"] == pytest.approx(2 * (900 - 45))
    assert [cause["estimate"] for cause in found["total"]["explain"]] == pytest.approx([0] * 7, abs=1e-6)


@pytest.mark.parametrize("last", ["2027-01-06", "2027-01-08"])
def test_a_note_that_has_matured_keeps_the_value_of_a_payment_on_its_way(last):
    note = script("", events=[{"dates": [last], "do": "pay(spot)", "paid_after": "5B"}], expiry=last)
    closes = {"times": ["2027-01-06", *CLOSES["times"]], "values": [112, *CLOSES["values"]]}
    found = explained([note], market(named(115, fixings=closes)), market(named(100, 0)))
    assert (found["total"]["estimate"], found["total"]["cash_paid"]) == (224, 0)
    assert causes(found)["spot"]["estimate"] == pytest.approx(24 if last == "2027-01-08" else 0)


def test_a_coupon_that_was_fixed_before_the_previous_day_and_paid_since_is_cash():
    events = [
        {"dates": ["2027-01-05"], "do": "pay(spot)", "paid_on": ["2027-01-08"]},
        {"dates": ["2027-01-06"], "do": "level = log(spot)"},
        {"dates": [1], "do": "pay(level)"},
    ]
    closes = {"times": ["2027-01-05", "2027-01-06"], "values": [7, 1]}
    found = explained(
        [script("", events=events, state={"level": 0})], market(named(1, fixings=closes)), market(named(1))
    )
    assert (found["total"]["cash_paid"], found["total"]["not_explained"]) == (14, [])


def test_a_call_that_was_not_taken_is_no_profit_from_the_spot():
    events = [{"dates": ["2027-01-08"], "do": "call(100)"}, {"dates": [1], "do": "pay(110)"}]
    found = explained([script("", events=events)], market(named(100, fixings=CLOSES)), market(named(100)))
    assert_near(causes(found)["time"], 20, 0.02)
    assert causes(found)["spot"]["estimate"] == 0


def test_a_new_asset_keeps_its_dividends_on_their_dates():
    new = named(100, 0, dividends=[{"time": "2027-03-03", "amount": 5}])
    other = {"name": "Y", "spot": 1, "volatility": 0.1}
    found = explained([script("pay(spot)", ["2027-03-01"])], market(new, other), market(other))
    assert (found["total"]["previous_value"]["estimate"], warnings_of(found)) == (pytest.approx(200), ["new_assets"])


@pytest.mark.parametrize(
    ("then", "terms", "code"),
    [
        (named(100, 20), {}, "percentage"),
        (named(100, fixings=CLOSES), {}, "unused_field"),
        (named(100), {"state_as_of": "2027-01-08"}, "past_dates"),
    ],
)
def test_what_spoils_the_previous_day_is_warned_of(then, terms, code):
    coupons = script("pay(1)", ["2027-01-08", 1], **terms)
    assert warnings_of(explained([coupons], market(named(100, fixings=CLOSES)), market(then))) == [code]


def test_assets_without_names_are_matched_by_place_only_with_a_warning():
    coupons, other, unnamed = script("pay(1)"), {"name": "Y", "spot": 1, "volatility": 0.1}, named(100) | {"name": None}
    assert warnings_of(explained([coupons], market(named(100), other), market(unnamed, other))) == ["matched_by_place"]
    with pytest.raises(pricing.RequestError, match="/previous/model/assets/0/name"):
        explained([coupons], market(named(100), other), market(other, unnamed))


def test_sticky_is_in_use_if_there_is_an_explain():
    smile = {name: value for name, value in on_quotes().items() if name != "rate"} | {"name": "X"}
    found = explained([script("pay(1)")], market(smile), market(smile), sticky="moneyness")
    assert "unused_field" not in [note["code"] for note in found["trades"][0]["result"]["diagnostics"]["warnings"]]


def test_there_are_no_causes_if_no_trade_is_explained():
    expired = [option("american", expiry="2027-01-08"), script("exercise(1)", ["2027-01-08"], expiry="2027-01-08")]
    found = explained(expired, market(named(100)), market(named(100)))
    assert ("explain" in found["total"], found["total"]["not_explained"]) == (False, [0, 1])
