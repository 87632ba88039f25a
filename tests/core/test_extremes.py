"""`lows` and `highs` in scripts, and built-in contracts that read them on a book's shared paths."""

import math

import numpy as np
import pytest
from scipy import stats

import pricing
from pricing.models.bridge_copula import COPULA
from pricing.portfolio.shared.reasons import ONLY_PRICE, OWN_BRIDGES
from tests.core.test_book_day import assert_near, diagnostics
from tests.core.test_portfolio import book
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MERTON,
    REGIMES,
    assert_close,
    assets,
    formula,
    option,
    price,
    request,
    script,
    warning_codes,
)
from tests.validation import fourier
from tests.validation.references import reference

KNOCK_OUT = option("barrier", knock="out", lower=90)
WATCHED_KNOCK_OUT = script("pay(max(spot - 100, 0) if low > 90 else 0)")
WITH_DIVIDEND = BLACK_SCHOLES | {"dividends": [{"time": 0.4, "amount": 5}]}


@pytest.mark.long
@pytest.mark.parametrize(
    ("built_in", "text"),
    [
        (KNOCK_OUT, "pay(max(spot - 100, 0) if lows[0] > 90 else 0)"),
        (option("barrier", "put", knock="in", upper=115), "pay(max(100 - spot, 0) * (high >= 115))"),
        (option("barrier", knock="out", lower=80, upper=140), "pay(max(spot - 100, 0) * (low > 80 and high < 140))"),
        (option("lookback", strike=105), "pay(max(highs[0] - 105, 0))"),
        (option("lookback", strike=None, strike_type="floating"), "pay(spot - low)"),
    ],
)
def test_extremes_give_the_formulas_for_continuous_monitoring(built_in, text):
    assert_close(price(script(text), abs_tolerance=0.01), formula(built_in), sharp=0.0105)


@pytest.mark.long
@pytest.mark.parametrize("model", [CEV, HESTON, MERTON, REGIMES, WITH_DIVIDEND])
def test_a_knock_out_under_each_model(model):
    known = reference(request(KNOCK_OUT, model))["price"]
    found = price(WATCHED_KNOCK_OUT, model, abs_tolerance=0.03)
    assert_close(found, known["value"], sharp=0.0315, precision=known["precision"])


def test_each_window_begins_at_the_last_date():
    """By independent returns, the second half's low over its start has the law of the first half's."""
    halves = script("pay(low / last)\nlast = spot", [0.5, 1], state={"last": 100})
    floating = formula(option("lookback", strike=None, strike_type="floating", expiry=0.5))
    assert_close(price(halves), (1 - floating / 100) * (1 + math.exp(-0.025)))


def test_a_window_may_open_later():
    events = [{"dates": [1], "watched_from": 0.5, "do": "pay(spot - low)"}]
    assert_close(
        price(script("", events=events)), formula(option("lookback", strike=None, strike_type="floating", expiry=0.5))
    )


def test_the_worst_of_correlated_assets():
    built_in = option("barrier", knock="out", lower=80, strike=90, underlying={"type": "min"})
    known = reference(request(built_in, assets(2, 0.6)))["price"]
    found = price(script("pay(max(min(spots) - 90, 0) * (min(lows) > 80))"), assets(2, 0.6), abs_tolerance=0.02)
    assert_close(found, known["value"], sharp=0.021, precision=known["precision"])


def test_twins_have_one_low():
    found = price(script("pay(abs(lows[0] - lows[1]))"), assets(2, 1.0), paths=1024)
    assert abs(found["estimate"]) < 1e-4


@pytest.mark.parametrize("correlation", [-0.9, -0.4, 0.3, 0.7, 0.95])
def test_the_copula_has_the_correlation_of_simulated_bridges(correlation):
    """A bridge's exponential variable is in proportion to its high times the fall from there to its end."""
    first, other = np.random.default_rng(0).standard_normal((2, 400, 20_000)).cumsum(axis=1)
    walks = first, correlation * first + math.sqrt(1 - correlation**2) * other
    # Broadie, Glasserman and Kou (1997) give how far a path goes beyond its highest step.
    highs = [walk.max(axis=0).clip(0) + 0.5826 for walk in walks]
    exponentials = [high * (high - walk[-1]) for high, walk in zip(highs, walks, strict=True)]
    scores = [stats.norm.ppf(stats.rankdata(own) / (own.size + 1)) for own in exponentials]
    fitted = sum(weight * correlation**power for power, weight in COPULA.items())
    assert np.corrcoef(scores)[0, 1] == pytest.approx(fitted, abs=0.025)


def test_greeks_and_sensitivities_of_a_watched_script():
    asked = {"greeks": ["delta"], "sensitivities": ["/model/volatility"], "method": {"rel_tolerance": 3e-4}}
    found = pricing.price({"contract": WATCHED_KNOCK_OUT, "model": BLACK_SCHOLES} | asked)
    known = price(KNOCK_OUT, greeks=["delta", "vega"], type="analytic")["greeks"]
    assert_near(found["greeks"]["delta"], known["delta"]["estimate"], 0.01)
    assert_near(found["sensitivities"][0], known["vega"]["estimate"], 0.5)


@pytest.mark.long
def test_a_choice_sees_the_lows():
    """The holder of a knock-out call on a share without dividends gains nothing by exercising for a token amount."""
    events = [
        {"dates": {"count": 4}, "do": "if low <= 90:\n    stop()\nexercise(1e-6)"},
        {"dates": [1], "do": "pay(max(spot - 100, 0))"},
    ]
    assert_close(price(script("", events=events), abs_tolerance=0.1), formula(KNOCK_OUT), sharp=0.105)


def test_a_window_that_began_in_the_past_has_its_closes():
    events = [{"dates": [1], "watched_from": -0.5, "do": "pay(spot - low)"}]
    history = {"times": [-0.7, -0.5, -0.2], "values": [50, 101, 92]}
    found = price(script("", events=events, history=history))
    assert_close(found, formula(option("lookback", strike=None, strike_type="floating", running_min=92)))
    assert "past_extremes" in warning_codes(found)


def test_the_low_of_a_basket_is_refused():
    with pytest.raises(pricing.RequestError, match="Use the list `lows`"):
        price(script("pay(low)", underlying={"type": "basket", "weights": [1, 1]}), assets(2))


# The same law as BLACK_SCHOLES, in a model that takes time steps.
FLAT = {"type": "local_vol", "spot": 100, "rate": 0.05, "surface": {"type": "cev", "sigma": 0.2, "beta": 1}}
CONTINUOUS = [
    KNOCK_OUT,
    option("barrier", "put", knock="in", lower=85, rebate=1, expiry=0.7),
    option("barrier", knock="out", upper=150, rebate=2, rebate_paid="expiry", expiry=0.9),
    option("lookback", strike=105, expiry=0.6),
    option("lookback", strike=None, strike_type="floating", running_min=95),
]


@pytest.mark.long
def test_built_in_barriers_and_lookbacks_share_a_walk_with_their_risk():
    scenarios = [{"id": "down", "spot_shift": -0.05}, {"id": "later", "days": 30}]
    trades = [{"contract": contract} for contract in CONTINUOUS]
    asked = {"greeks": ["delta"], "scenarios": scenarios, "sensitivities": ["/model/surface/sigma"]}
    found = book(trades, model=FLAT, method={"abs_tolerance": 0.05}, **asked)
    assert all(own.get("alone_because", ONLY_PRICE) == ONLY_PRICE for own in diagnostics(found))
    assert diagnostics(found)[1]["shared_by"] == 3
    known = [price(contract, greeks=["delta", "vega"], type="analytic") for contract in CONTINUOUS]
    for trade, expected in zip(found["trades"], known, strict=True):
        assert_close(trade["result"], expected["estimate"], sharp=0.0525)
        assert_near(trade["result"]["greeks"]["delta"], expected["greeks"]["delta"]["estimate"], 0.015)
        assert "cash_flows" not in trade["result"]
    vega = sum(own["greeks"]["vega"]["estimate"] for own in known)
    assert_near(found["total"]["sensitivities"][0], vega, 0.03 * vega)
    today = sum(own["estimate"] for own in known)
    down = sum(formula(contract, BLACK_SCHOLES | {"spot": 95}) for contract in CONTINUOUS)
    later = sum(formula(contract | {"expiry": contract["expiry"] - 30 / 365}) for contract in CONTINUOUS)
    for scenario, value in zip(found["scenarios"], (down, later), strict=True):
        assert_near(scenario["pnl"], value - today, 0.1)


def test_a_barrier_in_steps_on_shared_paths():
    """Its second step is no barrier, so it is a call that must survive for 0.3 years."""
    stepped = option("barrier", knock="out", lower=[{"until": 0.3, "level": 92}, {"until": 1}])
    logs, weights = fourier.quadrature(np.linspace(barrier := math.log(0.92), 1, 20))
    density = stats.norm.pdf(logs, 0.03 * 0.3, 0.2 * 0.3**0.5) * -np.expm1(2 * barrier * (logs - barrier) / 0.012)
    calls = [formula(option("european", expiry=0.7), BLACK_SCHOLES | {"spot": 100 * math.exp(log)}) for log in logs]
    found = book([{"contract": own} for own in (stepped, *CONTINUOUS)], model=FLAT, method={"abs_tolerance": 0.05})
    assert diagnostics(found)[0]["shared_by"] > 1
    assert_close(found["trades"][0]["result"], math.exp(-0.015) * weights @ (density * calls), sharp=0.0525)


def test_double_barriers_on_shared_paths():
    contracts = [option("barrier", knock=knock, lower=75, upper=140) for knock in ("in", "out")]
    found = book([{"contract": own} for own in contracts], model=FLAT, method={"abs_tolerance": 0.1})
    for trade, contract in zip(found["trades"], contracts, strict=True):
        assert trade["result"]["diagnostics"]["shared_by"] == 2
        assert_close(trade["result"], formula(contract), sharp=0.105)


def test_a_rebate_at_the_hit_runs_alone():
    trades = [{"contract": own} for own in (KNOCK_OUT | {"rebate": 3}, *CONTINUOUS)]
    found = book(trades, model=FLAT, method={"abs_tolerance": 0.05})
    assert "continuous monitoring" in diagnostics(found)[0]["alone_because"]
    assert_close(found["trades"][0]["result"], formula(KNOCK_OUT | {"rebate": 3}), sharp=0.0525)


def test_exact_bridges_are_kept_where_the_model_needs_no_steps():
    found = book([{"contract": own} for own in CONTINUOUS])
    assert {own["alone_because"] for own in diagnostics(found)} == {OWN_BRIDGES}


@pytest.mark.long
@pytest.mark.parametrize("model", [BLACK_SCHOLES, FLAT])
def test_a_scenario_that_reuses_todays_paths_reads_todays_lows(model):
    def no_touch(spot):
        rebate = {"knock": "in", "lower": 90, "rebate": 100, "rebate_paid": "expiry"}
        return formula(option("barrier", "put", 1, **rebate), BLACK_SCHOLES | {"spot": spot})

    pair = {"type": "multi_asset", "rate": 0.05, "correlation": 0}
    pair["assets"] = [{name: value for name, value in model.items() if name != "rate"} | {"name": n} for n in "AB"]
    scenarios = [{"shifts": {"A": {"spot_shift": shift}}} for shift in (1e-6, -0.02)]
    found = pricing.price(request(script("pay(100 * (lows[0] > 90))"), pair) | {"scenarios": scenarios})["scenarios"]
    assert_near(found[0]["pnl"], 0, sharp=0.02)
    assert_near(found[1]["pnl"], no_touch(98) - no_touch(100), sharp=0.1)


def test_closes_before_a_default_window_are_warned_of():
    aged = BLACK_SCHOLES | {"fixings": {"times": [-0.5], "values": [50]}}
    assert warning_codes(price(script("pay(low)"), aged)) == ["unwatched_closes"]
    assert not warning_codes(price(script("", events=[{"dates": [1], "watched_from": 0, "do": "pay(low)"}]), aged))


def test_the_gamma_of_a_lookback_beside_its_running_high():
    found = price(script("pay(max(max(best, high) - 90, 0))", state={"best": 100.2}), greeks=["gamma"], max_seconds=3)
    expected = price(option("lookback", strike=90, running_max=100.2), greeks=["gamma"], type="analytic")
    assert_near(found["greeks"]["gamma"], expected["greeks"]["gamma"]["estimate"], sharp=0.003)
