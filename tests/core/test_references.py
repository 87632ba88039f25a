"""The sweep's references against QuantLib and published values: each must be right within its own precision."""

import math

import numpy as np
import pytest
import QuantLib as ql  # noqa: N813
from scipy.stats import multivariate_normal

from tests.support import oracle
from tests.support.requests import BLACK_SCHOLES, CEV, GREEKS, HESTON, MERTON, REGIMES, assets, basket, option
from tests.validation import pde, several_assets
from tests.validation.judging import GREEK_PRECISION, PRICE_PRECISION
from tests.validation.references import compute

PAYING = BLACK_SCHOLES | {"dividend_yield": 0.02}
CURVES = PAYING | {"rate": {"times": [0.02, 2], "values": [0.08, 0.03]}}
CURVES |= {"volatility": {"times": [0.02, 0.5, 2], "values": [0.5, 0.25, 0.22]}}
BATES = HESTON | {"jumps": [{"intensity": 0.5, "log_mean": -0.1, "log_std": 0.15}]}
# Black-Scholes in other clothes, which takes the routes that the harder models need.
FLAT_LOCAL = {"type": "local_vol", "spot": 100, "rate": 0.05, "dividend_yield": 0.02}
FLAT_LOCAL |= {"surface": {"type": "cev", "sigma": 0.2, "beta": 1}}
WORST = {"type": "min"}
NOTE = {"type": "autocallable", "expiry": 1, "observation_dates": [0.5, 1], "call_level": 105, "coupon": 0.04}
NOTE |= {"coupon_barrier": 90, "knock_in": 75, "strike": 100}


def figures(contract, model, greeks=()):
    return compute({"contract": contract, "model": model, "greeks": list(greeks)})


def assert_holds(found, expected, slack=0.0, sharp=PRICE_PRECISION):
    """Sharp enough to judge by, and within its precision and the `slack` of the outside value."""
    assert np.all(np.array(found["precision"]) <= sharp * np.abs(expected))
    assert np.all(np.abs(np.subtract(found["value"], expected)) <= np.add(found["precision"], slack))


def assert_agree(found, other):
    for name in found.keys() & other.keys():
        sharp = PRICE_PRECISION if name == "price" else GREEK_PRECISION
        assert_holds(found[name], other[name]["value"], other[name]["precision"], sharp)


def npv(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


@pytest.mark.parametrize("model", [PAYING, FLAT_LOCAL])
def test_european_greeks(model):
    put = option("european", "put", 105, 2)
    expected = oracle.valued(put, ql.AnalyticEuropeanEngine(oracle.process(PAYING)))
    found = figures(put, model, GREEKS)
    assert_holds(found["price"], expected.NPV())
    for name in GREEKS:
        assert_holds(found[name], getattr(expected, name)())


@pytest.mark.parametrize("model", [HESTON, HESTON | {"kappa": 0.3, "xi": 1.0, "rho": 0.9}])
def test_heston_integral(model):
    call = option("european", expiry=10)
    assert_holds(figures(call, model)["price"], oracle.heston(call, model))


@pytest.mark.parametrize("model", [CURVES, MERTON, BATES], ids=["curves", "merton", "bates"])
def test_the_equation_agrees_with_the_integral(model):
    """A Bermudan with one date is a European, but is solved on a mesh."""
    once = option("bermudan", "put", exercise_dates=[1])
    assert_agree(figures(once, model, GREEKS), figures(option("european", "put"), model, GREEKS))


def test_regimes_by_equation_and_by_integral():
    once = option("asian", fixings=[1], average="geometric")
    assert_agree(figures(option("european"), REGIMES, GREEKS), figures(once, REGIMES, GREEKS))


def test_a_kink_swept_far_by_the_carry_is_not_claimed_to_be_sharp():
    # With so little volatility it is sure to knock in and to end in the money, so it is a forward.
    model = {"type": "black_scholes", "spot": 3.3, "rate": 0.33, "volatility": 0.005}
    model |= {"dividends": [{"time": 0.02, "amount": 0.125}]}
    contract = option("barrier", strike=4.44, expiry=1.28, knock="in", upper=3.31, monitoring={"count": 4})
    forward = 3.3 - 0.125 * math.exp(-0.33 * 0.02) - 4.44 * math.exp(-0.33 * 1.28)
    assert_holds(figures(contract, model)["price"], forward, sharp=0.01)


def test_cev_absorbed_at_zero():
    put = option("european", "put", 60, 5)
    assert_holds(figures(put, CEV)["price"], oracle.cev(put, CEV))


def test_cash_dividend():
    call, paid = option("european"), ql.DividendVector([oracle.date(0.5)], [8.0])
    expected = oracle.valued(call, ql.FdBlackScholesVanillaEngine(oracle.process(PAYING), paid, 1_000, 2_000)).NPV()
    # QuantLib's own mesh is good to about 1e-4.
    assert_holds(figures(call, PAYING | {"dividends": [{"time": 0.5, "amount": 8}]})["price"], expected, 1e-4)


@pytest.mark.parametrize(("rate", "volatility", "expiry"), [(0.05, 0.2, 1), (0.1, 0.1, 5), (0.4, 0.15, 1)])
def test_american(rate, volatility, expiry):
    put, model = option("american", "put", 103, expiry), BLACK_SCHOLES | {"rate": rate, "volatility": volatility}
    assert_holds(figures(put, model)["price"], oracle.american(put, model))


def test_american_under_heston():
    """Clarke and Parrott's (1999) put, which the literature agrees on to four decimals."""
    model = HESTON | {"spot": 10, "rate": 0.1, "v0": 0.0625, "kappa": 5, "theta": 0.16, "xi": 0.9, "rho": 0.1}
    assert_holds(figures(option("american", "put", 10, 0.25), model)["price"], 0.5200, 5e-5)


def test_bermudan():
    put = option("bermudan", "put", exercise_dates={"count": 4})
    expected = oracle.valued(put, ql.FdBlackScholesVanillaEngine(oracle.process(PAYING), 1_000, 2_000)).NPV()
    assert_holds(figures(put, PAYING)["price"], expected, 1e-4)


@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize("level", [{"lower": 92}, {"upper": 125}])
def test_barrier_with_rebate(knock, level):
    call = option("barrier", knock=knock, rebate=3, **level)
    expected = oracle.valued(call, ql.AnalyticBarrierEngine(oracle.process(PAYING))).NPV()
    assert_holds(figures(call, PAYING)["price"], expected)


def test_discrete_barrier():
    """Broadie, Glasserman and Kou (1997), table 2.1, to three decimals."""
    call = option("barrier", expiry=0.2, knock="out", lower=95, monitoring={"count": 50})
    assert_holds(figures(call, BLACK_SCHOLES | {"rate": 0.1, "volatility": 0.3})["price"], 4.907, 5e-4)


@pytest.mark.parametrize("model", [PAYING, FLAT_LOCAL])
def test_lookbacks(model):
    process, expiry = oracle.process(PAYING), oracle.exercise(option("european"))
    floating = {"type": "lookback", "option": "call", "expiry": 1, "strike_type": "floating", "running_min": 95}
    instrument = ql.ContinuousFloatingLookbackOption(95, ql.FloatingTypePayoff(ql.Option.Call), expiry)
    assert_holds(
        figures(floating, model)["price"], npv(instrument, ql.AnalyticContinuousFloatingLookbackEngine(process))
    )
    fixed = option("lookback", strike=95)
    instrument = ql.ContinuousFixedLookbackOption(100, oracle.payoff(fixed), expiry)
    assert_holds(figures(fixed, model)["price"], npv(instrument, ql.AnalyticContinuousFixedLookbackEngine(process)))


@pytest.mark.parametrize(
    "contract",
    [
        option("lookback", "put", 105, monitoring={"count": 4}),
        option("asian", fixings={"count": 4}, past_fixings=[90]),
    ],
    ids=["lookback", "asian"],
)
def test_a_second_state_agrees_with_homogeneity(contract):
    assert_agree(figures(contract, FLAT_LOCAL, ["delta", "theta"]), figures(contract, PAYING, ["delta", "theta"]))


def test_continuous_asian():
    """Linetsky (2004), case 5."""
    call, model = option("asian", strike=2, fixings="continuous"), BLACK_SCHOLES | {"spot": 2, "volatility": 0.5}
    assert_holds(figures(call, model)["price"], 0.2464156905)


def test_geometric_asian_under_heston():
    call = option("asian", fixings={"count": 4}, average="geometric")
    terms = oracle.schedule(call, "fixings"), oracle.payoff(call), oracle.exercise(call)
    instrument = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, *terms)
    engine = ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(oracle.process(HESTON))
    # QuantLib cuts its integral short.
    assert_holds(figures(call, HESTON)["price"], npv(instrument, engine), 1e-3)


def test_floating_asian_by_symmetry():
    """Henderson and Wojakowski (2002): a fixed-strike put with time reversed and the rate and yield swapped."""
    floating = {"type": "asian", "option": "call", "expiry": 1, "strike_type": "floating", "fixings": [0.25, 0.5, 0.75]}
    swapped = PAYING | {"rate": 0.02, "dividend_yield": 0.05}
    assert_agree(figures(floating, PAYING), figures(option("asian", "put", fixings=[0.25, 0.5, 0.75]), swapped))


def test_compound():
    inner, outer = option("european"), option("european", "put", 8, 0.5)
    instrument = ql.CompoundOption(
        *(part(each) for each in (outer, inner) for part in (oracle.payoff, oracle.exercise))
    )
    expected = npv(instrument, ql.AnalyticCompoundOptionEngine(oracle.process(PAYING)))
    # QuantLib's bivariate normal here is good to six decimals of the spot.
    assert_holds(figures(outer | {"type": "compound", "inner": inner}, PAYING)["price"], expected, 1e-4)


def test_memory_adds_the_coupon_missed_and_then_made_up():
    times = np.array([0.5, 1.0])
    logs = multivariate_normal(0.03 * times, 0.04 * np.minimum.outer(times, times), seed=0, abseps=1e-9)
    made_up = logs.cdf([math.log(0.9), 9], lower_limit=[-9, math.log(0.9)])
    plain, remembering = (figures(NOTE | {"memory": memory}, BLACK_SCHOLES)["price"] for memory in (False, True))
    assert_holds(remembering, plain["value"] + 0.04 * math.exp(-0.05) * made_up, plain["precision"])


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize(("kind", "payoff"), [("max", ql.MaxBasketPayoff), ("min", ql.MinBasketPayoff)])
def test_best_and_worst_of_two(side, kind, payoff):
    contract, process = option("european", side, 105, underlying={"type": kind}), oracle.process(BLACK_SCHOLES)
    instrument = ql.BasketOption(payoff(oracle.payoff(contract)), oracle.exercise(contract))
    assert_holds(figures(contract, assets(2))["price"], npv(instrument, ql.StulzEngine(process, process, 0.5)))


def test_exchange():
    """Margrabe (1978). With no yield it is never exercised early."""
    for kind in ("european", "american"):
        found = figures(option(kind, strike=0, underlying=basket(1, -1)), assets(2))
        assert_holds(found["price"], 100 * math.erf(0.1 / math.sqrt(2)))


def test_barrier_on_the_worst_of_two():
    put = option("barrier", "put", knock="out", lower=80, underlying=WORST)
    independent = assets(2, 0.0)
    assert_holds(figures(put, independent)["price"], several_assets.worst_of_independent(put, 2)(independent))
    # With the barrier far off, it is a European whatever the correlation.
    far = figures(put | {"lower": 25}, assets(2, 0.7))
    assert_agree(far, figures(option("european", "put", underlying=WORST), assets(2, 0.7)))


def test_bermudan_on_the_best_of_two():
    """Andersen and Broadie (2004), table 2: the binomial value, to three decimals and an error of 0.003."""
    call = option("bermudan", expiry=3, exercise_dates={"count": 9}, underlying={"type": "max"})
    assert_holds(figures(call, assets(2, 0.0, dividend_yield=0.1))["price"], 13.902, 0.003)


def test_a_note_on_the_worst_of_two_follows_the_far_lower():
    note = NOTE | {"memory": True, "missed_coupons": 1}
    own = {name: value for name, value in CURVES.items() if name != "rate"}
    model = assets(2, **own) | {"rate": CURVES["rate"]}
    assert_agree(figures(note | {"underlying": WORST | {"weights": [1, 100]}}, model), figures(note, CURVES))


def test_the_error_is_of_second_order():
    call = option("barrier", knock="out", lower=90, upper=140, monitoring={"count": 4})
    coarse, middle, fine = (pde.figures(call, CURVES, [], level)["price"] for level in range(3))
    assert (middle - coarse) / (fine - middle) == pytest.approx(4, rel=0.1)
