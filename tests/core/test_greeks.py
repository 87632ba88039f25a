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
    assets,
    basket,
    option,
    price,
    warning_codes,
)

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


def test_an_american_that_is_exercised_today():
    greeks = price(option("american", "put"), BLACK_SCHOLES | {"spot": 70}, GREEKS)["greeks"]
    assert [greek["estimate"] for greek in greeks.values()] == pytest.approx([-1, 0, 0, 0, 0], abs=1e-8)


def test_a_spot_beside_the_exercise_boundary_is_pointed_out():
    contract = option("american", "put")
    for spot in (81.2, 81.5, 82.5):
        result = price(contract, BLACK_SCHOLES | {"spot": spot}, ["vega"])
        up, down = (
            oracle.american(contract, BLACK_SCHOLES | {"spot": spot, "volatility": v}) for v in (0.2001, 0.1999)
        )
        assert "near_boundary" in warning_codes(result)
        assert_greeks(result, {"vega": (up - down) / 2e-4}, sharp=2.5)


def test_finite_differences_mind_an_exercise_date_close_by():
    # By quadrature over the two dates.
    contract = option("bermudan", "put", 110, exercise_dates=[0.003, 0.5])
    result = price(contract, BLACK_SCHOLES | {"spot": 97.5}, ["delta", "rho"], type="finite_difference", steps=2_048)
    assert_greeks(result, {"delta": -0.6841, "rho": -46.92}, precision=2e-4)


def test_vega_without_volatility():
    vega = price(option("european"), BLACK_SCHOLES | {"volatility": 0}, ["vega"])["greeks"]["vega"]
    assert abs(vega["estimate"]) + vega["standard_error"] < 1e-3
