"""Baskets of any mix of assets, quantos and futures."""

import math

import numpy as np
import pytest

import pricing
from pricing.sample_paths import PathsRequest, sample_paths
from tests.support import oracle
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MERTON,
    REGIMES,
    assert_close,
    basket,
    formula,
    option,
    price,
    warning_codes,
)
from tests.support.smiles import on_quotes
from tests.validation.references import compute

CALL, PUT = option("european"), option("european", "put")
ASSETS = [own | {"rate": 0} for own in (BLACK_SCHOLES, MERTON, HESTON, CEV, HESTON | {"rho": 0.4}, BLACK_SCHOLES)]
QUANTO = {"quanto": {"rate": 0.01, "fx_volatility": 0.3, "correlation": 0.6}}
DIVIDEND = {"dividends": [{"time": 0.4, "amount": 4}]}


def mixed(*models, correlation=0.6):
    assets = [{name: value for name, value in own.items() if name != "rate"} for own in models]
    return {"type": "multi_asset", "rate": models[-1]["rate"], "assets": assets, "correlation": correlation}


def by_pde(contract, model, greeks=()):
    return compute({"contract": contract, "model": model, "greeks": greeks})


@pytest.mark.parametrize("place", range(len(ASSETS)))
def test_each_asset_keeps_its_own_law(place):
    own, weights = ASSETS[place], np.eye(len(ASSETS))[place].tolist()
    expected = (oracle.cev if own["type"] == "local_vol" else formula)(CALL, own)
    assert_close(price(CALL | {"underlying": basket(*weights)}, mixed(*ASSETS), abs_tolerance=0.1), expected, sharp=0.1)


def test_the_spots_motions_have_the_correlation():
    body = {"model": mixed(*ASSETS), "expiry": 0.01, "steps": 8, "paths": 2_000}
    returns = np.diff(np.log(sample_paths(PathsRequest.read(body)).paths)).reshape(len(ASSETS), -1)
    assert np.corrcoef(returns)[2, [0, 3, 4, 5]] == pytest.approx(0.6, abs=0.02)


def test_variances_that_stand_still_give_margrabes_exchange_option():
    still = [HESTON | {"xi": 0}, CEV | {"surface": {"type": "cev", "sigma": 0.3, "beta": 1}, "rate": 0.05}]
    exchange = option("european", strike=0, underlying=basket(1, -1))
    expected = formula(exchange, mixed(BLACK_SCHOLES, BLACK_SCHOLES | {"volatility": 0.3}))
    assert_close(price(exchange, mixed(*still), abs_tolerance=0.02), expected, sharp=0.02)


@pytest.mark.parametrize(
    ("contract", "model", "underlying"),
    [
        (option("barrier", knock="out", lower=90), MERTON | DIVIDEND, {"type": "min", "weights": [1e6, 1]}),
        (option("barrier", knock="out", lower=90), CEV | DIVIDEND, {"type": "min", "weights": [1e6, 1]}),
        (option("lookback", strike=105), MERTON, basket(0, 1)),
        (option("bermudan", "put", exercise_dates={"count": 4}), HESTON, basket(0, 1)),
    ],
)
def test_an_asset_in_a_mixed_basket_is_monitored_and_exercised_as_alone(contract, model, underlying):
    other, expected = MERTON if model is HESTON else HESTON | DIVIDEND, by_pde(contract, model)["price"]
    result = price(contract | {"underlying": underlying}, mixed(other, model), rel_tolerance=0.02)
    assert_close(result, expected["value"], 0.021 * expected["value"], expected["precision"])


def test_a_basket_of_one_is_that_asset():
    assert price(CALL, mixed(HESTON), paths=2_048)["estimate"] == price(CALL, HESTON, paths=2_048)["estimate"]


def test_each_asset_on_quotes_reports_its_fit():
    model = mixed(HESTON, on_quotes(name="SPX"), on_quotes(spot=101))
    fits = price(PUT | {"underlying": {"type": "min"}}, model, paths=256)["diagnostics"]["surface_fit"]
    assert [(fit["asset"], fit.get("name")) for fit in fits] == [(1, "SPX"), (2, None)]
    assert all(0 < fit["rms_error"] < fit["max_error"] < 2e-3 for fit in fits)


def test_a_lognormal_quanto_is_haugs():
    """Haug (2007), The Complete Guide to Option Pricing Formulas: 5.3280 at a fixed exchange rate of 1.5."""
    model = BLACK_SCHOLES | {"rate": 0.08, "dividend_yield": 0.04}
    quanto = {"quanto": {"rate": 0.05, "fx_volatility": 0.1, "correlation": 0.3}}
    assert 1.5 * formula(option("european", strike=105, expiry=0.5), model | quanto) == pytest.approx(5.3280, abs=1e-4)


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (CALL, BLACK_SCHOLES | {"volatility": {"times": [0.3, 2], "values": [0.5, 0.25]}}),
        (CALL, MERTON),
        (CALL, CEV | {"rate": 0.05}),
        (CALL, HESTON),
        (CALL, REGIMES),
        (option("american", "put"), CEV | {"rate": 0.05}),
        (option("american"), HESTON),
    ],
)
def test_a_quanto_drifts_with_its_volatility_of_the_moment(contract, model):
    expected = by_pde(contract, model | QUANTO)["price"]
    result = price(contract, model | QUANTO, rel_tolerance=0.005)
    assert_close(result, expected["value"], 0.0051 * expected["value"], expected["precision"])


@pytest.mark.long
def test_the_levels_of_a_nested_simulation_add_up():
    model = REGIMES | QUANTO | {"volatilities": [0.1, 0.46], "switch_rates": [[0, 1.2], [0.8, 0]]}
    contract = option("compound", strike=12, expiry=0.8, inner=option("european", "put", 85, 2.5))
    assert_close(price(contract, model, abs_tolerance=0.03), by_pde(contract, model)["price"]["value"], sharp=0.03)


def test_a_quantos_greeks_and_finite_differences():
    model = CEV | {"rate": 0.05} | QUANTO
    result, expected = price(CALL, model, ["vega", "rho"], type="finite_difference"), by_pde(CALL, model, ["vega"])
    assert_close(result, expected["price"]["value"])
    assert result["greeks"]["vega"]["estimate"] == pytest.approx(expected["vega"]["value"], rel=2e-3)
    assert result["greeks"]["rho"]["estimate"] == pytest.approx(-result["estimate"], rel=1e-3)


def test_a_future_has_no_drift_and_rho_leaves_it():
    result = price(PUT, BLACK_SCHOLES | {"is_future": True}, ["rho"])
    expected = 100 * math.exp(-0.05) * math.erf(0.1 / math.sqrt(2))
    assert_close(result, expected)
    rho = result["greeks"]["rho"]
    assert abs(rho["estimate"] + expected) < 4 * rho["standard_error"] < 0.04 * expected
    assert warning_codes(price(PUT, BLACK_SCHOLES | {"is_future": True} | QUANTO)) == ["unused_field"]


@pytest.mark.parametrize(
    ("model", "pointer"),
    [
        (mixed(HESTON | {"name": "A"}, MERTON | {"name": "A"}), "/model/assets/1/name"),
        (mixed(HESTON, REGIMES), "/model/assets/1/type"),
        (mixed(HESTON, {"rate": 0, "spot": 100, "volatility": -1}), "/model/assets/1/volatility"),
        (mixed(HESTON | {"is_future": True} | DIVIDEND, CEV), "/model/assets/0/dividends"),
        (mixed(CEV, HESTON | {"quanto": {"fx_volatility": 0.1, "correlation": 0}}), "/model/assets/1/quanto/rate"),
        (mixed(CEV, on_quotes(dividends=[{"time": 0.7, "amount": 150}])), "/model/assets/1/surface/times/2"),
    ],
)
def test_bad_assets_are_refused(model, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        price(CALL | {"underlying": {"type": "max"}}, model)
    assert refusal.value.errors[0].pointer == pointer
