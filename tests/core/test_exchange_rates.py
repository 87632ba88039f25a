"""Quantos whose exchange rate is an asset of the model.

A quanto times its exchange rate is the foreign asset in the payment currency. So a payment of f(spot) × the exchange
rate is worth today's exchange rate times the foreign price of f(spot), whatever that rate's smile.
"""

import math

import pytest

import pricing
from tests.core.test_book_day import assert_near, diagnostics
from tests.core.test_funding import slopes
from tests.core.test_portfolio import book
from tests.support.requests import BLACK_SCHOLES, HESTON, assert_close, basket, formula, option, price, request, script
from tests.support.smiles import index_quotes

FOREIGN_RATE = 0.02
LOGNORMAL = {"type": "black_scholes", "volatility": 0.25}
CEV = {"type": "local_vol", "surface": {"type": "cev", "sigma": 2.5, "beta": 0.5}}
QUOTED = {"type": "local_vol", "surface": {"type": "implied"} | index_quotes(carry=0.01)}
VARIANCE = {name: value for name, value in HESTON.items() if name not in ("spot", "rate")}
FLAT_FX, FX_CURVE = {"volatility": 0.15}, {"volatility": {"times": [0.5, 1], "values": [0.1, 0.2]}}
FX_GRID = {"type": "grid", "times": [0], "spots": [0.8, 1.1, 1.5], "values": [[0.4, 0.15, 0.25]]}
FX_SMILE = {"type": "local_vol", "surface": FX_GRID}
CALL = option("european")
CONVERTED_CALL, QUANTO_CALL = script("pay(max(spots[0] - 100, 0) * spots[1])"), script("pay(max(spots[0] - 100, 0))")


def pair(stock=LOGNORMAL, fx=FLAT_FX, correlation=-0.6):
    assets = [
        {"name": "STOCK", "spot": 100, "dividend_yield": 0.01, "quanto": {"fx": "FX"}} | stock,
        {"name": "FX", "spot": 1.1, "dividend_yield": FOREIGN_RATE} | fx,
    ]
    return {"type": "multi_asset", "rate": 0.05, "correlation": correlation, "assets": assets}


def abroad(stock, contract=CALL, **market):
    model = {"spot": 100, "rate": FOREIGN_RATE, "dividend_yield": 0.01} | stock | market
    method = "analytic" if stock is LOGNORMAL else "finite_difference"
    return price(contract, model, type=method, rel_tolerance=None if stock is LOGNORMAL else 2e-5)["estimate"]


def fixed_quanto(stock=LOGNORMAL, rate=FOREIGN_RATE, fx_volatility=0.15, correlation=-0.6):
    quanto = {"rate": rate, "fx_volatility": fx_volatility, "correlation": correlation}
    return {"spot": 100, "rate": 0.05, "dividend_yield": 0.01, "quanto": quanto} | stock


@pytest.mark.parametrize("fx", [FLAT_FX, FX_CURVE, FX_SMILE, VARIANCE], ids=["flat", "curve", "smile", "heston"])
@pytest.mark.parametrize("stock", [LOGNORMAL, CEV, QUOTED], ids=["lognormal", "cev", "quotes"])
def test_a_foreign_option_in_the_payment_currency(stock, fx):
    assert_close(price(CONVERTED_CALL, pair(stock, fx), abs_tolerance=0.03), 1.1 * abroad(stock), sharp=0.0315)


@pytest.mark.parametrize("fx", [FLAT_FX, FX_CURVE, FX_SMILE])
def test_a_heston_quanto_in_the_payment_currency_earns_that_rate(fx):
    found = price(script("pay(spots[0] * spots[1])"), pair(VARIANCE, fx), abs_tolerance=0.05)
    assert_close(found, 110 * math.exp(-0.01), sharp=0.0525)


def test_scenarios_move_the_drift_with_the_exchange_rate():
    scenarios = [{"shifts": {"FX": {"volatility_shift": 0.05}}}, {"correlation_shift": 0.3}, {"dividend_shift": -1}]
    found = pricing.price(request(QUANTO_CALL, pair()) | {"scenarios": scenarios})["scenarios"]
    moved = fixed_quanto(fx_volatility=0.2), fixed_quanto(correlation=-0.3), fixed_quanto() | {"dividend_yield": 0}
    for scenario, model in zip(found, moved, strict=True):
        assert_near(scenario["pnl"], formula(CALL, model) - formula(CALL, fixed_quanto()), sharp=0.01)
        assert not scenario["warnings"]


def test_a_scenario_that_leaves_a_fixed_quanto_unmoved_says_so():
    body = request(CALL, fixed_quanto()) | {"scenarios": [{"volatility_shift": 0.01}, {"spot_shift": 0.01}]}
    warnings = [[own["code"] for own in scenario["warnings"]] for scenario in pricing.price(body)["scenarios"]]
    assert warnings == [["quanto_unmoved"], []]


@pytest.mark.long
@pytest.mark.parametrize("fx", [FLAT_FX, FX_CURVE, FX_SMILE])
@pytest.mark.parametrize("stock", [LOGNORMAL, CEV, QUOTED], ids=["lognormal", "cev", "quotes"])
def test_a_converted_option_has_no_slope_in_the_correlation_or_the_smile(stock, fx):
    """Each is the sum of two large parts: one through the drift, and one through the payment's own conversion."""
    pointers = ["/model/correlation", "/model/assets/1"]
    found, _ = slopes(CONVERTED_CALL, pointers, pair(stock, fx), paths=2**16, steps=32)
    assert {slope["method"] for slope in found.values()} == {"adjoint"}
    by_rate = (abroad(stock, rate=FOREIGN_RATE + 0.005) - abroad(stock, rate=FOREIGN_RATE - 0.005)) / 0.01
    assert_near(found.pop("/model/assets/1/dividend_yield"), 1.1 * by_rate, sharp=1)
    assert_near(found.pop("/model/assets/1/spot"), abroad(stock), sharp=0.15)
    assert_near(found.pop("/model/correlation"), 0, sharp=0.1)
    for slope in found.values():
        assert_near(slope, 0, sharp=0.4)


@pytest.mark.parametrize("fx", [FLAT_FX, FX_SMILE])
def test_bumped_greeks_and_scenarios_of_a_converted_option(fx):
    scenarios = [{"shifts": {name: {"spot_shift": 0.05, "volatility_shift": 0.02}}} for name in ("STOCK", "FX")]
    body = request(script("pay(max(spots[0] - 100, 0) * spots[1] * i)", [0.5, 1]), pair(fx=fx), ["delta", "vega"])
    body["method"] = {"greeks_by": "bump", "abs_tolerance": 0.03, "greeks_tolerance": 0.015}
    found, today = pricing.price(body | {"scenarios": scenarios}), abroad(LOGNORMAL)
    vega = 1.1 * (abroad(LOGNORMAL, volatility=0.251) - abroad(LOGNORMAL, volatility=0.249)) / 0.002
    for name, asset, expected, sharp in (("delta", 1, today, 0.2), ("vega", 0, vega, 1), ("vega", 1, 0, 0.5)):
        greek = found["greeks"][name]
        assert_near({part: greek[part][asset] for part in ("estimate", "standard_error")}, expected, sharp)
    assert_near(found["scenarios"][0]["pnl"], 1.1 * (abroad(LOGNORMAL, spot=105, volatility=0.27) - today), 0.05)
    assert_near(found["scenarios"][1]["pnl"], 0.055 * today, sharp=0.02)


FLAT_GRID = {"type": "local_vol", "surface": FX_GRID | {"values": [[0.15] * 3]}}


@pytest.mark.long
@pytest.mark.parametrize("fx", [FLAT_FX, FLAT_GRID])
def test_trades_that_list_only_the_quanto(fx):
    contracts = [
        CALL,
        script("pay(max(spot - 100, 0) + 0 * len(spots) / (2 - len(spots)))", history={"times": [-1], "values": [90]}),
        option("barrier", knock="out", lower=80),
        option("american", "put"),
    ]
    trades = [{"contract": contract, "assets": ["STOCK"]} for contract in contracts]
    found = book(trades, model=pair(fx=fx), method={"abs_tolerance": 0.05})
    expected = [formula(CALL, fixed_quanto())] * 2 + [formula(contracts[2], fixed_quanto())]
    expected.append(price(contracts[3], fixed_quanto(), type="finite_difference", abs_tolerance=1e-3)["estimate"])
    for trade, value in zip(found["trades"], expected, strict=True):
        assert_close(trade["result"], value, sharp=0.06, precision=1e-3)


def test_a_book_has_one_vega_in_the_exchange_rate():
    dates = {"count": 12}
    trades = [
        {"contract": script(f"pay(max(spot - {k}, 0) * (i == 11))", dates), "assets": ["STOCK"]} for k in (90, 110)
    ]
    found = book(trades, model=pair(), greeks=["vega"], sensitivities=["/model/assets/1/volatility"])
    up, down = (
        sum(formula(option("european", strike=k), fixed_quanto(fx_volatility=volatility)) for k in (90, 110))
        for volatility in (0.151, 0.149)
    )
    vega = found["total"]["greeks"]["vega"]
    assert diagnostics(found)[0]["shared_by"] == 2
    assert_near(found["total"]["sensitivities"][0], (up - down) / 0.002, sharp=0.2)
    assert_near({part: vega[part][1] for part in ("estimate", "standard_error")}, (up - down) / 0.002, sharp=0.5)


def test_the_worst_of_two_quantos_leaves_out_their_exchange_rate():
    model, worst = pair(), option("european", "put", underlying={"type": "min"})
    stock, exchange_rate = model["assets"]
    model |= {"assets": [exchange_rate, stock, stock | {"name": "OTHER"}], "correlation": 0.3}
    [trade] = book([{"contract": worst, "assets": ["STOCK", "OTHER"]}], model=model)["trades"]
    fixed = {name: value for name, value in fixed_quanto(correlation=0.3).items() if name != "rate"}
    assert_close(trade["result"], formula(worst, model | {"assets": [fixed] * 2}))


def test_a_new_foreign_rate_is_explained_as_a_rate():
    today = {"valuation_date": "2027-01-01", "model": pair(fx={"volatility": 0.2, "dividend_yield": 0.03})}
    trades = [{"contract": CALL, "assets": ["STOCK"]}]
    causes = book(trades, previous=today | {"model": pair()}, **today)["total"]["explain"]
    values = [
        formula(CALL, fixed_quanto(**own)) for own in ({}, {"fx_volatility": 0.2}, {"fx_volatility": 0.2, "rate": 0.03})
    ]
    expected = {"volatility": values[1] - values[0], "rates": values[2] - values[1]}
    for cause in causes:
        assert_near(cause, expected.get(cause["cause"], 0), sharp=0.01)


@pytest.mark.parametrize(
    ("model", "pointer", "words"),
    [
        (pair(LOGNORMAL | {"quanto": {"fx": "FY"}}), "/assets/0/quanto/fx", "no asset of this name"),
        (pair(LOGNORMAL | {"quanto": {"fx": "STOCK"}}), "/assets/0/quanto", "An exchange rate is"),
        (pair(LOGNORMAL | {"quanto": {"fx": "FX", "correlation": 0}}), "/assets/0/quanto/correlation", "Drop one"),
        (pair(LOGNORMAL | {"quanto": {"rate": 0}}), "/assets/0/quanto/fx_volatility", "required"),
        (pair(fx=FLAT_FX | {"dividends": [{"time": 1, "amount": 1}]}), "/assets/1/dividends", "An exchange rate is"),
        (pair(VARIANCE | {"rho": -1}, FX_SMILE), "/assets/0/rho", "strictly"),
        (BLACK_SCHOLES | {"quanto": {"fx": "FX"}}, "/quanto/fx", "multi_asset"),
    ],
)
def test_bad_exchange_rates(model, pointer, words):
    with pytest.raises(pricing.RequestError, match=words) as refusal:
        price(CALL | {"underlying": basket(1, 0)}, model)
    assert refusal.value.errors[0].pointer == f"/model{pointer}"
