"""A contract's funding spread, the slopes in its parameters, and the curves that it reads."""

import math

import pytest
from scipy.stats import norm

import pricing
from pricing.contracts.script.names import names_that_decide
from tests.core.test_book_day import assert_near, diagnostics, strip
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
    warning_codes,
)

SPREAD = 0.02
# A spread discounts as a higher rate does, and a yield as high keeps the forwards where they were.
FUNDED_MARKET = BLACK_SCHOLES | {"rate": 0.05 + SPREAD, "dividend_yield": SPREAD}


def funded(contract, spread=SPREAD):
    return contract | {"funding_spread": spread}


def slopes(contract, pointers, model=BLACK_SCHOLES, **method):
    found = pricing.price(request(contract, model, **method) | {"sensitivities": pointers})
    return {slope["input"]: slope for slope in found["sensitivities"]}, found


@pytest.mark.parametrize(
    "contract",
    [
        option("european"),
        option("binary", "put"),
        option("asian", average="geometric", fixings={"count": 12}),
        option("barrier", knock="out", lower=90, rebate=5),
        option("lookback"),
    ],
)
def test_a_spread_discounts_and_leaves_the_forwards_alone(contract):
    expected = formula(contract, FUNDED_MARKET)
    assert_close(price(funded(contract)), expected)
    assert formula(funded(contract)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("method", ["monte_carlo", "finite_difference", "binomial"])
def test_exercise_decisions_use_the_spread(method):
    """Without it, this call is never exercised early."""
    call, market = option("bermudan", exercise_dates={"count": 8}), {"rate": 0.35, "dividend_yield": 0.3}
    expected = price(call, BLACK_SCHOLES | market, type="finite_difference")["estimate"]
    assert expected > math.exp(-0.3) * formula(option("european")) + 0.1
    assert_close(price(funded(call, 0.3), type=method), expected, precision=2e-3)


def test_a_curve_of_spreads_discounts_each_payment_from_its_own_date():
    events = [{"dates": [0.5], "do": "pay(40)", "paid_after": 0.5}, {"dates": [2], "do": "pay(spot)"}]
    note = funded(script("", expiry=2, events=events), {"times": [1, 2], "values": [0.01, 0.03]})
    assert_close(price(note, HESTON), 40 * math.exp(-0.06) + 100 * math.exp(-0.06))


@pytest.mark.parametrize(
    "contract",
    [
        option("european", strike=0),
        option("asian", strike=0, fixings=[1]),
        option("bermudan", strike=0, exercise_dates=[1]),
        {"type": "autocallable", "expiry": 1, "observation_dates": [1], "notional": 100, "call_level": 1, "coupon": 0},
    ],
    ids=lambda contract: contract["type"],
)
def test_a_curve_of_spreads_stays_at_its_dates_as_days_pass(contract):
    """Each pays 100 in a year. After 73 days the spread to that date is still 10%, though 0.8 years are left."""
    spreads = {"times": [0.8, 1], "values": [0.2, 0.1]}
    body = request(funded(contract, spreads), BLACK_SCHOLES | {"rate": 0, "volatility": 0.01}, paths=65_536)
    [scenario] = pricing.price(body | {"scenarios": [{"days": 73}]})["scenarios"]
    assert_near(scenario["pnl"], 100 * (math.exp(-0.1 * 0.8) - math.exp(-0.1)), 0.05)


def test_the_slope_in_the_spread_and_the_greeks_under_it():
    call = option("european", expiry=2)
    found, _ = slopes(funded(call), ["/contract/funding_spread"])
    assert_near(found["/contract/funding_spread"], -2 * formula(call, FUNDED_MARKET), 0.05)
    expected = price(call, FUNDED_MARKET, ["delta", "theta"], type="analytic")["greeks"]
    for name, greek in price(funded(call), greeks=["delta", "theta"])["greeks"].items():
        assert_near(greek, expected[name]["estimate"], 0.01 * abs(expected[name]["estimate"]))


def test_each_trade_on_shared_paths_has_its_own_spread():
    terms = [(100, 0.1, 0.01), (90, 0.17, 0.06)]
    trades = [{"contract": funded(strip(strike, first), spread)} for strike, first, spread in terms]
    found, slope = book(trades, sensitivities=["/contract/funding_spread"]), 0.0
    assert [own["shared_by"] for own in diagnostics(found)] == [2, 2]
    for trade, (strike, first, spread) in zip(found["trades"], terms, strict=True):
        times = [first + quarter / 4 for quarter in range(4)]
        values = {time: math.exp(-spread * time) * formula(option("european", "call", strike, time)) for time in times}
        assert_close(trade["result"], sum(values.values()))
        slope -= sum(time * value for time, value in values.items())
    assert_near(found["total"]["sensitivities"][0], slope, 0.01 * abs(slope))


def test_a_spread_in_percent_gets_a_warning():
    assert "percentage" in warning_codes(price(funded(option("european"), 1.5)))


def test_slopes_in_a_strike_a_barrier_and_a_list():
    terms = {"strike": 100, "level": 110, "coupons": [2, 3]}
    events = [
        {"dates": [0.5, 1], "do": "pay(coupons[i])"},
        {"dates": [1], "do": "pay(max(spot - strike, 0) + 10 * (spot > level))"},
    ]
    found, result = slopes(script("", events=events, parameters=terms), ["/contract/parameters"], rel_tolerance=2e-4)
    d2 = (math.log(100 / 110) + 0.03) / 0.2
    expected = {
        "strike": -formula(option("binary")),
        "level": -10 * math.exp(-0.05) * norm.pdf(d2) / (110 * 0.2),
        "coupons/0": math.exp(-0.025),
        "coupons/1": math.exp(-0.05),
    }
    assert list(found) == [f"/contract/parameters/{name}" for name in expected]
    for slope, value in zip(found.values(), expected.values(), strict=True):
        assert_near(slope, value, 0.02 * abs(value))
    assert_near(result["sensitivity_sums"][0], math.exp(-0.025) + math.exp(-0.05), 0.01)


@pytest.mark.parametrize(
    ("events", "deciding"),
    [
        (["owed += coupon", "if spot > level:\n    pay(owed + max(spot, floor))"], {"level"}),
        (["total += coupon", "if total > 5:\n    stop()"], {"coupon"}),
        (["for own in level:\n    pay(floor if all([spot - x for x in [own]]) else coupon)"], {"level"}),
        (["xs[0] = floor * spot\nlater = xs", "pay(later[0] // 1 + (spot and level))"], {"floor", "level"}),
    ],
)
def test_which_parameters_can_reach_a_condition(events, deciding):
    assert names_that_decide(tuple(events)) & {"coupon", "level", "floor"} == deciding


def test_a_count_has_no_slope():
    counted = script("for k in range(times):\n    pay(amount * spot)", parameters={"times": 3, "amount": 1})
    found, result = slopes(counted, ["/contract/parameters"])
    assert list(found) == ["/contract/parameters/amount"] and "sensitivity_undefined" in warning_codes(result)
    assert_near(found["/contract/parameters/amount"], 300, 0.5)


def test_blacks_formula_inside_a_script_gives_the_longer_option():
    lines = [
        "deviation = 0.2 * sqrt(2 - t)",
        "d1 = log(forwards(2)[0] / 100) / deviation + deviation / 2",
        "pay(discount(2) * (forwards(2)[0] * normal_cdf(d1) - 100 * normal_cdf(d1 - deviation)))",
    ]
    model = BLACK_SCHOLES | {"rate": {"times": [1, 2], "values": [0.02, 0.05]}, "dividend_yield": 0.01}
    found, result = slopes(script(lines), ["/model/dividend_yield"], model)
    call = option("european", expiry=2)
    assert_close(result, formula(call, model))
    slope = (
        formula(call, model | {"dividend_yield": 0.0101}) - formula(call, model | {"dividend_yield": 0.0099})
    ) / 2e-4
    assert_near(found["/model/dividend_yield"], slope, 0.01 * abs(slope))


def test_forwards_count_the_dividends_still_to_come():
    paid = [{"time": 0.5, "amount": 2}, {"time": 1.5, "amount": 3}]
    found = price(script("pay(discount(2) * forwards(2)[1])"), assets(2, dividends=paid))
    assert_close(found, 100 - 2 * math.exp(-0.025) - 3 * math.exp(-0.075))


@pytest.mark.parametrize(("text", "words"), [("pay(discount(0.5))", "from this date"), ("pay(discount(spot))", "path")])
def test_a_bad_time_for_a_curve_is_refused(text, words):
    with pytest.raises(pricing.RequestError, match=words):
        price(script(text))


@pytest.mark.parametrize("barrier", [99.5, 99.9])
def test_the_slope_in_a_barrier_beside_the_spot(barrier):
    def touch(level):
        rebate = {"knock": "out", "lower": level, "rebate": 100, "rebate_paid": "expiry"}
        return formula(option("barrier", "put", 1, **rebate))

    found, _ = slopes(script("pay(100 * (low < level))", parameters={"level": barrier}), ["/contract/parameters"])
    assert_near(found["/contract/parameters/level"], (touch(barrier + 0.01) - touch(barrier - 0.01)) / 0.02, sharp=0.4)


@pytest.mark.parametrize(
    "events",
    [
        [{"dates": [0.5], "do": "end = t + 1.5"}, {"dates": [1], "do": "pay(100 * discount(end))"}],
        [{"dates": [1], "do": "end = min(t + 5, 2)\npay(100 * discount(end))"}],
        [{"dates": [1], "do": "end = 2 - t\npay(100 * discount(1 + end) * end)"}],
    ],
)
def test_a_time_that_the_curves_are_read_at_means_one_day(events):
    later = request(script("", events=events, state={"end": 0})) | {"scenarios": [{"days": 73}]}
    [scenario] = pricing.price(later)["scenarios"]
    assert scenario["pnl"]["estimate"] == pytest.approx(100 * (math.exp(-0.05 * 1.8) - math.exp(-0.05 * 2)))


def test_a_parameter_that_is_a_number_and_a_list_in_one_book_is_refused():
    contracts = [script("pay(k)", parameters={"k": 1}), script("pay(k[0])", parameters={"k": [1]})]
    with pytest.raises(pricing.RequestError, match="Rename one"):
        book([{"contract": contract} for contract in contracts], sensitivities=["/contract/parameters"])
