import numpy as np
import pytest
import QuantLib as ql  # noqa: N813

import pricing
from tests.support import oracle
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    GREEKS,
    HESTON,
    MERTON,
    REGIMES,
    assert_close,
    assets,
    basket,
    option,
    price,
    request,
    warning_codes,
)
from tests.validation.references import reference

CALL = option("european", strike=105)


def assert_greeks(result, expected, sharp=0.02, precision=1e-5):
    for name, value in expected.items():
        found, error = (np.array(result["greeks"][name][part]) for part in ("estimate", "standard_error"))
        assert np.all(error <= sharp * np.abs(value)), name
        assert np.all(abs(found - value) <= 4 * error + precision * np.abs(value)), (name, found, error, value)


def by_formula(contract, model=BLACK_SCHOLES, names=GREEKS):
    return {name: greek["estimate"] for name, greek in price(contract, model, names, type="analytic")["greeks"].items()}


@pytest.mark.parametrize(
    "method",
    [{"greeks_by": way} for way in ("auto", "pathwise", "likelihood_ratio", "bump")]
    + [
        {"greeks_by": "pathwise", "variance_reduction": reductions}
        for reductions in ([], ["conditioning"], ["importance_sampling"])
    ]
    + [{"type": kind} for kind in ("analytic", "finite_difference")],
)
def test_every_way_matches_black_scholes(method):
    peer = oracle.valued(CALL, ql.AnalyticEuropeanEngine(oracle.process(BLACK_SCHOLES)))
    assert_greeks(price(CALL, greeks=GREEKS, **method), {name: getattr(peer, name)() for name in GREEKS})


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (option("binary", strike=110), BLACK_SCHOLES),
        (option("binary", strike=112), HESTON),
        (option("barrier", knock="out", lower=99.5), BLACK_SCHOLES),
        (option("barrier", "put", knock="in", lower=99.9, rebate=1), BLACK_SCHOLES),
        (option("lookback", running_max=100), BLACK_SCHOLES),
        (option("asian", fixings=[0, 0.5, 1], average="geometric"), BLACK_SCHOLES),
        (option("asian", fixings="continuous", average="geometric"), BLACK_SCHOLES),
        (option("compound", strike=5, expiry=0.5, inner=CALL), BLACK_SCHOLES),
        (option("european", strike=220), BLACK_SCHOLES),
        (option("european", underlying={"type": "max"}), assets(2)),
        (CALL, MERTON),
        (CALL, HESTON),
        (CALL, REGIMES),
    ],
)
def test_default_greeks_match_the_formulas(contract, model):
    assert_greeks(price(contract, model, GREEKS), by_formula(contract, model))


def test_hestons_vega_is_by_the_root_of_v0():
    up, down = (oracle.heston(CALL, HESTON | {"v0": (0.2 + shift) ** 2}) for shift in (1e-4, -1e-4))
    assert by_formula(CALL, HESTON, ["vega"])["vega"] == pytest.approx((up - down) / 2e-4, rel=1e-5)


def test_local_volatility():
    values = [oracle.cev(CALL, CEV | {"spot": spot}) for spot in (99.9, 100, 100.1)]
    assert_greeks(
        price(CALL, CEV, ["delta", "gamma"]),
        {"delta": (values[2] - values[0]) / 0.2, "gamma": np.diff(values, 2)[0] / 0.01},
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_cross_gamma_of_a_lively_and_a_calm_asset(seed):
    contract, model = option("european", strike=0, underlying=basket(1, -1)), assets(2, 0)
    model["assets"] = [{"spot": 150, "volatility": 0.23}, {"spot": 100, "volatility": 0.01}]
    expected = by_formula(contract, model, ["gamma"])["gamma"][0][1]
    gamma = price(contract, model, ["gamma"], paths=16_384, variance_reduction=[], seed=seed)["greeks"]["gamma"]
    assert abs(gamma["estimate"][0][1] - expected) < 4 * gamma["standard_error"][0][1] < 0.6 * abs(expected)


def test_many_assets_use_the_mixed_gamma():
    # Weights of 0 leave an exchange option among six assets.
    result = price(
        option("european", strike=0, underlying=basket(1, -1, 0, 0, 0, 0)), assets(6), ["gamma"], paths=262_144
    )
    expected = by_formula(option("european", strike=0, underlying=basket(1, -1)), assets(2), ["gamma"])["gamma"]
    gamma = result["greeks"]["gamma"]
    assert (list(result["greeks"]), gamma["method"]) == (["gamma"], "mixed")
    assert np.all(abs(np.array(gamma["estimate"]) - np.pad(expected, (0, 4))) <= 4 * np.array(gamma["standard_error"]))
    assert np.max(gamma["standard_error"]) < 0.02 * expected[0][0]


@pytest.mark.parametrize(
    "contract", [option("binary"), option("barrier", knock="out", lower=90, monitoring={"count": 4})]
)
def test_pathwise_on_a_jump_is_refused(contract):
    with pytest.raises(pricing.RequestError, match=r"greeks_by: The payoff jumps.*Use: auto, bump, likelihood_ratio"):
        price(contract, greeks=["delta"], greeks_by="pathwise", variance_reduction=[])


def test_a_knocked_out_option_has_no_delta():
    assert price(option("barrier", knock="out", lower=100, rebate=1), greeks=["delta"])["greeks"]["delta"][
        "estimate"
    ] == pytest.approx(0, abs=1e-6)


def test_the_tolerance_for_greeks():
    assert_greeks(price(CALL, greeks=GREEKS, greeks_tolerance=5e-4), by_formula(CALL), sharp=6e-4)


@pytest.mark.parametrize("spot", [88, 100, 115])
@pytest.mark.long
def test_american_greeks(spot):
    contract, model = option("american", "put"), BLACK_SCHOLES | {"spot": spot}

    def around(name, step, terms=False):
        moved = [{name: (contract | model)[name] + k * step} for k in (-1, 0, 1)]
        return np.array(
            [
                oracle.american(contract | own, model) if terms else oracle.american(contract, model | own)
                for own in moved
            ]
        )

    expected = {
        "gamma": np.diff(around("spot", 0.1), 2)[0] / 0.01,
        "theta": -np.gradient(around("expiry", 1 / 360, True), 1 / 360)[1],
    }
    for greek, name, step in (("delta", "spot", 0.1), ("vega", "volatility", 1e-3), ("rho", "rate", 1e-3)):
        expected[greek] = np.gradient(around(name, step), step)[1]
    assert_greeks(price(contract, model, GREEKS), expected, precision=1e-4)


@pytest.mark.long
def test_an_american_that_is_exercised_today():
    greeks = price(option("american", "put"), BLACK_SCHOLES | {"spot": 70}, GREEKS)["greeks"]
    assert [greek["estimate"] for greek in greeks.values()] == pytest.approx([-1, 0, 0, 0, 0], abs=1e-8)


@pytest.mark.long
def test_a_spot_beside_the_exercise_boundary_is_pointed_out():
    contract = option("american", "put")
    for spot in (81.2, 81.5, 82.5):
        result = price(contract, BLACK_SCHOLES | {"spot": spot}, ["vega"])
        up, down = (
            oracle.american(contract, BLACK_SCHOLES | {"spot": spot, "volatility": v}) for v in (0.2001, 0.1999)
        )
        assert "near_boundary" in warning_codes(result)
        assert_greeks(result, {"vega": (up - down) / 2e-4}, sharp=2.5)


@pytest.mark.long
def test_finite_differences_mind_an_exercise_date_close_by():
    # By quadrature over the two dates.
    contract = option("bermudan", "put", 110, exercise_dates=[0.003, 0.5])
    result = price(contract, BLACK_SCHOLES | {"spot": 97.5}, ["delta", "rho"], type="finite_difference", steps=2_048)
    assert_greeks(result, {"delta": -0.6841, "rho": -46.92}, precision=2e-4)


def test_vega_without_volatility():
    vega = price(option("european"), BLACK_SCHOLES | {"volatility": 0}, ["vega"])["greeks"]["vega"]
    assert abs(vega["estimate"]) + vega["standard_error"] < 1e-3


@pytest.mark.parametrize("method", ["monte_carlo", "analytic"])
@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (option("european", expiry=0), BLACK_SCHOLES),
        (option("binary", expiry=0), BLACK_SCHOLES),
        (option("european"), BLACK_SCHOLES | {"rate": 0, "volatility": 0}),
    ],
)
def test_a_greek_that_does_not_exist_is_pointed_out(contract, model, method):
    result = price(contract, model, ["delta", "gamma"], type=method)
    assert warning_codes(result) == ["greek_undefined"]
    assert all(greek["standard_error"] >= abs(greek["estimate"]) > 0 for greek in result["greeks"].values())
    assert warning_codes(price(contract, model, ["theta"], type=method)) == ["greek_undefined"]
    beside = price(contract, model | {"spot": 100.001}, ["delta", "gamma", "theta"], type=method)
    assert warning_codes(beside) == []
    assert beside["greeks"]["delta"]["estimate"] == pytest.approx(float(contract["type"] == "european"), abs=1e-5)


def test_a_pathwise_slope_is_not_taken_across_a_variance_that_vanishes():
    contract = option("barrier", knock="out", upper=130)
    for xi, how, warnings in ((0.3, "pathwise", []), (1, "bump", ["greeks_bumped"])):
        result = price(contract, HESTON | {"xi": xi}, ["delta"], greeks_by="pathwise", paths=16_384, steps=32)
        assert result["greeks"]["delta"]["method"] == how
        assert [code for code in warning_codes(result) if code != "bias"] == warnings


def test_theta_by_likelihood_ratio_counts_the_jumps():
    result = price(CALL, MERTON, ["theta", "vega"], greeks_by="likelihood_ratio")
    expected = reference(request(CALL, MERTON, ["theta", "vega"]))
    assert_greeks(result, {name: expected[name]["value"] for name in ("theta", "vega")})
    assert [result["greeks"][name]["method"] for name in ("theta", "vega")] == ["bump", "likelihood_ratio"]
    assert warning_codes(result) == ["greeks_bumped"]


NOTE = {"type": "autocallable", "expiry": 2, "observation_dates": {"count": 8}, "notional": 100, "call_level": 100}
NOTE |= {"coupon": 0.02, "coupon_barrier": 80, "knock_in": 65, "strike": 100}
PAYING = BLACK_SCHOLES | {"dividends": [{"time": 0.4, "amount": 2}]}


@pytest.mark.long
@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (NOTE, BLACK_SCHOLES),
        (NOTE | {"memory": True}, BLACK_SCHOLES),
        (NOTE | {"memory": True, "coupon_barrier": 100}, PAYING),
        (NOTE | {"underlying": {"type": "min"}}, assets(2)),
        (option("barrier", knock="out", lower=85, monitoring={"count": 6}, rebate=2), PAYING),
        (option("binary", strike=110), CEV),
    ],
)
def test_smoothed_and_blurred_jumps_keep_their_greeks(contract, model):
    names = ["delta", "vega"]
    result, expected = price(contract, model, names, greeks_tolerance=3e-3), reference(request(contract, model, names))
    assert_close(result, expected["price"]["value"], precision=expected["price"]["precision"])
    assert_greeks(result, {name: expected[name]["value"] for name in names}, precision=2e-3)


def test_a_delta_near_0_stops_where_it_no_longer_matters_to_a_hedge():
    model = BLACK_SCHOLES | {"spot": 106.5}
    result, expected = price(NOTE, model, ["delta"]), reference(request(NOTE, model, ["delta"]))["delta"]["value"]
    delta = result["greeks"]["delta"]
    assert abs(expected) < 0.1
    assert abs(delta["estimate"] - expected) < 4 * delta["standard_error"] < 0.02
    assert result["diagnostics"]["paths"] <= 32_768


@pytest.mark.parametrize(
    "model",
    [
        HESTON | {"v0": 0, "xi": 0.3, "rho": -0.3},
        HESTON | {"kappa": 0, "theta": 0, "xi": 0.3, "rho": -0.3},
        MERTON | {"volatility": 0, "jumps": [{"intensity": 3, "log_mean": -0.05, "log_std": 0.1}]},
    ],
)
def test_a_binary_whose_variance_starts_or_stays_at_0(model):
    contract = option("binary")
    assert_greeks(price(contract, model, ["delta"], rel_tolerance=0.01), by_formula(contract, model, ["delta"]), 0.03)


def test_a_binary_with_a_regime_of_no_volatility():
    model = REGIMES | {"volatilities": [0, 0.3], "start": [0.5, 0.5], "switch_rates": [[0, 2], [3, 0]], "rate": -0.05}
    up, down = (
        price(option("binary"), model | {"spot": spot}, abs_tolerance=3e-5)["estimate"] for spot in (100.5, 99.5)
    )
    assert_greeks(price(option("binary"), model, ["delta"]), {"delta": up - down}, precision=5e-3)
