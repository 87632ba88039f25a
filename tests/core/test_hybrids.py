"""Stochastic-local volatility and random rates."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, special

import pricing
from tests.core.test_desk_greeks import assert_greek, black
from tests.core.test_portfolio import book
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MERTON,
    RATES,
    REGIMES,
    VARIANCE,
    assert_close,
    assets,
    formula,
    half_width,
    option,
    price,
    request,
    script,
    warning_codes,
)
from tests.support.smiles import index_quotes, on_quotes
from tests.validation import hybrids, judging
from tests.validation.references import reference

FLAT = {
    "spot": 100,
    "rate": 0.05,
    "dividend_yield": 0.02,
    "surface": {"type": "cev", "sigma": 0.3, "beta": 1},
} | VARIANCE
WITH_RATES = BLACK_SCHOLES | {"rate_model": RATES}
# The Feller ratio 2κθ/ξ² is 0.13, as in fits to real indices.
INDEX = VARIANCE | {"v0": 0.03, "kappa": 3, "theta": 0.05, "xi": 2.2, "rho": -0.75, "mixing": 0.7}
MILD = VARIANCE | {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.8, "rho": -0.7}
LONG_QUOTES = index_quotes(times=(0.1, 0.5, 1, 2, 5))


def without_rate(model):
    return {name: value for name, value in model.items() if name not in ("rate", "rate_model")}


def assert_slope(slope, expected, share):
    assert_greek(slope, expected, share * abs(expected))


def fault_of(body):
    with pytest.raises(pricing.RequestError) as raised:
        pricing.price(body)
    return raised.value.errors[0]


@pytest.mark.long
def test_a_leverage_keeps_blacks_price_and_greeks():
    result = price(option("european", "put", 85), FLAT, ["delta", "vega"], rel_tolerance=3e-3, greeks_tolerance=0.03)
    expected = price(
        option("european", "put", 85),
        BLACK_SCHOLES | {"volatility": 0.3, "dividend_yield": 0.02},
        ["delta", "vega"],
        type="analytic",
    )
    assert_close(result, expected["estimate"], sharp=0.016, precision=0.002)
    for name, greek in expected["greeks"].items():
        assert_slope(result["greeks"][name], greek["estimate"], 0.04)
    fit = result["diagnostics"]["leverage_fit"]
    assert 0 < fit["rms_error"] <= fit["max_error"] < 2e-4 and fit["xi"] == VARIANCE["xi"]


@pytest.mark.long
def test_the_forward_smile_is_that_of_another_library():
    # QuantLib's test suite, hestonslvmodel.cpp, has 3.546 for this forward-starting put, to about 0.05.
    events = [{"dates": [1], "do": "first = spot"}, {"dates": [2], "do": "pay(max(0.8 * first - spot, 0))"}]
    model = FLAT | {"v0": 0.09, "kappa": 2, "theta": 0.06, "xi": 0.6, "rho": -0.75}
    result = price(script("", expiry=2, events=events, state={"first": 0}), model, rel_tolerance=0.01)
    assert_close(result, 3.546, sharp=0.04, precision=0.05)


@pytest.mark.long
def test_on_hestons_own_smile_it_is_hestons_model():
    times, places = [0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1], np.linspace(-4.5, 2.5, 21)

    def implied(time, strike):
        value = formula(option("european", "put", strike, time), HESTON)
        return optimize.brentq(
            lambda size: formula(option("european", "put", strike, time), BLACK_SCHOLES | {"volatility": size}) - value,
            0.05,
            1,
        )

    strikes = [(100 * np.exp(0.2 * math.sqrt(time) * places * np.where(places > 0, 0.7, 1))).tolist() for time in times]
    values = [[implied(time, strike) for strike in row] for time, row in zip(times, strikes, strict=True)]
    model = HESTON | {
        "type": "stochastic_local_vol",
        "surface": {"type": "implied", "times": times, "strikes": strikes, "values": values},
    }
    barrier = option("barrier", knock="out", upper=125, monitoring={"count": 12})
    expected = reference({"contract": barrier, "model": HESTON})["price"]
    assert_close(price(barrier, model, abs_tolerance=0.028), expected["value"], sharp=0.03, precision=0.01)
    local = price(barrier, model | {"mixing": 0}, rel_tolerance=5e-3)
    assert abs(local["estimate"] - expected["value"]) > 4 * half_width(local)


@pytest.mark.parametrize(
    "changes",
    [INDEX, {"rate_model": RATES}, MILD | {"rate_model": RATES | {"correlation": -0.4}}],
    ids=["leverage", "rates", "both"],
)
@pytest.mark.parametrize(
    "dividends",
    [[], pytest.param([{"time": 0.7, "amount": 3}, {"time": 2.5, "proportion": 0.04}], marks=pytest.mark.long)],
)
def test_quotes_keep_their_prices(changes, dividends):
    quoted, put = on_quotes(LONG_QUOTES, dividends=dividends), option("european", "put", 90, expiry=5)
    expected = price(put, quoted, type="finite_difference", rel_tolerance=1e-4)["estimate"]
    # Five basis points of volatility are worth 0.035.
    assert_close(price(put, quoted | changes, abs_tolerance=0.035), expected, sharp=0.036, precision=0.01)


@pytest.mark.long
def test_parameters_that_are_left_out_are_fitted_and_a_calibrated_model_can_be_sent_back():
    quoted = on_quotes() | {"type": "stochastic_local_vol", "mixing": 0.5}
    market = {"spot": 100, "rate": 0.03, "quotes": index_quotes()}
    heston, fitted = (
        pricing.calibrate(market | more) for more in ({"type": "heston"}, {"type": quoted["type"], "mixing": 0.5})
    )
    assert fitted["leverage_fit"]["rms_error"] < 2e-4 and fitted["rms_error"] < 2e-3
    cliquet = script("pay(max(spot / last - 1, 0))\nlast = spot", {"count": 4}, state={"last": 100})
    sent, sent_back = (
        price(cliquet, model, paths=16_384) for model in (quoted, json.loads(json.dumps(fitted["model"])))
    )
    for name in ("v0", "kappa", "theta", "xi", "rho"):
        assert sent["diagnostics"]["leverage_fit"][name] == fitted["model"][name] == heston["model"][name]
    assert sent_back["estimate"] == pytest.approx(sent["estimate"], abs=2 * sent["standard_error"])


def test_a_leverage_is_smooth_in_the_market():
    def value(volatility):
        return price(
            option("european"),
            FLAT | INDEX | {"surface": FLAT["surface"] | {"sigma": volatility}},
            paths=2_048,
            steps=16,
            variance_reduction=[],
        )["estimate"]

    slopes = np.diff([value(0.3 + 1e-4 * step) for step in range(4)]) / 1e-4
    assert np.ptp(slopes) < 2e-3 * slopes.mean()


def test_a_surface_that_no_leverage_meets_is_refused_or_warned_of():
    wild = {"rate_model": RATES | {"volatility": 0.08, "correlation": 0.9}}
    fault = fault_of(request(option("european", expiry=5), on_quotes(LONG_QUOTES) | wild))
    assert fault.pointer == "/model/surface" and "years no leverage" in fault.detail
    assert "poor_fit" in warning_codes(price(option("european", expiry=5), BLACK_SCHOLES | wild, paths=1_024))
    assert (
        warning_codes(price(option("european", expiry=0.25), on_quotes(LONG_QUOTES) | wild, rel_tolerance=0.01)) == []
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", [HESTON, FLAT], ids=["heston", "stochastic_local_vol"])
def test_tied_variances_move_together(kind):
    # The spots are independent and have no skew, so their squared returns are related only through their variances.
    asset = without_rate(kind) | {"rho": 0, "xi": 0.3, "v0": 0.04, "theta": 0.04, "kappa": 1, "dividend_yield": 0.05}
    model = assets(2, 0) | {"assets": [asset] * 2}
    events = [
        {
            "dates": {"count": 100},
            "do": "a += log(spots[0] / x) ** 2\nb += log(spots[1] / y) ** 2\nx = spots[0]\ny = spots[1]",
        }
    ]
    events.append({"dates": [1], "do": "pay(10000 * (a - b) ** 2)"})
    spread = script("", events=events, state={"a": 0, "b": 0, "x": 100, "y": 100})
    apart, tied = (
        price(spread, model | {"variance_correlation": tie}, rel_tolerance=0.02) for tie in (0, [[1, 1], [1, 1]])
    )
    assert tied["estimate"] < 0.5 * apart["estimate"]
    if kind is HESTON:  # With one variance for both, only the noise of the squares is left: 4 E ∫ v² dt / 100.
        squares = 0.04**2 + 0.3**2 * 0.04 / 2 * (1 - (1 - math.exp(-2)) / 2)
        assert_close(tied, 400 * squares * math.exp(-0.05), sharp=0.03, precision=0.01)


def test_twenty_years_under_random_rates():
    # QuantLib's test suite, hybridhestonhullwhiteprocess.cpp.
    model = CEV | {"rate": 0.0525, "dividend_yield": 0.04, "surface": {"type": "cev", "sigma": 0.25, "beta": 1}}
    model |= {"rate_model": RATES | {"mean_reversion": 0.00883, "volatility": 0.00526, "correlation": 0.75}}
    assert_close(price(option("european", strike=128.42453, expiry=20.0136986), model), 21.741125, precision=1e-4)


def test_blacks_volatility_keeps_its_meaning_and_no_rate_volatility_gives_the_old_digits():
    call = option("european", expiry=10)
    assert_close(price(call, WITH_RATES), black(100, 100, 10, 0.2, 0.05))
    still = BLACK_SCHOLES | {"rate_model": RATES | {"volatility": 0}}
    assert price(call, still)["estimate"] == price(call, BLACK_SCHOLES)["estimate"]


@pytest.mark.parametrize("model", [MERTON, HESTON, REGIMES, CEV, FLAT], ids=lambda model: model["type"])
def test_bonds_and_spots_keep_their_prices_under_any_model(model):
    model = model | {"rate_model": RATES | {"volatility": 0.03}}
    forward = script("pay(spot - 100 * (spot > -1))", [3], expiry=3)
    expected = 100 * (math.exp(-3 * model.get("dividend_yield", 0)) - math.exp(-3 * model["rate"]))
    assert_close(price(forward, model, abs_tolerance=0.1), expected, sharp=0.105)


def bond_put(rates, expiry, maturity, strike, rate=0.05):
    """Hull and White (1990)."""
    speed, lag = rates["mean_reversion"], maturity - expiry
    deviation = (
        rates["volatility"]
        * -math.expm1(-speed * lag)
        / speed
        * math.sqrt(-math.expm1(-2 * speed * expiry) / (2 * speed))
    )
    above = (-rate * lag - math.log(strike)) / deviation + deviation / 2
    return strike * math.exp(-rate * expiry) * special.ndtr(deviation - above) - math.exp(
        -rate * maturity
    ) * special.ndtr(-above)


def test_discount_and_forwards_see_the_rate():
    expected = 100 * bond_put(RATES, 2, 7, 0.78)
    for bond in ("discount(7)", "spot / forwards(7)[0]"):
        put = script(f"pay(100 * max(0.78 - {bond}, 0))", [2], expiry=2)
        assert_close(price(put, WITH_RATES, rel_tolerance=3e-3), expected, sharp=0.006)
    assert price(script("pay(100 * discount(5))", [0]), WITH_RATES)["estimate"] == pytest.approx(100 * math.exp(-0.25))


def test_a_policy_sees_the_rate():
    # The issuer of a zero-coupon bond may call it once, which is a European option on the bond.
    events = [{"dates": [2], "do": "call(78)"}, {"dates": [7], "do": "pay(100)"}]
    result = price(script("", expiry=7, events=events), WITH_RATES)
    assert_close(result, 78 * math.exp(-0.1) - 100 * bond_put(RATES, 2, 7, 0.78))
    called, redeemed = result["cash_flows"]
    assert 0.3 < called["stop_probability"] < 0.7
    assert called["estimate"] + redeemed["estimate"] == pytest.approx(result["estimate"], abs=0.3)


@pytest.mark.long
def test_an_american_under_random_rates():
    # The value is from QuantLib's FdHestonHullWhiteVanillaEngine with a constant variance, on 400 × 200 × 3 × 60 nodes.
    model = MERTON | {"jumps": [], "volatility": 0.2, "rate_model": RATES | {"volatility": 0.02}}
    assert_close(
        price(option("american", "put", expiry=3), model, rel_tolerance=0.01), 8.986, sharp=0.11, precision=0.02
    )


@pytest.mark.parametrize("index", range(8))
def test_draws_of_the_sweep(index):
    body, references = hybrids.draw(0, index, 30)
    record = judging.trial(
        body | {"greeks": [], "method": body["method"] | {"rel_tolerance": 0.01}}, {"price": references["price"]}
    )
    assert judging.faults(record) == []
    assert half_width(record["result"]) <= 0.0105 * references["price"]["value"] + 1e-4


def test_slopes_in_the_rate_model_and_by_node():
    dates, rate = [1, 2, 3], {"times": [1, 5], "values": [0.05, 0.05]}
    asian = option("asian", expiry=3, fixings=dates, average="geometric")
    body = request(asian, WITH_RATES | {"rate": rate}, paths=131_072) | {
        "sensitivities": ["/model/rate_model", "/model/rate"]
    }
    result = pricing.price(body)
    slopes = {
        slope["input"].removeprefix("/model/"): slope
        for slope in (*result["sensitivities"], *result["sensitivity_sums"])
    }

    def value(rate=0.05, **changes):
        return hybrids.geometric_mean_option(
            WITH_RATES | {"rate": rate, "rate_model": RATES | changes}, dates, 100, 1, 3
        )

    for name in ("volatility", "correlation"):
        expected = (value(**{name: RATES[name] + 1e-5}) - value(**{name: RATES[name] - 1e-5})) / 2e-5
        assert_slope(slopes[f"rate_model/{name}"], expected, 0.1)
    assert_slope(slopes["rate/values"], (value(0.05001) - value(0.04999)) / 2e-5, 0.01)


LEVERED = {"leverage": MILD, "rates": {"rate_model": RATES}, "both": MILD | {"rate_model": RATES}}
BY_QUOTE = {"sensitivities": ["/model/surface/values"]}


@pytest.mark.long
@pytest.mark.parametrize("changes", LEVERED.values(), ids=LEVERED)
def test_a_european_has_the_vega_of_its_own_quote(changes):
    quotes, put = index_quotes([0.5, 1], [80, 90, 100, 110]), option("european", "put", 90)
    slopes = pricing.price(request(put, on_quotes(quotes) | changes, paths=4_096) | BY_QUOTE)["sensitivities"]
    black_model = BLACK_SCHOLES | {"rate": 0.03, "volatility": quotes["values"][1][1]}
    vega = price(put, black_model, ["vega"], type="analytic")["greeks"]["vega"]["estimate"]
    assert {slope["method"] for slope in slopes} == {"adjoint"}
    assert_slope(slopes.pop(5), vega, 0.04)
    assert max(abs(slope["estimate"]) for slope in slopes) < 0.03 * vega


@pytest.mark.long
def test_a_european_has_no_slope_in_the_mixing():
    body = request(option("european", "put", 90), on_quotes() | MILD | {"mixing": 0.7}, paths=1 << 16)
    [slope] = pricing.price(body | {"sensitivities": ["/model/mixing"]})["sensitivities"]
    assert abs(slope["estimate"]) < 3 * slope["standard_error"] < 0.3


def _basket(model):
    first = without_rate(model)
    rates = {"rate_model": model["rate_model"]} if "rate_model" in model else {}
    return {"type": "multi_asset", "rate": 0.03, "correlation": 0.5, "assets": [without_rate(HESTON), first]} | rates


@pytest.mark.parametrize("in_basket", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize("changes", LEVERED.values(), ids=LEVERED)
def test_vega_by_quote_is_that_of_new_fits_on_the_same_paths(changes, in_basket):
    quotes, step = index_quotes([0.5, 1], [80, 90, 100, 110]), 1e-4
    cliquet = script(
        "pay(max(100 * max(spots / last) - 100, 0))\nlast = spots",
        {"count": 2},
        state={"last": [100] * (1 + in_basket)},
    )
    method = {"paths": 2_048, "steps": 16, "variance_reduction": [], "sampling": "pseudo"}

    def body(raised):
        values = (np.array(quotes["values"]) + raised * (np.arange(8) == 5).reshape(2, 4)).tolist()
        model = on_quotes(quotes | {"values": values}, dividends=[{"time": 0.3, "amount": 2}]) | changes
        return request(cliquet, _basket(model) if in_basket else model, **method)

    pointer = f"/model{'/assets/1' * in_basket}/surface/values/1/1"
    [slope] = pricing.price(body(0) | {"sensitivities": [pointer]})["sensitivities"]
    up, down = (pricing.price(body(raised))["estimate"] for raised in (step, -step))
    assert slope["method"] == "adjoint" and abs(up - down) > 10 * step
    # The error bar allows 1.5% for the coarse mesh of the leverage's slopes.
    assert slope["estimate"] == pytest.approx((up - down) / (2 * step), rel=0.03)


def test_a_digital_under_random_rates_has_its_slopes_by_a_reverse_pass():
    # Any date can stop the note, so its paths are walked.
    events = [
        {"dates": {"count": 40}, "do": "if spot < 1e-3:\n    stop()"},
        {"dates": [4], "do": "pay(100 * (spot > 110))"},
    ]
    model = WITH_RATES | {"rate_model": RATES | {"volatility": 0.03}}
    asked = {"sensitivities": ["/model/spot", "/model/rate", "/model/volatility"]}
    slopes = pricing.price(request(script("", expiry=4, events=events), model, paths=65_536) | asked)["sensitivities"]

    def value(spot=100, rate=0.05, volatility=0.2):
        below = (math.log(spot / 110) + 4 * rate) / (2 * volatility) - volatility
        return 100 * math.exp(-4 * rate) * special.ndtr(below)

    assert len(slopes) == 3
    for slope in slopes:
        name = slope["input"].removeprefix("/model/")
        up, down = (value(**{name: model[name] * factor}) for factor in (1.0001, 0.9999))
        assert slope["method"] == "adjoint"
        assert_slope(slope, (up - down) / (2e-4 * model[name]), 0.15)


@pytest.mark.long
@pytest.mark.parametrize(
    "model", [FLAT | {"dividend_yield": 0}, WITH_RATES | {"volatility": 0.3}], ids=["leverage", "rates"]
)
def test_a_book_with_its_risk(model):
    market = assets(2) | {
        "assets": [without_rate(model) | {"name": name} for name in "AB"],
        "variance_correlation": 0.3 * ("xi" in model),
    }
    market |= {"rate_model": RATES | {"correlation": [0.4, 0.1]}} if "rate_model" in model else {}
    strikes, weekly = (90, 100, 110), {"count": 8}
    trades = [
        {"contract": script(f"if i == 7:\n    pay(max({k} - spot, 0))", weekly), "assets": ["B"]} for k in strikes
    ]
    asked = {
        "greeks": ["delta"],
        "scenarios": [{"spot_shift": 0.05, "rate_shift": 0.01}],
        "sensitivities": ["/model/assets/1/spot"],
    }
    answer = book(trades, model=market, method={"rel_tolerance": 0.01, "greeks_tolerance": 0.05}, **asked)

    def value(**moved):
        return sum(formula(option("european", "put", k), BLACK_SCHOLES | {"volatility": 0.3} | moved) for k in strikes)

    total = answer["total"]
    assert all(trade["result"]["diagnostics"]["shared_by"] == 3 for trade in answer["trades"])
    assert_close(total, value(), sharp=0.4)
    assert_close(answer["scenarios"][0]["pnl"], value(spot=105, rate=0.06) - value(), sharp=0.25)
    assert_slope(total["sensitivities"][0], (value(spot=100.01) - value(spot=99.99)) / 0.02, 0.05)


@pytest.mark.parametrize("model", [FLAT, WITH_RATES], ids=["leverage", "rates"])
def test_a_quanto_has_its_drift(model):
    # An exchange rate with a flat volatility is the old form of a quanto, if the rate is known.
    quanto = {"rate": 0.01, "fx_volatility": 0.15, "correlation": 0.6}
    model = (
        model | {"mixing": 0.05}
        if "xi" in model
        else model | {"rate_model": RATES | {"correlation": 0}, "volatility": 0.3, "dividend_yield": 0.02}
    )
    expected = 100 * math.exp(2 * (0.01 - 0.02 - 0.6 * 0.15 * 0.3 - 0.05))
    assert_close(price(option("european", strike=0, expiry=2), model | {"quanto": quanto}), expected, precision=0.01)


def _with_exchange_rate(asset, correlation):
    quanto = without_rate(asset) | {"quanto": {"fx": "X"}, "dividend_yield": 0}
    exchange_rate = {"name": "X", "spot": 1, "dividend_yield": 0.01, "volatility": 0.2}
    return {"type": "multi_asset", "rate": 0.05, "correlation": correlation, "assets": [quanto, exchange_rate]}


@pytest.mark.parametrize("asset", [BLACK_SCHOLES, MERTON, HESTON, CEV, FLAT], ids=lambda model: model["type"])
def test_a_foreign_asset_keeps_its_price_under_random_rates(asset):
    model = _with_exchange_rate(asset, 0.5) | {"rate_model": RATES}
    assert_close(price(script("pay(spots[0] * spots[1])"), model, abs_tolerance=0.3), 100, sharp=0.315)


@pytest.mark.long
@pytest.mark.parametrize("rates", [{}, {"rate_model": RATES}], ids=["known rates", "random rates"])
def test_a_foreign_option_keeps_its_price_under_a_leverage(rates):
    call = script("pay(max(spots[0] - 100, 0) * spots[1])", [2], expiry=2)
    result = price(call, _with_exchange_rate(FLAT, 0.5) | rates, abs_tolerance=0.08)
    assert_close(result, black(100, 100, 2, 0.3, 0.01), sharp=0.084)


def test_options_on_a_future_say_that_they_miss_their_volatility():
    future = WITH_RATES | {"is_future": True}
    assert warning_codes(price(option("european"), future)) == ["poor_fit"]
    uncorrelated = price(option("european"), future | {"rate_model": RATES | {"correlation": 0}})
    assert warning_codes(uncorrelated) == []
    assert_close(uncorrelated, math.exp(-0.05) * black(100, 100, 1, 0.2, 0))


@pytest.mark.parametrize(
    ("model", "pointer"),
    [
        (FLAT | {"kappa": None}, "/kappa"),
        (FLAT | dict.fromkeys(("v0", "kappa", "theta", "xi", "rho")), "/v0"),
        (FLAT | {"theta": 0}, "/theta"),
        (FLAT | {"mixing": 70}, "/mixing"),
        (FLAT | {"leverage": 1}, "/leverage"),
        (BLACK_SCHOLES | {"rate_model": RATES | {"volatility": 1}}, "/rate_model/volatility"),
        (BLACK_SCHOLES | {"rate_model": RATES | {"correlation": [0.1, 0.2]}}, "/rate_model/correlation"),
        (assets(2, 0.9) | {"rate_model": RATES | {"correlation": [0.9, -0.9]}}, "/rate_model/correlation"),
        (assets(3) | {"assets": [without_rate(HESTON)] * 3, "variance_correlation": -0.9}, "/variance_correlation"),
    ],
)
def test_bad_models_are_refused(model, pointer):
    contract = option("european", underlying={"type": "min"} if "assets" in model else None)
    assert fault_of(request(contract, model)).pointer == f"/model{pointer}"


def test_what_cannot_be_combined_says_so():
    compound = option("compound", strike=3, expiry=0.5, inner=option("european"))
    assert fault_of(request(compound, WITH_RATES)).pointer == "/model/rate_model"
    assert fault_of(request(option("european"), WITH_RATES, type="finite_difference")).pointer == "/method/type"
    paying = WITH_RATES | {"dividends": [{"time": 1.5, "amount": 2}]}
    assert "cash dividends" in fault_of(request(script("pay(forwards(2)[0])"), paying)).detail
    worst = option("european", underlying={"type": "min"})
    assert "unused_field" in warning_codes(price(worst, assets(2) | {"variance_correlation": 0.5}))
