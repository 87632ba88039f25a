"""A book's error bars where shared paths could hide something, and the trades that leave those paths."""

import json

import numpy as np
import pytest

from pricing.estimation.run import Run
from service.work import answer
from tests.core.test_books import is_near, sharing
from tests.core.test_portfolio import book
from tests.support.long import one_in
from tests.support.requests import BLACK_SCHOLES, formula, half_width, option, script
from tests.validation import books

QUARTERS, WEEKS = [0.25, 0.5, 0.75, 1], (np.arange(1, 53) / 52).tolist()


def coupons(strike, cash=100, quantity=1, dates=QUARTERS):
    return {"contract": script(f"pay({cash} * (spot > {strike}))", dates), "quantity": quantity}


def value_of_coupons(strike, cash=100, dates=QUARTERS, **moved):
    return sum(formula(option("binary", strike=strike, expiry=at, cash=cash), BLACK_SCHOLES | moved) for at in dates)


@pytest.mark.parametrize("index", one_in(7, range(24)))
def test_random_books_against_formulas(index):
    body, truths = books.draw(0, index)
    found = json.loads(answer("portfolio", body, Run()))
    misses = books.misses(found, truths)
    assert max(misses["total"] + misses["pnl"]) < 2 and max(misses["slopes"]) < 4
    held = zip(body["trades"], found["trades"], strict=True)
    gross = sum(abs(trade["quantity"] * own["result"]["estimate"]) for trade, own in held)
    assert max(map(half_width, [found["total"], *(own["pnl"] for own in found["scenarios"])])) < 0.05 * gross


@pytest.mark.parametrize("shift", [1e-5, 1e-4])
def test_many_trades_with_one_level_that_no_path_may_cross(shift):
    """The calls' changes vary from path to path, which tells nothing of the digitals'."""
    contracts = [option("binary", cash=cash) for cash in range(100, 150)]
    contracts += [option("european", strike=strike) for strike in range(95, 105)]
    expected = sum(formula(own, BLACK_SCHOLES | {"spot": 100 * (1 + shift)}) - formula(own) for own in contracts)
    for seed in range(6):
        method = {"seed": seed, "rel_tolerance": 0.01}
        found = book([{"contract": own} for own in contracts], scenarios=[{"spot_shift": shift}], method=method)
        pnl = found["scenarios"][0]["pnl"]
        assert all(sharing(found))
        assert abs(pnl["estimate"] - expected) < 2 * half_width(pnl) < 0.01 * found["total"]["estimate"]


def test_trades_that_offset_each_other_on_every_path_so_far():
    trades = [coupons(100), coupons(100.0005, quantity=-1)]
    today, moved = (value_of_coupons(100, spot=own) - value_of_coupons(100.0005, spot=own) for own in (100, 120))
    for seed in range(4):
        found = book(trades, scenarios=[{"spot_shift": 0.2}], method={"seed": seed, "rel_tolerance": 0.003})
        for own, expected in ((found["total"], today), (found["scenarios"][0]["pnl"], moved - today)):
            assert abs(own["estimate"] - expected) < 2 * half_width(own) < 0.003 * value_of_coupons(100)


@pytest.mark.long
def test_a_trade_that_outlasts_the_rest_still_shares_their_risk(monkeypatch):
    monkeypatch.delattr("pricing.portfolio.alone._change")
    terms = (95, WEEKS), (100, QUARTERS), (105, WEEKS), (110, WEEKS)
    trades = [coupons(strike, dates=dates) for strike, dates in terms]
    trades[1]["method"] = {"rel_tolerance": 4e-4}
    found = book(trades, scenarios=[{"spot_shift": 0.05}], sensitivities=["/model/spot"])
    assert sharing(found) == [True, False, True, True]

    def value(spot):
        return sum(value_of_coupons(strike, dates=dates, spot=spot) for strike, dates in terms)

    straggler, today = found["trades"][1]["result"], value(100)
    assert half_width(straggler) <= 5e-4 * straggler["estimate"] and len(straggler["cash_flows"]) == len(QUARTERS)
    assert is_near(found["total"], today, sharp=0.001 * today)
    assert is_near(found["scenarios"][0]["pnl"], value(105) - today, sharp=0.01 * (value(105) - today))
    slope = (value(100.001) - today) / 0.001
    assert is_near(found["total"]["sensitivities"][0], slope, sharp=0.01 * slope)


@pytest.mark.long
def test_a_trade_that_needs_far_more_paths_has_its_risk_alone():
    large = coupons(110, quantity=1_000)
    trades = [coupons(strike, dates=WEEKS) | {"method": {"rel_tolerance": 0.02}} for strike in (95, 100, 105)]
    found = book([*trades, large | {"method": {"rel_tolerance": 3e-4}}], sensitivities=["/model/spot"])
    assert sharing(found) == [True, True, True, False]

    def value(spot):
        small = sum(value_of_coupons(strike, dates=WEEKS, spot=spot) for strike in (95, 100, 105))
        return small + 1_000 * value_of_coupons(110, spot=spot)

    slope = (value(100.001) - value(99.999)) / 0.002
    assert is_near(found["total"]["sensitivities"][0], slope, sharp=0.002 * slope)


@pytest.mark.parametrize("others", [0, 8])
def test_a_call_spread_that_is_all_but_a_digital(others):
    held = [(option("european", strike=100), 10_000), (option("european", strike=100.01), -10_000)]
    held += [(option("european", strike=90 + number), 1) for number in range(others)]
    expected = sum(units * (formula(own, BLACK_SCHOLES | {"spot": 100.01}) - formula(own)) for own, units in held)
    trades = [{"contract": own, "quantity": units} for own, units in held]
    for seed in range(20):
        found = book(trades, scenarios=[{"spot_shift": 1e-4}], method={"seed": seed})
        pnl = found["scenarios"][0]["pnl"]
        assert all(sharing(found)) == bool(others)
        assert abs(pnl["estimate"] - expected) < 2 * half_width(pnl) < 0.05 * found["total"]["estimate"]


def test_a_scenario_that_widens_one_trades_tail_beside_a_wilder_asset():
    listed = [{"name": "A", "spot": 100, "volatility": 0.25}, {"name": "B", "spot": 100, "volatility": 1}]
    market, years = {"type": "multi_asset", "rate": 0.05, "correlation": 0.3, "assets": listed}, [1, 4, 7, 10]
    strikes = range(90, 125, 5)
    trades = [{"contract": script(f"pay(max(spot - {own}, 0))", years, expiry=10), "assets": ["A"]} for own in strikes]
    trades.append({"contract": script("pay(max(100 - spots[1], 0))", [0.5, 1])})
    calls = [option("european", strike=strike, expiry=year) for strike in strikes for year in years]
    moved, today = (sum(formula(own, BLACK_SCHOLES | {"volatility": v}) for own in calls) for v in (0.65, 0.25))
    scenario = {"shifts": {"A": {"volatility_shift": 0.4}}}
    found = book(trades, model=market, scenarios=[scenario], method={"rel_tolerance": 0.01})
    assert all(sharing(found))
    assert is_near(found["scenarios"][0]["pnl"], moved - today, sharp=0.02 * (moved - today))


def test_dates_that_differ_by_rounding_share_a_step_and_come_after_their_dividend():
    days = [[0.3 - 1e-12, 0.6 - 1e-12, 1], [0.3, 0.6, 1], [0.3 + 1e-12, 0.6 + 1e-12, 1]]
    market = BLACK_SCHOLES | {"rate": 0, "dividends": [{"time": 0.3, "amount": 10}]}
    found = book([{"contract": script("pay(spot)", dates)} for dates in days], model=market)
    assert [own["result"]["diagnostics"]["steps"] for own in found["trades"]] == [3, 3, 3] and all(sharing(found))
    assert all(is_near(trade["result"], 270, sharp=0.2) for trade in found["trades"])
