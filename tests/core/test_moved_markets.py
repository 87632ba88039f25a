"""A market that a Greek or a scenario moves is the market that a new request would send."""

import copy
import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import pricing
from pricing.market.local_fit import fit_to
from pricing.models.shift import Shift
from pricing.request import PriceRequest
from tests.core.test_portfolio import book
from tests.support.requests import BLACK_SCHOLES, HESTON, assert_close, formula, option, price, request, warning_codes
from tests.support.smiles import index_quotes, on_quotes

CLEAN = index_quotes(times=(0.25, 0.5, 1))
NOISY = CLEAN | {"values": (CLEAN["values"] + 2e-3 * np.random.default_rng(0).standard_normal((3, 10))).tolist()}
DIGITAL, BY_PDE = option("binary", "put", cash=100), {"type": "finite_difference", "steps": 400}
KNOCK_IN = {
    "type": "script",
    "expiry": 1,
    "state": {"hit": False},
    "events": [
        {"dates": [0, 0.5, 1], "do": "hit = hit or spot < level"},
        {"dates": [1], "do": "pay(min(spot, 100) if hit else 100)"},
    ],
}


def moved_by_hand(model, spot_shift=0, volatility_shift=0, rate_shift=0):
    moved = copy.deepcopy(model) | {"rate": model["rate"] + rate_shift}
    moved["spot"] = float(Decimal(str(model["spot"])) * (1 + Decimal(str(spot_shift))))
    if "surface" in model:
        moved["surface"]["values"] = np.add(model["surface"]["values"], volatility_shift).tolist()
    elif "volatility" in model:
        moved["volatility"] += volatility_shift
    else:
        moved["v0"] = (math.sqrt(model["v0"]) + volatility_shift) ** 2
    return moved


def in_scenario(contract, model, scenario, **method):
    [moved] = book([{"contract": contract}], model=model, scenarios=[scenario], method=method)["scenarios"]
    assert not moved["left_out"]
    return moved


scenarios = st.fixed_dictionaries(
    {
        "spot_shift": st.integers(-40, 30).map(lambda percent: percent / 100),
        "volatility_shift": st.integers(-5, 10).map(lambda points: points / 100),
        "rate_shift": st.sampled_from([0, -0.01, 0.02]),
    }
)


@pytest.mark.long
@settings(max_examples=20, phases=[Phase.explicit, Phase.generate])
@given(st.sampled_from([BLACK_SCHOLES, HESTON, on_quotes(NOISY)]), scenarios, st.booleans())
@example(on_quotes(NOISY), {"spot_shift": -0.3, "volatility_shift": 0.1}, False)
@example(BLACK_SCHOLES, {"spot_shift": -0.4}, True)
@example(BLACK_SCHOLES, {"spot_shift": -0.8}, True)
def test_a_scenario_is_the_market_moved_by_hand(model, scenario, is_note):
    """The note's level is where the moved spot lands, and the digital's strike is just above that."""
    moved = moved_by_hand(model, **scenario)
    contract = DIGITAL | {"strike": moved["spot"] + 2}
    if is_note:
        contract = KNOCK_IN | {"parameters": {"level": moved["spot"]}}
    pnl = in_scenario(contract, model, scenario, abs_tolerance=0.1)["pnl"]
    after, before = (price(contract, market, abs_tolerance=0.3, seed=1) for market in (moved, model))
    error = math.hypot(pnl["standard_error"], after["standard_error"], before["standard_error"])
    change = after["estimate"] - before["estimate"]
    # A large change is only run to a half-width of 1% of itself.
    assert abs(pnl["estimate"] - change) < 4 * error < 1.5 + 0.02 * abs(change)


@pytest.mark.parametrize("shift", [Shift(spot=-0.3, volatility=0.1), Shift(volatility=1e-3), Shift(rate=0.02)])
def test_a_fit_does_not_depend_on_where_it_starts(shift):
    moved = PriceRequest.read(request(DIGITAL, on_quotes(NOISY))).model.shifted(shift)
    assert moved.fit.errors == pytest.approx(fit_to(moved.market, None).errors, abs=5e-6)


def vega_by_hand(step):
    up, down = (price(DIGITAL, moved_by_hand(on_quotes(NOISY), 0, size), **BY_PDE) for size in (step, -step))
    return (up["estimate"] - down["estimate"]) / (2 * step)


@pytest.mark.long
def test_vega_on_noisy_quotes_is_that_of_new_requests():
    vega = price(DIGITAL, on_quotes(NOISY), ["vega"], **BY_PDE)["greeks"]["vega"]["estimate"]
    assert [vega_by_hand(1e-3), vega_by_hand(5e-3)] == pytest.approx([vega, vega], rel=0.01)


@pytest.mark.parametrize("expiry", [0.75, 2])
def test_the_slopes_in_noisy_quotes_add_up_to_the_vega_of_new_requests(expiry):
    put = option("european", "put", 95, expiry)
    body = request(put, on_quotes(NOISY), paths=1 << 16) | {"sensitivities": ["/model/surface"]}
    up, down = (price(put, moved_by_hand(on_quotes(NOISY), 0, size), **BY_PDE) for size in (2e-3, -2e-3))
    total = sum(slope["estimate"] for slope in pricing.price(body)["sensitivities"])
    assert total == pytest.approx((up["estimate"] - down["estimate"]) / 4e-3, rel=0.02)


EVENT_WEEK = {"times": [0.02, 0.08], "strikes": [90, 100, 110], "values": [[0.63, 0.6, 0.59], [0.35, 0.32, 0.31]]}


@pytest.mark.parametrize(
    ("model", "shift", "code"),
    [
        (on_quotes(EVENT_WEEK), -0.1, "arbitrage_repaired"),
        (BLACK_SCHOLES | {"volatility": {"times": [0.02, 0.08], "values": [0.6, 0.32]}}, -0.1, "arbitrage_repaired"),
        (BLACK_SCHOLES, -0.25, "volatility_floored"),
    ],
)
@pytest.mark.parametrize("method", [{"rel_tolerance": 0.05}, {"paths": 1_024}], ids=["shared", "alone"])
def test_a_scenario_passes_on_the_warnings_of_its_market(model, shift, code, method):
    call = option("european", expiry=0.08)
    assert warning_codes(price(call, model, **method)) == []
    for size, is_expected in ((shift, True), (-shift, False)):
        warnings = in_scenario(call, model, {"volatility_shift": size}, **method)["warnings"]
        assert (code in [warning["code"] for warning in warnings]) == is_expected


@pytest.mark.parametrize("last", [0.198, 0.2, 0.202])
def test_a_short_last_period_does_not_set_the_years_after_it(last):
    """The variance goes on at its mean since half a year, which is that of a Black-Scholes price."""
    flat = {"times": [0.5, 0.96, 1], "strikes": [80, 100, 120], "values": [[0.2] * 3, [0.2] * 3, [last] * 3]}
    call, variance = option("european", expiry=3), last**2 + 2 * (last**2 - 0.5 * 0.2**2) / 0.5
    result = price(call, on_quotes(flat))
    assert_close(result, formula(call, BLACK_SCHOLES | {"rate": 0.03, "volatility": math.sqrt(variance / 3)}))
    assert warning_codes(result) == ["past_the_quotes"]
    assert warning_codes(price(call | {"expiry": 1.1}, on_quotes(flat), paths=256)) == []


@pytest.mark.parametrize(("field", "level"), [("rate", 0.03), ("dividend_yield", 0.03), ("volatility", 0.2)])
def test_a_wild_last_forward_is_pointed_out_where_a_trade_runs_past_it(field, level):
    def codes(step, expiry):
        curve = {"times": [0.98, 1], "values": [level, level + step]}
        return warning_codes(price(option("european", expiry=expiry), BLACK_SCHOLES | {field: curve}, type="analytic"))

    assert (codes(0.003, 3), codes(0.003, 1), codes(0.0001, 3)) == (["wild_forward"], [], [])


@pytest.mark.parametrize("field", ["values", "discount_factors"])
@pytest.mark.parametrize("first", [0, 0.25])
def test_a_curve_with_a_point_moved_is_the_curve_sent_so(field, first):
    def model(middle):
        numbers = [1.0, middle, 0.96] if field == "discount_factors" else [0.03, middle, 0.04]
        body = request(option("european"), HESTON | {"rate": {"times": [first, 0.5, 1], field: numbers}})
        return PriceRequest.read(body).model

    moved, times = model(0.5).rate.with_point_moved(field, 1, 0.25), np.linspace(0, 2, 17)
    assert moved == model(0.75).rate
    assert np.array_equal(model(0.5).with_fields(rate=moved).log_discount(times), model(0.75).log_discount(times))


def test_a_wild_last_forward_is_pointed_out_on_a_long_curve_and_for_a_late_payment():
    def codes(times, expiry, lag):
        bond = {"type": "script", "expiry": expiry, "events": [{"dates": [expiry], "do": "pay(1)", "paid_after": lag}]}
        return warning_codes(price(bond, BLACK_SCHOLES | {"rate": {"times": times, "values": [0.03, 0.031]}}))

    assert codes([9.99, 10], 12, 0) == codes([0.99, 1], 1, 4) == ["wild_forward"]
    assert codes([9, 10], 12, 0) == []
