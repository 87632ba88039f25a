"""`solve`, and what a structurer reads beside the price: the final state and the expected life."""

import json
import math

import pytest
from scipy import optimize
from scipy.stats import norm

import pricing
from pricing.estimation.run import Paused, Run
from service.jobs import checkpoint
from service.work import answer
from tests.core.test_book_day import assert_near
from tests.support.requests import BLACK_SCHOLES, digits, formula, option, price, request, script, warning_codes
from tests.validation import solutions

CALL = script("pay(max(spot - x, 0))", parameters={"x": 100})
KNOCK_OUT = script("pay(max(spot - 100, 0) * (low > x))", parameters={"x": 80})
CONVERTIBLE = script("pay(x + min(spot, 100))", parameters={"x": 0})


def to_solve(contract, goal, between=None, greeks=(), **method):
    solve = {"parameter": "x", "price": goal, "between": between}
    return request(contract, greeks=greeks, **method) | {"solve": solve}


def assert_solved(result, root, widest):
    found, ends = result["solution"]["estimate"], result["solution"]["confidence_interval"]
    assert ends["lower"] <= found <= ends["upper"] <= ends["lower"] + widest
    assert 2 * (ends["lower"] - found) <= root - found <= 2 * (ends["upper"] - found)


@pytest.mark.parametrize("between", [None, [50, 200]])
def test_a_strike(between):
    result = pricing.price(to_solve(CALL, goal := formula(option("european", strike=117)), between))
    assert_solved(result, 117, 0.05)
    assert result["estimate"] == pytest.approx(goal, rel=1e-3)
    assert sum(flow["estimate"] for flow in result["cash_flows"]) == pytest.approx(result["estimate"])


def test_a_barrier():
    result = pricing.price(to_solve(KNOCK_OUT, formula(option("barrier", knock="out", lower=93)), [70, 99]))
    assert_solved(result, 93, 0.1)


def test_a_coupon_with_funding_and_the_risk_at_it():
    value = 100 * math.exp(-0.05) - formula(option("european", "put"))
    result = pricing.price(to_solve(CONVERTIBLE | {"funding_spread": 0.01}, 100, greeks=["rho"], rel_tolerance=1e-4))
    assert_solved(result, coupon := (100 * math.exp(0.01) - value) * math.exp(0.05), 0.03)
    put_rho = price(option("european", "put"), greeks=["rho"], type="analytic")["greeks"]["rho"]["estimate"]
    assert_near(result["greeks"]["rho"], math.exp(-0.01) * (-(coupon + 100) * math.exp(-0.05) - put_rho), 0.8)


def test_a_price_of_zero():
    assert_solved(pricing.price(to_solve(script("pay(spot - x)", parameters={"x": 0}), 0)), 100 * math.exp(0.05), 0.03)


@pytest.mark.long
def test_a_strike_with_early_exercise():
    put = option("bermudan", "put", 108, exercise_dates={"count": 4})
    contract = script("exercise(x - spot)", {"count": 4}, parameters={"x": 100})
    goal = price(put, type="finite_difference")["estimate"]
    assert_solved(pricing.price(to_solve(contract, goal, rel_tolerance=0.003)), 108, 0.3)


def test_the_interval_reaches_far_where_the_price_is_flat():
    root = 62
    result = pricing.price(to_solve(KNOCK_OUT, formula(option("barrier", knock="out", lower=root))))
    ends = result["solution"]["confidence_interval"]
    assert warning_codes(result).count("flat_price") == 1
    assert -100 <= ends["lower"] < root < ends["upper"] < 85


def test_a_price_that_turns_round_within_the_range():
    straddle = script("pay(abs(spot - x))", parameters={"x": 90})

    def miss(strike):
        return sum(formula(option("european", side, strike)) for side in ("call", "put")) - 20

    assert_solved(pricing.price(to_solve(straddle, 20, [50, 160])), optimize.brentq(miss, 50, 100), 0.15)


def test_no_root_gives_the_prices_at_both_ends():
    with pytest.raises(pricing.RequestError) as refusal:
        pricing.price(to_solve(CALL, 50, [90, 110]))
    [fault] = refusal.value.errors
    assert fault.pointer == "/solve/between"
    for strike, text in zip((90, 110), fault.detail.removeprefix("The price is ").split(" and "), strict=False):
        assert float(text.split()[0]) == pytest.approx(formula(option("european", strike=strike)), rel=0.005)


@pytest.mark.parametrize(
    ("body", "pointer"),
    [
        (to_solve(option("european"), 5), "/solve"),
        (to_solve(script("pay(y)", parameters={"y": 1}), 5), "/solve/parameter"),
        (to_solve(script("pay(x[0])", parameters={"x": [1]}), 5), "/solve/parameter"),
        (to_solve(CALL, 5, [110, 90]), "/solve/between/1"),
        (to_solve(script("pay(10 if x > 2 else 0)", parameters={"x": 1}), 5, [0, 5]), "/solve/price"),
        (to_solve(script("pay(spot * log(x))", parameters={"x": 1}), 5, [-1, 5]), "/contract/events/0/do"),
    ],
)
def test_refusals(body, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        pricing.price(body)
    assert refusal.value.errors[0].pointer == pointer


def test_a_solve_resumes_from_a_checkpoint_with_the_same_digits():
    body, journal, pauses = to_solve(KNOCK_OUT, 8, [70, 99], rel_tolerance=0.005), [], 0

    def pause_after_a_step(run):
        if run.has_advanced:
            raise Paused

    while True:
        run = Run(journal=journal, pulse=pause_after_a_step)
        try:
            resumed = json.loads(answer("price", body, run))
            break
        except Paused:
            journal, pauses = checkpoint.load(checkpoint.dump(run.journal)), pauses + 1
    assert pauses > 3 and digits(resumed) == digits(json.loads(answer("price", body, Run())))


@pytest.mark.long
def test_a_sweep_of_solutions():
    records = [solutions.trial(0, index, seconds=20) for index in range(24)]
    assert not any(record["raised"] for record in records)
    misses = [record["miss"] for record in records if record["miss"] is not None]
    assert len(misses) >= 20 and max(misses) <= 2


def test_the_final_state_and_the_expected_life():
    events = [
        {"dates": [0.5], "do": "if spot > 105:\n    is_called = True\n    pay(1)\n    stop()"},
        {"dates": [1], "do": "last = spot\npay(1)"},
    ]
    found = price(script("", events=events, state={"is_called": False, "last": 0, "list": [1, 2]}))
    early = {"strike": 105, "expiry": 0.5}
    chance = math.exp(0.025) * formula(option("binary", **early))
    assert list(found["final_state"]) == ["is_called", "last"]
    assert_near(found["final_state"]["is_called"], chance, 0.005)
    assert_near(
        found["final_state"]["last"], math.exp(0.05) * formula(option("binary", "put", pays="asset", **early)), 0.5
    )
    assert_near(found["expected_life"], 1 - chance / 2, 0.003)


def test_the_chance_of_a_continuous_knock_in():
    found = price(script("hit = low <= 85\npay(spot)", state={"hit": False}))
    untouched = formula(option("barrier", knock="in", lower=85, strike=1e6, rebate=1), BLACK_SCHOLES)
    assert_near(found["final_state"]["hit"], 1 - math.exp(0.05) * untouched, 0.01)


@pytest.mark.parametrize("goal", [3.5, 18.2])
def test_a_count_whose_trials_lie_on_a_line_still_has_no_root(goal):
    body = to_solve(script("if i < x:\n    pay(1)", {"count": 40}, parameters={"x": 10}), goal)
    with pytest.raises(pricing.RequestError, match="jumps from"):
        pricing.price(body | {"model": BLACK_SCHOLES | {"rate": 0}})


@pytest.mark.long
@pytest.mark.parametrize("goal", [0.001, 0.003, 0.01])
@pytest.mark.parametrize("seed", range(4))
def test_a_goal_that_few_rough_paths_reach(goal, seed):
    root = 100 * math.exp(0.03 + 0.2 * norm.isf(goal / 100 * math.exp(0.05)))
    found = pricing.price(to_solve(script("pay(100 * (spot > x))", parameters={"x": 100}), goal, seed=seed))
    assert_solved(found, root, widest=10)


def test_a_relative_tolerance_at_a_price_of_0_is_warned_of():
    found = pricing.price(to_solve(script("pay(spot - x)", parameters={"x": 100}), 0, rel_tolerance=1e-6))
    assert warning_codes(found) == ["unused_field"]


def test_a_flag_that_is_only_reported_is_not_unused():
    assert not warning_codes(price(script("lost = spot < 90\npay(spot)", state={"lost": False})))
