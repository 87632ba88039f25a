"""Each contract's terms, against QuantLib, quadrature and limiting cases."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import QuantLib as ql  # noqa: N813
from scipy import integrate, stats

from pricing.request import PriceRequest
from pricing.valuation.inner_value import by_formula
from tests.support import oracle
from tests.support.requests import (
    BLACK_SCHOLES,
    HESTON,
    MERTON,
    PLAIN,
    REGIMES,
    assert_close,
    assets,
    basket,
    formula,
    option,
    price,
    request,
    warning_codes,
)

YIELDING = BLACK_SCHOLES | {"dividend_yield": 0.02, "volatility": 0.3}
DISCOUNT = math.exp(-0.05)


def assert_both_ways(contract, model, expected, precision=1e-8):
    assert formula(contract, model) == pytest.approx(expected, abs=precision)
    assert_close(price(contract, model), expected, precision=precision)


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize("level", [{"lower": 88}, {"upper": 115}])
@pytest.mark.parametrize("strike", [80, 100, 120])
def test_single_barriers(side, knock, level, strike):
    contract = option("barrier", side, strike, knock=knock, rebate=2, **level)
    assert_both_ways(
        contract, YIELDING, oracle.valued(contract, ql.AnalyticBarrierEngine(oracle.process(YIELDING))).NPV()
    )


@pytest.mark.parametrize("rate", [0.3, -0.05])
@pytest.mark.parametrize("levels", [(80, 125), (97, 102)])
def test_a_double_barrier_pays_its_rebate_at_the_hit(rate, levels):
    # The value of 1 at the exit from a corridor, from the sine series of the survival probability.
    low, high = np.log(np.array(levels) / 100)
    width, drift, n = high - low, rate / 0.04 - 0.5, np.arange(1, 400_001)
    waves = n * np.pi / width
    weights = (
        2
        / width
        * np.sin(-waves * low)
        * waves
        * (np.exp(drift * low) - (-1) ** n * np.exp(drift * high))
        / (drift**2 + waves**2)
    )
    decays = 0.02 * (drift**2 + waves**2) + rate
    expected = 1 - weights @ np.exp(-decays) - rate * weights @ (-np.expm1(-decays) / decays)
    contract = option("barrier", strike=500, knock="out", lower=levels[0], upper=levels[1], rebate=1)
    model = BLACK_SCHOLES | {"rate": rate}
    assert formula(contract, model) == pytest.approx(expected, abs=1e-8)
    assert_close(price(contract, model, abs_tolerance=2e-5), expected, sharp=2e-5, precision=1e-8)


def test_a_barrier_that_ends_early():
    contract = option("barrier", knock="out", lower=[{"until": 0.5, "level": 90}])
    barrier, step = math.log(0.9), 0.2 * math.sqrt(0.5)

    def surviving_value(x):
        rest = formula(option("european", expiry=0.5), BLACK_SCHOLES | {"spot": 100 * math.exp(x)})
        return stats.norm.pdf(x, 0.015, step) * -math.expm1(2 * barrier * (x - barrier) / step**2) * rest

    assert_close(price(contract), math.exp(-0.025) * integrate.quad(surviving_value, barrier, 1.5)[0])


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"knock": "out", "lower": 100}, 3),
        ({"knock": "out", "lower": 101, "rebate_paid": "expiry"}, 3 * DISCOUNT),
        ({"knock": "out", "lower": 80, "touched": True}, 0),
        ({"knock": "out", "lower": 80, "touched": True, "rebate_paid": "expiry"}, 3 * DISCOUNT),
        ({"knock": "out", "upper": 100, "monitoring": [0, 1]}, 3),
        ({"knock": "in", "upper": 99}, 10.450583572),
    ],
)
def test_barriers_already_hit(terms, expected):
    assert_both_ways(option("barrier", rebate=3, **terms), BLACK_SCHOLES, expected)


def test_a_discrete_barrier_ignores_todays_spot():
    contract = option("barrier", knock="out", lower=110, monitoring=[1])
    assert_close(price(contract), formula(option("european", strike=110)) + 10 * formula(option("binary", strike=110)))


def test_a_certain_path_hits_its_barrier_at_the_right_time():
    result = price(option("barrier", knock="out", upper=102, rebate=1), BLACK_SCHOLES | {"volatility": 0})
    assert result["estimate"] == pytest.approx(100 / 102, abs=1e-9)


def test_a_heston_barrier():
    # QuantLib 1.44's FdHestonBarrierEngine on a 400 × 600 × 160 grid.
    assert_close(
        price(option("barrier", knock="out", lower=85), HESTON, abs_tolerance=0.02), 9.2186, sharp=0.02, precision=3e-4
    )


def test_jumps_inside_a_step_reach_a_barrier():
    # With no diffusion and no drift, the first jump knocks out.
    intensity = 2
    jumps = [{"intensity": intensity, "log_mean": -1, "log_std": 0}]
    model = MERTON | {"volatility": 0, "jumps": jumps, "dividend_yield": 0.05 - intensity * math.expm1(-1)}
    expected = intensity / (intensity + 0.05) * -math.expm1(-intensity - 0.05)
    assert_close(price(option("barrier", strike=200, knock="out", lower=50, rebate=1), model), expected)


@pytest.mark.parametrize("contract", [option("lookback"), option("barrier", knock="out", lower=90)])
def test_many_tiny_jumps_are_a_diffusion(contract):
    model = MERTON | {"volatility": 0.2, "jumps": [{"intensity": 40, "log_mean": 0, "log_std": 1e-7}]}
    assert_close(price(contract, model, rel_tolerance=5e-3), formula(contract), sharp=0.1)


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("strike", [None, 90, 110])
@pytest.mark.parametrize("dividend_yield", [0.02, 0.05])
def test_lookbacks(side, strike, dividend_yield):
    model, wants_max = YIELDING | {"dividend_yield": dividend_yield}, (side == "call") == bool(strike)
    running = {"running_max": 105} if wants_max else {"running_min": 95}
    contract = option("lookback", side, strike, strike_type="fixed" if strike else "floating", **running)
    # QuantLib's formula is 0 / 0 when the rate equals the yield.
    market, extreme = oracle.process(model | {"dividend_yield": dividend_yield + 1e-8}), next(iter(running.values()))
    if strike:
        peer = ql.ContinuousFixedLookbackOption(extreme, oracle.payoff(contract), oracle.exercise(contract))
        peer.setPricingEngine(ql.AnalyticContinuousFixedLookbackEngine(market))
    else:
        payoff = ql.FloatingTypePayoff(ql.Option.Call if side == "call" else ql.Option.Put)
        peer = ql.ContinuousFloatingLookbackOption(extreme, payoff, oracle.exercise(contract))
        peer.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(market))
    assert_both_ways(contract, model, peer.NPV(), precision=5e-6)


def test_a_discrete_lookback():
    # Broadie, Glasserman and Kou (1999): 5 dates.
    contract = option("lookback", "put", None, 0.5, strike_type="floating", monitoring={"count": 5})
    assert_close(price(contract, BLACK_SCHOLES | {"rate": 0.1, "volatility": 0.3}), 10.06425, precision=1e-4)


@pytest.mark.parametrize("outer", ["call", "put"])
@pytest.mark.parametrize("inner", ["call", "put"])
def test_compounds(outer, inner):
    def payoff(z):
        spot = 100 * math.exp(-0.015 * 0.5 + 0.3 * math.sqrt(0.5) * z)
        value = formula(option("european", inner, expiry=0.5), YIELDING | {"spot": spot}) - 8
        return stats.norm.pdf(z) * max(value if outer == "call" else -value, 0)

    expected = math.exp(-0.025) * integrate.quad(payoff, -9, 9, points=np.linspace(-1, 1, 21), limit=200)[0]
    assert_both_ways(
        option("compound", outer, 8, 0.5, inner=option("european", inner)), YIELDING, expected, precision=1e-6
    )


@pytest.mark.parametrize("model", [HESTON, MERTON])
def test_a_compound_that_costs_nothing_is_its_inner_option(model):
    contract = option("compound", strike=0, expiry=0.5, inner=option("european"))
    assert_close(price(contract, model), formula(option("european"), model))


@pytest.mark.parametrize(("inner_expiry", "inner_value"), [(0, 10), (0.5, None)])
def test_a_compound_that_expires_today(inner_expiry, inner_value):
    inner = option("european", strike=90, expiry=inner_expiry)
    result = price(option("compound", strike=5, expiry=0, inner=inner), HESTON, abs_tolerance=0.05)
    assert_close(result, (inner_value or oracle.heston(inner, HESTON)) - 5, sharp=0.05)


def test_nested_simulation_counts_its_bias():
    twins = option("compound", strike=5, expiry=0.5, inner=option("european", underlying=basket(0.5, 0.5)))
    expected = formula(option("compound", strike=5, expiry=0.5, inner=option("european")))
    rough = price(twins, assets(2, correlation=1), steps=2, paths=65_536)
    assert rough["diagnostics"]["bias_estimate"] > 5 * rough["standard_error"]
    assert rough["confidence_interval"]["lower"] < expected < rough["estimate"]
    assert_close(price(twins, assets(2, correlation=1)), expected)


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("fixings", ["continuous", {"count": 6, "end": 0.5}, [0, 0.3, 1]])
@pytest.mark.parametrize("strike", [100, None])
def test_geometric_asians_match_their_formula(side, fixings, strike):
    contract = option(
        "asian", side, strike, fixings=fixings, average="geometric", strike_type="fixed" if strike else "floating"
    )
    contract |= {} if fixings == "continuous" else {"past_fixings": [96, 103]}
    result = price(contract, YIELDING)
    assert_close(result, formula(contract, YIELDING))
    assert result["standard_error"] > 1e-7, "the simulation must not just restate the formula"


def test_a_floating_asian_with_all_fixings_known_is_a_european():
    contract = option("asian", strike=None, strike_type="floating", fixings=[], past_fixings=[95, 105])
    assert_close(price(contract), 10.450583572)


def test_an_asian_that_is_sure_to_pay():
    expected = DISCOUNT * ((1_000 + 100 * math.exp(0.025)) / 2 - 100)
    for reductions in ("auto", ["conditioning"]):
        assert_close(
            price(option("asian", fixings=[0.5], past_fixings=[1_000]), variance_reduction=reductions), expected
        )


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("kind", ["max", "min"])
def test_rainbows(side, kind):
    each = [BLACK_SCHOLES, YIELDING | {"spot": 95}]
    model = assets(2, -0.3) | {"assets": [{k: v for k, v in asset.items() if k != "rate"} for asset in each]}
    contract = option("european", side, underlying={"type": kind})
    payoff = (ql.MaxBasketPayoff if kind == "max" else ql.MinBasketPayoff)(oracle.payoff(contract))
    peer = ql.BasketOption(payoff, oracle.exercise(contract))
    peer.setPricingEngine(ql.StulzEngine(*map(oracle.process, each), -0.3))
    assert_both_ways(contract, model, peer.NPV(), precision=1e-7)


@pytest.mark.parametrize(
    "terms",
    [
        option("lookback"),
        option("barrier", knock="out", upper=130),
        option("asian", fixings=[0.5, 1], average="geometric"),
    ],
)
@pytest.mark.long
def test_a_hundred_copies_of_an_asset_are_that_asset(terms):
    result = price(terms | {"underlying": basket(*[0.01] * 100)}, assets(100, correlation=1), rel_tolerance=0.01)
    assert_close(result, formula(terms), sharp=0.2)


def test_a_spread_with_conditioning():
    def given_second(z):
        second = 100 * math.exp(0.03 + 0.2 * z)
        first = BLACK_SCHOLES | {"spot": 100 * math.exp(0.1 * z - 0.005), "volatility": 0.2 * math.sqrt(0.75)}
        return stats.norm.pdf(z) * formula(option("european", strike=second + 5), first)

    result = price(
        option("european", strike=5, underlying=basket(1, -1)),
        assets(2),
        variance_reduction=["conditioning"],
        abs_tolerance=1e-4,
    )
    assert_close(result, integrate.quad(given_second, -9, 9)[0], sharp=1e-4)


NOTE = {"type": "autocallable", "expiry": 1, "observation_dates": [0.5, 1], "notional": 100}


def digital(level, time):
    return formula(option("binary", strike=level, expiry=time))


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"call_level": 0, "coupon": 0.03}, lambda: 103 * math.exp(-0.025)),
        (
            {"call_level": 1e9, "coupon": 0.03, "coupon_barrier": 95},
            lambda: 100 * DISCOUNT + 3 * (digital(95, 0.5) + digital(95, 1)),
        ),
        (
            {"call_level": 1e9, "knock_in": 100, "strike": 100},
            lambda: 100 * DISCOUNT - formula(option("european", "put")),
        ),
        ({"call_level": 105}, lambda: 100 * (DISCOUNT + digital(105, 0.5) * -math.expm1(-0.025))),
    ],
)
def test_autocallable_limits(terms, expected):
    assert_close(price(NOTE | terms, abs_tolerance=2e-3), expected(), sharp=2e-3)


def test_an_autocallable_remembers_coupons():
    terms = {"call_level": 1e9, "coupon": 0.03, "coupon_barrier": 104, "memory": True, "missed_coupons": 2}
    result = price(NOTE | terms, BLACK_SCHOLES | {"volatility": 0})
    assert result["estimate"] == pytest.approx(DISCOUNT * (100 + 4 * 3))


def test_a_worst_of_autocallable_and_its_greeks():
    worst, model = {"type": "min"}, assets(2)
    note = price(
        NOTE | {"call_level": 1e9, "knock_in": 100, "strike": 100, "underlying": worst},
        model,
        ["delta", "vega"],
        abs_tolerance=0.01,
    )
    put = price(option("european", "put", underlying=worst), model, ["delta", "vega"], type="analytic")
    assert_close(note, 100 * DISCOUNT - put["estimate"], sharp=0.01)
    for name, greek in note["greeks"].items():
        assert np.all(
            abs(np.add(greek["estimate"], put["greeks"][name]["estimate"])) < 4 * np.array(greek["standard_error"])
        )
        assert max(greek["standard_error"]) < 0.02 * abs(greek["estimate"][0])


def test_a_running_extreme_that_plays_no_part_is_pointed_out():
    assert warning_codes(price(option("lookback", running_min=90))) == ["unused_field"]


@pytest.mark.parametrize(("kind", "barrier"), [("min", {"lower": 85}), ("max", {"upper": 120})])
def test_independent_assets_each_have_their_own_exact_bridge(kind, barrier):
    # Struck where it cannot pay, a knock-in gives its rebate if no asset touches.
    untouched = option("barrier", strike=1e9, knock="in", rebate=1, **barrier)
    result = price(untouched | {"underlying": {"type": kind}}, assets(3, 0))
    assert result["diagnostics"]["steps"] == 1
    assert_close(result, formula(untouched) ** 3 * math.exp(0.1))


@pytest.mark.parametrize("model", [HESTON, HESTON | {"xi": 1, "rho": 0.5}, MERTON, REGIMES])
def test_a_compounds_table_holds_wherever_the_spot_goes(model):
    sent, start = PriceRequest.read(request(option("european", "put"), model)), 0.25
    spots = np.geomspace(1, 10_000, 201)
    state = {"heston": 0.031, "regime_switching": 1.0}.get(model["type"])
    states = None if state is None else np.full((1, spots.size), state)
    paths = SimpleNamespace(logs=np.log(spots)[None, None], states=states)
    later = model | {"heston": {"v0": state}, "regime_switching": {"start": [0, 1]}}.get(model["type"], {})
    expected = [formula(option("european", "put", expiry=1 - start), later | {"spot": spot}) for spot in spots]
    assert by_formula(sent.contract, sent.model, start)(paths) == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("method", [{"paths": 2_048}, {"steps": 4}])
@pytest.mark.parametrize("kind", ["european", "american"])
def test_the_day_of_expiry_with_a_fixed_run(kind, method):
    assert price(option(kind, strike=90, expiry=0), HESTON, **method)["estimate"] == pytest.approx(10)


def test_a_note_on_a_large_spread_is_called_at_its_level():
    note = {"type": "autocallable", "expiry": 1, "observation_dates": [0, 1], "call_level": 4_000, "coupon": 0.1}
    assert price(note | {"underlying": basket(2, -1)}, assets(2, spot=4_000), paths=64)["estimate"] == pytest.approx(
        1.1
    )


def test_a_coupon_barrier_of_0_pays_on_a_spot_of_0():
    note = {"type": "autocallable", "expiry": 1, "observation_dates": [1], "call_level": 1e9, "coupon": 0.1}
    model = BLACK_SCHOLES | {"rate": 0, "dividends": [{"time": 0.5, "amount": 1e4}]}
    assert price(note | {"coupon_barrier": 0}, model, paths=64, **PLAIN)["estimate"] == pytest.approx(1.1)
