"""Scripts as contracts: their prices, Greeks, cash flows and lives so far."""

import json
import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import pricing
from pricing.estimation.run import Run
from pricing.portfolio.book import Book
from pricing.portfolio.schema import PortfolioRequest
from pricing.portfolio.totals import price_portfolio
from tests.support.requests import (
    BLACK_SCHOLES,
    GREEKS,
    HESTON,
    PLAIN,
    assert_close,
    assets,
    formula,
    half_width,
    option,
    price,
    script,
    warning_codes,
)
from tests.support.smiles import on_quotes

QUARTERS = [0.25, 0.5, 0.75, 1]
CALL = script("pay(max(spot - 100, 0))")


def each_quarter(text, at_expiry, **state):
    return script("", events=[{"dates": QUARTERS, "do": text}, {"dates": [1], "do": at_expiry}], state=state)


NOTE = {"type": "autocallable", "expiry": 1, "observation_dates": QUARTERS, "call_level": 105, "coupon": 0.02}
NOTE |= {"coupon_barrier": 90, "memory": True, "missed_coupons": 1, "knock_in": 80, "strike": 100}
PHOENIX = ["owed += 0.02", "if spot >= 90:", "  pay(owed)", "  owed = 0", "if spot >= 105:", "  pay(1)", "  stop()"]
TWINS = [
    (option("european"), CALL),
    (option("binary", "put", pays="asset"), script("pay(spot if spot < 100 else 0)")),
    (option("asian", fixings=QUARTERS), each_quarter("total += spot", "pay(max(total / 4 - 100, 0))", total=0)),
    (
        option("asian", "put", None, fixings=QUARTERS, average="geometric", strike_type="floating"),
        each_quarter("logs += log(spot)", "pay(max(exp(logs / 4) - spot, 0))", logs=0),
    ),
    (
        option("barrier", knock="out", lower=85, upper=130, rebate=2, monitoring=QUARTERS),
        each_quarter("if not 85 < spot < 130:\n  pay(2)\n  stop()", "pay(max(spot - 100, 0))"),
    ),
    (
        option("barrier", "put", knock="in", lower=90, monitoring=QUARTERS),
        each_quarter("hit = hit or spot <= 90", "pay(hit * max(100 - spot, 0))", hit=False),
    ),
    (option("lookback", monitoring=QUARTERS), each_quarter("top = max(top, spot)", "pay(top - 100)", top=100)),
    (NOTE, each_quarter(PHOENIX, "pay(spot / 100 if spot < 80 else 1)", owed=0.02)),
]


@pytest.mark.parametrize(("built_in", "written"), TWINS)
@pytest.mark.parametrize(("model", "underlying"), [(HESTON, None), (assets(3), {"type": "min"})])
def test_a_built_in_contract_is_its_script_on_the_same_paths(built_in, written, model, underlying):
    steps = 4 if model is HESTON or len(written["events"]) > 1 else 1
    one, other = (
        price(own | {"underlying": underlying}, model, paths=512, steps=steps, **PLAIN) for own in (built_in, written)
    )
    assert other["estimate"] == pytest.approx(one["estimate"], rel=1e-12) and one["estimate"] > 0


def test_a_variance_swap_under_heston():
    """Bernard and Cui (2014), Prices and Asymptotics for Discrete Variance Swaps: by their formula for 12 dates."""
    model = HESTON | {"rate": 0.0319, "v0": 0.010201, "kappa": 6.21, "theta": 0.019, "xi": 0.31}
    monthly = script(
        "pay(1e4 * log(spot / last) ** 2 * exp(0.0319 * (t - 1)))\nlast = spot", {"count": 12}, state={"last": 100}
    )
    assert_close(price(monthly, model, rel_tolerance=0.003), 172.088092, sharp=0.52)


@pytest.mark.parametrize(
    ("written", "built_in"),
    [(CALL, option("european")), (script("if spot > 120:\n  pay(1)"), option("binary", strike=120))],
)
@pytest.mark.parametrize("way", ["auto", "bump"])
def test_greeks_are_the_formulas(written, built_in, way):
    found, expected = price(written, greeks=GREEKS, greeks_by=way), price(built_in, greeks=GREEKS, type="analytic")
    for name, greek in found["greeks"].items():
        true = expected["greeks"][name]["estimate"]
        assert abs(greek["estimate"] - true) < 4 * greek["standard_error"] < 0.15 * abs(true), name


@pytest.mark.parametrize(
    ("text", "at_expiry"),
    [
        ("hits += spot > 100", "pay(hits >= 4)"),
        ("hits = hits if spot > 100 else -1", "pay(hits == 0 and spot > 100)"),
        ("if spot <= 100:\n  stop()", "pay(spot > 100)"),
    ],
)
def test_the_delta_of_counters_and_repeated_conditions(text, at_expiry):
    barrier = option("barrier", knock="in", strike=1e9, lower=100, rebate=1, monitoring=QUARTERS)
    expected = price(barrier, greeks=["delta"], greeks_tolerance=1e-3)["greeks"]["delta"]["estimate"]
    found = price(each_quarter(text, at_expiry, hits=0), greeks=["delta"], rel_tolerance=0.01)["greeks"]["delta"]
    assert abs(found["estimate"] - expected) < 4 * found["standard_error"] < 0.08 * expected


def test_cash_flows_add_up_and_are_those_of_the_law():
    events = [{"dates": [0.5, 1], "do": "if spot > 100:\n  pay(10)\n  stop()", "paid_after": 0.25}]
    result = price(script("", events=events))
    first, second = 0.03 * math.sqrt(0.5) / 0.2, 0.03 / 0.2
    later = norm.cdf(-first) - multivariate_normal([0, 0], [[1, 0.5**0.5], [0.5**0.5, 1]]).cdf([-first, -second])
    expected = [(0.5, 0, norm.cdf(first)), (0.75, 10 * norm.cdf(first), 0), (1, 0, later), (1.25, 10 * later, 0)]
    for flow, (time, amount, chance) in zip(result["cash_flows"], expected, strict=True):
        assert flow["time"] == time
        assert abs(flow["estimate"] - amount * math.exp(-0.05 * time)) <= 4 * flow["standard_error"] < 0.1
        assert abs(flow["stop_probability"] - chance) <= 4 * flow["stop_probability_error"] < 0.01
    assert sum(flow["estimate"] for flow in result["cash_flows"]) == pytest.approx(result["estimate"], rel=1e-12)


def test_cash_flows_are_extrapolated_like_the_price():
    model = on_quotes()
    flows = price(script("pay(max(80 - spot, 0))", [0.5, 1]), model, rel_tolerance=0.01)["cash_flows"]
    for flow, row in zip(flows, model["surface"]["values"][1:3], strict=True):
        expected = formula(
            option("european", "put", 80, flow["time"]), BLACK_SCHOLES | {"rate": 0.03, "volatility": row[2]}
        )
        assert abs(flow["estimate"] - expected) < 4 * flow["standard_error"] < 0.1 * expected


def test_history_is_run_again_and_only_what_is_still_due_is_paid():
    events = [{"dates": [-0.5, -0.25, 1], "do": "total += spot\npay(total)", "paid_after": 0.3}]
    history = {"times": [-0.5, -0.4, -0.25], "values": [90, 1, 110]}
    result = price(script("", events=events, state={"total": 0}, history=history))
    last = (200 + 100 * math.exp(0.05)) * math.exp(-0.05 * 1.3)
    assert_close(result, 200 * math.exp(-0.05 * 0.05) + last)
    current = price(script("", events=events, state={"total": 200}, state_is_current=True))
    assert_close(current, last)
    assert warning_codes(current) == ["past_dates"]


def test_a_note_that_has_ended_is_worth_what_it_still_owes():
    events = [{"dates": [-0.1, 1], "do": "if spot > 100:\n  pay(7)\n  stop()", "paid_after": 0.2}]
    result = price(script("", events=events, history={"times": [-0.1], "values": [101]}), greeks=["rho", "theta"])
    assert (result["estimate"], result["diagnostics"]["stopped_by"]) == (pytest.approx(7 * math.exp(-0.005)), "exact")
    assert result["greeks"]["rho"]["estimate"] == pytest.approx(-0.1 * result["estimate"], rel=1e-4)
    assert result["greeks"]["theta"]["estimate"] == pytest.approx(0.05 * result["estimate"], rel=1e-4)


def test_rounding_is_not_taken_for_a_gamma():
    gamma = price(script("pay(spot)", [0]), greeks=["gamma"])["greeks"]["gamma"]
    assert abs(gamma["estimate"]) < 2 * gamma["standard_error"] < 0.01


def test_a_lag_of_business_days_follows_the_calendar():
    events = [{"dates": ["2027-07-01"], "do": "pay(1)", "paid_after": "2B"}]
    body = {
        "valuation_date": "2027-06-01",
        "calendar": "XNYS",
        "contract": script("", events=events),
        "model": BLACK_SCHOLES,
    }
    [flow] = pricing.price(body)["cash_flows"]
    assert flow["time"] == pytest.approx(35 / 365)  # 6 July, as the 5th is a holiday


def test_a_payment_that_no_path_reaches_still_widens_the_interval():
    result = price(script("pay(1e9 if 100 < spot < 100.0000001 else 0)"), paths=4_096)
    assert result["estimate"] == 0 and result["confidence_interval"]["upper"] > 1e9 * 2e-9 * 1e4


FAR_PUT = option("european", "put", 52)
COUPONS = {"dates": QUARTERS, "do": "if spot > 70:\n  pay(1)"}
NOTE = {"notional": 100, "call_level": 1e4, "coupon": 0.01, "coupon_barrier": 70, "knock_in": 52, "strike": 100}


@pytest.mark.parametrize(
    "contract",
    [
        script("", events=[COUPONS, {"dates": [1], "do": "pay(spot if spot < 52 else 100)"}]),
        {"type": "autocallable", "expiry": 1, "observation_dates": QUARTERS, **NOTE},
    ],
)
def test_coupons_do_not_hide_a_knock_in_that_no_path_has_met(contract):
    coupons = sum(formula(option("binary", strike=70, expiry=time)) for time in QUARTERS)
    loss = formula(FAR_PUT) + formula(option("binary", "put", 52, cash=48))
    for seed in range(20):
        result = price(contract, paths=4_096, variance_reduction=["control_variate"], seed=seed)
        assert abs(result["estimate"] - (100 * math.exp(-0.05) + coupons - loss)) < half_width(result) < 0.3


def test_a_smooth_payment_does_not_hide_a_kink_that_no_path_has_passed():
    events = [{"dates": [0.5], "do": "pay(spot / 10)"}, {"dates": [1], "do": "pay(10 * max(52 - spot, 0))"}]
    for seed in range(20):
        result = price(script("", events=events), paths=2_048, variance_reduction=["control_variate"], seed=seed)
        assert abs(result["estimate"] - 10 - 10 * formula(FAR_PUT)) < half_width(result) < 0.3


@pytest.mark.long
def test_a_high_power_of_the_spot_is_not_taken_to_have_a_light_tail():
    result = price(script("pay((spot / 100) ** 8)"), BLACK_SCHOLES | {"volatility": 0.6, "rate": 0}, rel_tolerance=0.01)
    assert_close(result, math.exp(28 * 0.36), sharp=0.0101 * math.exp(28 * 0.36))


def test_few_steps_may_straddle_a_burst_of_volatility():
    quotes = {
        "times": [0.3, 0.302, 1],
        "strikes": [100],
        "values": [[0.2], [0.3], [math.sqrt(0.3**2 * 0.302 + 0.04 * 0.698)]],
    }
    result = price(script("pay(max(spot - 100, 0))", [1]), on_quotes(quotes), steps=2, abs_tolerance=0.02)
    assert result["diagnostics"]["steps"] == 2
    assert_close(
        result, formula(option("european"), BLACK_SCHOLES | {"rate": 0.03, "volatility": quotes["values"][2][0]}), 0.02
    )


def test_a_book_prices_scripts_and_names_a_bad_ones_line():
    trades = [{"contract": CALL}, {"contract": script("pay(sqrt(90 - spot))")}]
    body = {"model": BLACK_SCHOLES, "trades": trades, "scenarios": [{"spot_shift": 0.1}]}
    answer = json.loads(price_portfolio(Book.of(PortfolioRequest.read(body)), Run()))
    assert answer["trades"][1]["error"]["errors"][0]["pointer"] == "/trades/1/contract/events/0/do"
    change = np.diff([formula(option("european"), BLACK_SCHOLES | {"spot": spot}) for spot in (100, 110)])[0]
    assert_close(answer["scenarios"][0]["pnl"], change, sharp=0.03)


def test_given_paths_have_cash_flows():
    model = {"type": "given_paths", "spot": 100, "rate": 0, "times": [0.5, 1], "values": [[90, 120], [110, 80]]}
    flows = price(script("if spot > 100:\n  pay(spot)\n  stop()", [0.5, 1]), model)["cash_flows"]
    assert [(flow["estimate"], flow["stop_probability"]) for flow in flows] == [(55, 0.5), (60, 0.5)]
