import json
import math

import numpy as np
import pytest

from pricing.estimation.run import Run
from pricing.portfolio.schema import PortfolioResult
from service.work import answer
from tests.support import oracle
from tests.support.requests import (
    BLACK_SCHOLES,
    HESTON,
    MERTON,
    PLAIN,
    assert_close,
    assets,
    basket,
    formula,
    half_width,
    option,
)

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


def test_trades_on_shared_paths_are_right():
    found = book(STRIP)
    for trade, own in zip(STRIP, found["trades"], strict=True):
        assert_close(own["result"], formula(trade["contract"]))
    assert sum("shared_by" in own["result"]["diagnostics"] for own in found["trades"]) > 30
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


@pytest.mark.long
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


def holds(figure, expected):
    return figure["confidence_interval"]["lower"] <= expected <= figure["confidence_interval"]["upper"]


def test_a_bracket_counts_in_the_total_and_in_each_scenario():
    put = option("american", "put")
    found = book([{"contract": put}], scenarios=[{"spot_shift": -0.15}])
    before, after = (oracle.american(put, BLACK_SCHOLES | {"spot": spot}) for spot in (100, 85))
    for figure, expected in ((found["total"], before), (found["scenarios"][0]["pnl"], after - before)):
        assert holds(figure, expected)
        assert abs(figure["estimate"] - expected) <= 2 * figure["standard_error"] < 0.025


def test_rare_jumps_count_in_a_total_as_in_its_trade():
    model = MERTON | {"jumps": [{"intensity": 0.01, "log_mean": -0.3, "log_std": 0.1}]}
    put = option("european", "put", 95, 1 / 365)
    found = book([{"contract": put, "quantity": 3}], model=model, method={"paths": 1_024})
    assert half_width(found["total"]) == pytest.approx(3 * half_width(found["trades"][0]["result"]), rel=0.05)
    assert holds(found["total"], 3 * formula(put, model))


@pytest.mark.parametrize("method", [{}, {"scheme": "euler", "steps": 4, "paths": 65_536}])
def test_step_bias_counts_in_a_scenario_as_far_as_it_does_not_cancel(method):
    shifts = (0.001, -0.2)
    found = book([{"contract": CALL}], model=HESTON, method=method, scenarios=[{"spot_shift": s} for s in shifts])
    for own, shift in zip(found["scenarios"], shifts, strict=True):
        expected = oracle.heston(CALL, HESTON | {"spot": 100 * (1 + shift)}) - oracle.heston(CALL, HESTON)
        assert abs(own["pnl"]["estimate"] - expected) <= 4 * own["pnl"]["standard_error"]
        assert half_width(own["pnl"]) < (0.05 if method else 0.005) * abs(expected)


def test_an_empty_book_is_worth_nothing():
    assert book([])["total"]["estimate"] == 0


def test_a_choice_that_no_trade_needs_is_refused():
    [trade] = book([{"contract": CALL}], method={"exercise": {"degree": 3}})["trades"]
    assert trade["error"]["errors"][0]["pointer"] == "/method/exercise"
