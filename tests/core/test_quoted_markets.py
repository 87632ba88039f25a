"""Forwards in place of a yield, proportional dividends, and quotes by moneyness or by delta."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import pricing
from tests.core.test_book_day import assert_near
from tests.core.test_funding import slopes
from tests.core.test_portfolio import book
from tests.support.requests import (
    BLACK_SCHOLES,
    GREEKS,
    HESTON,
    MERTON,
    REGIMES,
    assert_close,
    formula,
    option,
    price,
    request,
    script,
    warning_codes,
)
from tests.support.smiles import index_quotes, on_quotes, ssvi

CALL, FORWARD = option("european"), script("pay(spot)")
FORWARDS = {"times": [0.5, 1], "values": [101, 99]}
DIVIDEND = {"time": 0.5, "proportion": 0.04}
FLAT = {"type": "local_vol", "spot": 100, "rate": 0.05, "surface": {"type": "cev", "sigma": 0.2, "beta": 1}}


def black(forward, strike, volatility, rate=0.05):
    d1 = math.log(forward / strike) / volatility + volatility / 2
    return math.exp(-rate) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - volatility))


@pytest.mark.parametrize("dividends", [[], [{"time": 0.25, "amount": 2}, {"time": 1, "amount": 1, "proportion": 0.01}]])
def test_forwards_are_met_with_or_without_dividends(dividends):
    model = BLACK_SCHOLES | {"volatility": 0, "forwards": FORWARDS, "dividends": dividends}
    for time, forward in zip(*FORWARDS.values(), strict=True):
        found = price(script("pay(spot)", [time]), model)
        assert found["estimate"] == pytest.approx(forward * math.exp(-0.05 * time), rel=1e-12)


def test_greeks_hold_the_yield_that_forwards_imply():
    found = price(CALL, BLACK_SCHOLES | {"forwards": FORWARDS}, GREEKS[:4], type="analytic")
    expected = price(CALL, BLACK_SCHOLES | {"dividend_yield": 0.05 - math.log(0.99)}, GREEKS[:4], type="analytic")
    for name, greek in expected["greeks"].items():
        assert found["greeks"][name]["estimate"] == pytest.approx(greek["estimate"], rel=1e-6)


@pytest.mark.parametrize(
    "model", [BLACK_SCHOLES, on_quotes({"times": [1], "strikes": [100], "values": [[0.2]]}, rate=0.05)]
)
def test_the_slope_in_each_forward(model):
    found, _ = slopes(CALL, ["/model/forwards"], model | {"forwards": FORWARDS})
    assert_near(found["/model/forwards/values/0"], 0, sharp=0.005)
    assert_near(found["/model/forwards/values/1"], (black(99.001, 100, 0.2) - black(98.999, 100, 0.2)) / 0.002, 0.005)


def test_a_trade_that_runs_past_its_forwards_is_warned_of():
    short = BLACK_SCHOLES | {"forwards": {"times": [1 / 365], "values": [99.75]}}
    for expiry in (0.05, 1):
        assert warning_codes(price(CALL | {"expiry": expiry}, short, type="analytic")) == ["past_the_forwards"]


def test_a_new_forward_is_explained_as_a_dividend():
    days = {"valuation_date": "2027-01-01", "model": BLACK_SCHOLES | {"forwards": FORWARDS}}
    previous = days | {"model": BLACK_SCHOLES | {"forwards": FORWARDS | {"values": [101, 98]}}}
    causes = {own["cause"]: own for own in book([{"contract": CALL}], previous=previous, **days)["total"]["explain"]}
    assert_near(causes["dividends"], black(99, 100, 0.2) - black(98, 100, 0.2), sharp=0.005)
    assert causes["other"]["estimate"] == 0


@pytest.mark.parametrize("model", [BLACK_SCHOLES, MERTON, HESTON, REGIMES])
def test_a_proportional_dividend_scales_the_spot_of_a_european(model):
    expected = formula(CALL, model | {"spot": 96})
    assert formula(CALL, model | {"dividends": [DIVIDEND]}) == pytest.approx(expected)
    assert_close(price(CALL, model | {"dividends": [DIVIDEND]}), expected)


@pytest.mark.parametrize("method", [{"scheme": "euler"}, {"type": "finite_difference"}, {"type": "binomial"}])
def test_a_large_proportional_dividend_by_other_methods(method):
    model, call = BLACK_SCHOLES | {"dividends": [DIVIDEND | {"proportion": 0.3}]}, option("european", strike=70)
    assert_close(price(call, model, **method), formula(call, BLACK_SCHOLES | {"spot": 70}))


def test_the_proportion_comes_before_the_cash_and_on_its_own_date():
    model = BLACK_SCHOLES | {"rate": 0, "volatility": 0, "dividends": [DIVIDEND | {"amount": 1}]}
    assert [price(script("pay(spot)", [time]), model)["estimate"] for time in (0.4999, 0.5)] == pytest.approx([100, 95])
    assert price(script("pay(forwards(0.5)[0])", [0.25]), model)["estimate"] == pytest.approx(95)


def test_a_day_that_is_tied_with_a_dividend_keeps_its_order():
    model = BLACK_SCHOLES | {"rate": 0, "volatility": 0, "dividends": [{"time": "2027-04-01", "proportion": 0.04}]}
    for text in ("pay(spot)", "pay(forwards(t)[0] + spot - forwards(1)[0] / 0.96)"):
        body = request(script(text, ["2027-03-31"]), model) | {"valuation_date": "2027-01-15", "day_count": "30/360"}
        assert pricing.price(body)["estimate"] == pytest.approx(100)


def at_half_a_year(value_after, barrier=math.inf):
    """The mean over the spot just before the dividend, of paths that have stayed below the barrier."""
    logs = np.linspace(-1, min(math.log(barrier / 100), 1), 201)
    survival = 1 if barrier == math.inf else -np.expm1(-2 * logs[-1] * (logs[-1] - logs) / 0.02)
    values = [value_after(100 * math.exp(log)) for log in logs]
    return math.exp(-0.025) * np.trapezoid(norm.pdf(logs, 0.015, 0.02**0.5) * survival * values, logs)


@pytest.mark.parametrize("model", [BLACK_SCHOLES, FLAT])
def test_a_barrier_sees_the_spot_before_a_proportional_dividend(model):
    barrier = option("barrier", knock="out", upper=125)
    expected = at_half_a_year(
        lambda spot: formula(barrier | {"expiry": 0.5}, BLACK_SCHOLES | {"spot": 0.96 * spot}), 125
    )
    assert_close(price(barrier, model | {"dividends": [DIVIDEND]}, abs_tolerance=0.005), expected, 0.00525, 5e-4)


@pytest.mark.parametrize("method", ["monte_carlo", "finite_difference", "binomial"])
def test_an_american_call_is_exercised_just_before_a_proportional_dividend(method):
    later = option("european", expiry=0.5)
    expected = at_half_a_year(lambda spot: max(spot - 100, formula(later, BLACK_SCHOLES | {"spot": 0.96 * spot})))
    found = price(option("american"), BLACK_SCHOLES | {"dividends": [DIVIDEND]}, type=method)
    assert_close(found, expected, precision=5e-4)


@pytest.mark.long
def test_quotes_are_met_with_mixed_dividends():
    dividends = [{"time": 0.3, "proportion": 0.03}, {"time": 0.7, "proportion": 0.02, "amount": 1}]
    quotes, forward = index_quotes(), 100 * math.exp(0.03) * 0.97 * 0.98 - math.exp(0.03 * 0.3)
    expected = black(forward, 100, quotes["values"][2][5], rate=0.03)
    assert_close(price(CALL, on_quotes(quotes, dividends=dividends)), expected, precision=0.005)


@pytest.mark.parametrize("proportion", [0, 0.04])
def test_the_slope_in_a_proportion_and_a_scenario_that_halves_it(proportion):
    def value(share):
        return formula(CALL, BLACK_SCHOLES | {"spot": 100 * (1 - share)})

    model = FLAT | {"dividends": [DIVIDEND | {"proportion": proportion}]}
    found, _ = slopes(CALL, ["/model/dividends"], model)
    assert_near(
        found["/model/dividends/0/proportion"], (value(proportion + 1e-5) - value(proportion - 1e-5)) / 2e-5, 0.5
    )
    [halved] = pricing.price(request(CALL, model) | {"scenarios": [{"dividend_shift": -0.5}]})["scenarios"]
    assert_near(halved["pnl"], value(proportion / 2) - value(proportion), sharp=0.01)


def test_days_that_pass_a_proportional_dividend_drop_it():
    body = request(CALL, BLACK_SCHOLES | {"dividends": [DIVIDEND]}) | {"scenarios": [{"days": 219}]}
    expected = formula(CALL | {"expiry": 0.4}) - formula(CALL, BLACK_SCHOLES | {"spot": 96})
    assert_near(pricing.price(body)["scenarios"][0]["pnl"], expected, sharp=0.01)


TIMES, DELTAS = np.array([0.5, 1]), [0.9, 0.75, 0.5, 0.25, 0.1]
BY_DELTA = ssvi(TIMES, 0.2 * np.sqrt(TIMES)[:, None] * np.array([-1.5, -0.7, 0, 0.6, 1]))
DEVIATIONS = BY_DELTA * np.sqrt(TIMES)[:, None]
OVER_FORWARDS = np.exp(DEVIATIONS**2 / 2 - DEVIATIONS * norm.ppf(DELTAS))
STRIKES = 100 * np.exp(0.03 * TIMES)[:, None] * OVER_FORWARDS


def surface(values=BY_DELTA, **axis):
    return on_quotes({"times": TIMES.tolist(), "values": np.array(values).tolist()} | axis)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        surface(moneyness=(STRIKES / 100).tolist()),
        surface(forward_moneyness=OVER_FORWARDS.tolist()),
        surface(deltas=DELTAS),
        surface(BY_DELTA[:, ::-1], deltas=DELTAS[::-1]),
    ],
)
def test_each_way_to_place_quotes_gives_the_same_price_and_delta(model):
    by_strikes = price(CALL, surface(strikes=STRIKES.tolist()), ["delta"], type="finite_difference")
    found = price(CALL, model, ["delta"], type="finite_difference")
    assert found["estimate"] == pytest.approx(by_strikes["estimate"], rel=1e-6)
    assert found["greeks"]["delta"]["estimate"] == pytest.approx(by_strikes["greeks"]["delta"]["estimate"], rel=1e-4)


@pytest.mark.long
def test_a_quote_by_delta_keeps_its_delta_as_it_moves():
    put, bump = option("european", "put", STRIKES[1, 1]), np.zeros(BY_DELTA.shape)
    bump[1, 1] = 1e-3

    def sent(values):
        return price(put, surface(values, deltas=DELTAS), type="finite_difference", steps=256)["estimate"]

    found, _ = slopes(put, ["/model/surface/values/1/1"], surface(deltas=DELTAS), abs_tolerance=0.02)
    assert_near(found["/model/surface/values/1/1"], (sent(BY_DELTA + bump) - sent(BY_DELTA - bump)) / 2e-3, sharp=0.5)
    [raised] = pricing.price(
        request(put, surface(deltas=DELTAS), abs_tolerance=0.02) | {"scenarios": [{"volatility_shift": 0.02}]}
    )["scenarios"]
    assert_near(raised["pnl"], sent(BY_DELTA + 0.02) - sent(BY_DELTA), sharp=0.005)


@pytest.mark.parametrize(
    ("spot", "strikes", "advice"),
    [
        (1.1, [0.1, 0.25, 0.5, 0.75, 0.9], "`deltas`"),
        (60, [10, 25, 50, 75, 90], "`deltas`"),
        (135, [80, 90, 100, 110, 120], "`moneyness`"),
        (1.3, [0.8, 0.9, 1, 1.1, 1.2], "`moneyness`"),
        (112, [80, 90, 100, 110, 120], None),
        (50, [40, 45, 50, 55, 60], None),
    ],
)
def test_strikes_that_look_like_something_else(spot, strikes, advice):
    found = price(option("european", strike=spot), surface(np.full((2, 5), 0.2), strikes=strikes) | {"spot": spot})
    assert warning_codes(found) == ["far_strikes"] * bool(advice)
    assert not advice or advice in found["diagnostics"]["warnings"][0]["message"]


@pytest.mark.parametrize(
    ("model", "pointer", "words"),
    [
        (surface(), "/surface/strikes", "or `deltas`"),
        (surface(deltas=DELTAS, moneyness=DELTAS[::-1]), "/surface/deltas", "Drop one"),
        (surface(deltas=[90, 75, 50, 25, 10]), "/surface/deltas/0", "0.25 for a 25 call"),
        (surface(deltas=[0.9, 0.5, 0.75, 0.25, 0.1]), "/surface/deltas/2", "below the one before"),
        (BLACK_SCHOLES | {"forwards": FORWARDS, "dividend_yield": 0.01}, "/dividend_yield", "imply the yield"),
        (BLACK_SCHOLES | {"forwards": FORWARDS, "is_future": True}, "/forwards", "futures price"),
        (BLACK_SCHOLES | {"forwards": {"times": [0.01], "values": [0.002]}}, "/forwards/values/0", "units"),
        (BLACK_SCHOLES | {"dividends": [{"time": 1}]}, "/dividends/0/amount", "`proportion`"),
        (BLACK_SCHOLES | {"dividends": [{"time": 1, "proportion": 2}]}, "/dividends/0/proportion", "0.01 for 1%"),
    ],
)
def test_bad_markets(model, pointer, words):
    with pytest.raises(pricing.RequestError, match=words) as refusal:
        price(FORWARD, model)
    assert refusal.value.errors[0].pointer == f"/model{pointer}"


@pytest.mark.parametrize("zone", ["-04:00", "+0530", "+09", "Z", " UTC", ".000+01:00"])
def test_midnight_in_any_zone_is_that_date(zone):
    body = request(script("pay(365 * t * exp(0.05 * t))", [f"2027-01-11T00:00:00{zone}"]))
    assert pricing.price(body | {"valuation_date": f"2027-01-01 00:00:00{zone}"})["estimate"] == pytest.approx(10)
