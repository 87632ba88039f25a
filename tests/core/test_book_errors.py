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

QUARTERS = [0.25, 0.5, 0.75, 1]


def coupons(strike, cash=100, quantity=1, dates=QUARTERS):
    return {"contract": script(f"pay({cash} * (spot > {strike}))", dates), "quantity": quantity}


def value_of_coupons(strike, cash=100, dates=QUARTERS, **moved):
    return sum(formula(option("binary", strike=strike, expiry=at, cash=cash), BLACK_SCHOLES | moved) for at in dates)


@pytest.mark.parametrize("index", one_in(5, range(16)))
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


def test_a_trade_that_needs_more_paths_than_the_rest_still_shares_their_risk(monkeypatch):
    monkeypatch.delattr("pricing.portfolio.alone._change")
    strikes, weeks = (95, 100, 105), (np.arange(1, 27) / 26).tolist()
    trades = [coupons(strike, dates=weeks) | {"method": {"rel_tolerance": 0.01}} for strike in strikes]
    trades[1]["method"] = {"rel_tolerance": 5e-4}
    found = book(trades, scenarios=[{"spot_shift": 0.05}], sensitivities=["/model/spot"])
    assert sharing(found) == [True, False, True]

    def value(spot):
        return sum(value_of_coupons(strike, dates=weeks, spot=spot) for strike in strikes)

    straggler, today = found["trades"][1]["result"], value(100)
    assert half_width(straggler) <= 5e-4 * straggler["estimate"] and len(straggler["cash_flows"]) == len(weeks)
    assert is_near(found["total"], today, sharp=0.005 * today)
    assert is_near(found["scenarios"][0]["pnl"], value(105) - today, sharp=0.01 * (value(105) - today))
    slope = (value(100.001) - today) / 0.001
    assert is_near(found["total"]["sensitivities"][0], slope, sharp=0.01 * slope)


def test_dates_that_differ_by_rounding_share_a_step_unless_a_dividend_parts_them():
    days = [[0.3 - 1e-12, 0.6 - 1e-12, 1], [0.3, 0.6, 1], [0.3 + 1e-12, 0.6 + 1e-12, 1]]
    market = BLACK_SCHOLES | {"rate": 0, "dividends": [{"time": 0.3, "amount": 10}]}
    found = book([{"contract": script("pay(spot)", dates)} for dates in days], model=market)
    assert [own["result"]["diagnostics"]["steps"] for own in found["trades"]] == [4, 4, 4] and all(sharing(found))
    for own, expected in zip(found["trades"], (280, 270, 270), strict=True):
        assert is_near(own["result"], expected, sharp=0.2)
