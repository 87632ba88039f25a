import json
import math

import numpy as np
import pytest

from pricing.estimation.run import Run
from pricing.portfolio.schema import PortfolioResult
from service.work import answer
from tests.support.requests import BLACK_SCHOLES, HESTON, PLAIN, assert_close, assets, basket, formula, option, price

CALL, PUT = option("european"), option("european", "put")
STRIP = [
    {"contract": option("european", side, strike, expiry)}
    for side in ("call", "put")
    for strike in range(60, 170, 10)
    for expiry in (0.25, 1)
]


def book(trades, **top):
    found = json.loads(answer("portfolio", {"model": BLACK_SCHOLES, "trades": trades, **top}, Run()))
    PortfolioResult.model_validate(found)
    return found


def test_trades_on_shared_paths_are_right_and_can_be_repeated_alone():
    found = book(STRIP)
    for trade, own in zip(STRIP, found["trades"], strict=True):
        assert_close(own["result"], formula(trade["contract"]))
        alone = price(trade["contract"], **own["result"]["diagnostics"]["method"])
        assert alone["estimate"] == pytest.approx(own["result"]["estimate"], rel=1e-12)
    assert_close(found["total"], sum(formula(trade["contract"]) for trade in STRIP))


@pytest.mark.parametrize(
    "trade",
    [
        {"contract": CALL},
        {"contract": CALL, "model": HESTON},
        {"contract": option("american", "put")},
        {"contract": option("asian", fixings=[0.5, 1], underlying=basket(1, 1)), "model": assets(2)},
    ],
)
def test_a_long_and_a_short_net_to_nothing(trade):
    total = book([trade | {"quantity": 7}, trade | {"quantity": -7}])["total"]
    assert (total["estimate"], total["standard_error"], total["confidence_interval"]["upper"]) == (0, 0, 0)


@pytest.mark.parametrize("method", [PLAIN | {"paths": 4_096}, {}])
def test_the_totals_error_counts_covariance(method):
    spread = [{"contract": CALL}, {"contract": option("european", strike=101), "quantity": -1}]
    runs = [book(spread, method=method | {"seed": seed}) for seed in range(150)]
    misses = np.array([run["total"]["estimate"] for run in runs]) - formula(CALL) + formula(spread[1]["contract"])
    errors = np.array([run["total"]["standard_error"] for run in runs])
    assert math.sqrt(np.mean((misses / errors) ** 2)) == pytest.approx(1, abs=0.25)
    assert np.median(errors) < 0.01


def test_a_bad_trade_spoils_nothing():
    bad = [{"id": "typo", "contract": CALL | {"strik": 1}}, 5, {"id": 9, "contract": option("asian", fixings=[1])}]
    found = book([{"id": "good", "contract": CALL, "quantity": 2}, *bad], method={"type": "analytic"})
    assert [own["error"] and own["error"]["errors"][0]["pointer"] for own in found["trades"]] == [
        None,
        "/trades/1/contract/strik",
        "/trades/2",
        "/method/type",
    ]
    assert found["total"]["left_out"] == ["typo", 2, 9]
    assert found["total"]["estimate"] == pytest.approx(2 * formula(CALL))


def test_trades_take_what_they_lack_from_the_top():
    own = {"contract": PUT, "model": BLACK_SCHOLES | {"spot": 90}, "greeks": []}
    found = book([{"contract": CALL}, own], greeks=["delta"], method={"greeks_by": "bump"})
    assert found["trades"][0]["result"]["greeks"]["delta"]["method"] == "bump"
    assert "greeks" not in found["trades"][1]["result"]
    assert_close(found["trades"][1]["result"], formula(PUT, own["model"]))


def test_total_greeks():
    delta = book([{"contract": CALL, "quantity": 3}, {"contract": PUT, "quantity": -3}], greeks=["delta"])["total"][
        "greeks"
    ]["delta"]
    assert abs(delta["estimate"] - 3) < 4 * delta["standard_error"] < 0.05


@pytest.mark.parametrize("trades", [STRIP[8:10], STRIP])
def test_scenarios_use_common_random_numbers(trades):
    scenarios = [
        {"id": "none"},
        {"spot_shift": 0.001},
        {"spot_shift": -0.2, "volatility_shift": 0.1, "rate_shift": -0.01},
    ]
    moved = [{}, {"spot": 100.1}, {"spot": 80, "volatility": 0.3, "rate": 0.04}]
    found = book(trades, scenarios=scenarios)
    for own, changes in zip(found["scenarios"], moved, strict=True):
        expected = sum(formula(t["contract"], BLACK_SCHOLES | changes) - formula(t["contract"]) for t in trades)
        assert abs(own["pnl"]["estimate"] - expected) <= 4 * own["pnl"]["standard_error"] <= 0.04 * abs(expected)
    assert found["scenarios"][1]["pnl"]["standard_error"] < 0.2 * found["total"]["standard_error"]


def test_an_empty_book_is_worth_nothing():
    assert book([])["total"]["estimate"] == 0


def test_a_choice_that_no_trade_needs_is_refused():
    [trade] = book([{"contract": CALL}], method={"exercise": {"degree": 3}})["trades"]
    assert trade["error"]["errors"][0]["pointer"] == "/method/exercise"
