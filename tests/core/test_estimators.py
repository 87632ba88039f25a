"""Variance reduction, stopping rules, and what is said when the sample cannot be trusted."""

import json
from pathlib import Path

import numpy as np
import pytest

import pricing
from tests.support.coverage import FIGURES
from tests.support.requests import (
    ASIAN_60,
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MERTON,
    PLAIN,
    REGIMES,
    assert_close,
    digits,
    formula,
    half_width,
    option,
    price,
    script,
    warning_codes,
)

CALL = option("european")
ASIAN = FIGURES["asian-with-spot-100"]
DISCRETE_BARRIER = FIGURES["barrier-discrete"]
FAR_OUT = FIGURES["far-out-of-the-money"]


@pytest.mark.parametrize(
    ("case", "method", "gain"),
    [
        (ASIAN, {"sampling": "pseudo", "variance_reduction": ["antithetic"]}, 1.5),
        (ASIAN, {"sampling": "pseudo", "variance_reduction": ["control_variate"]}, 500),
        (ASIAN, {"sampling": "pseudo", "variance_reduction": ["conditioning"]}, 500),
        (ASIAN, {"sampling": "stratified", "variance_reduction": []}, 20),
        (ASIAN, {"sampling": "latin_hypercube", "variance_reduction": []}, 30),
        (ASIAN, {"sampling": "sobol", "variance_reduction": [], "construction": "bridge"}, 200),
        (ASIAN, {"sampling": "sobol", "variance_reduction": [], "construction": "pca"}, 500),
        (ASIAN, {}, 1e6),
        (DISCRETE_BARRIER, {"sampling": "pseudo", "variance_reduction": ["conditioning"]}, 1.2),
        (FAR_OUT, {"sampling": "pseudo", "variance_reduction": ["importance_sampling"]}, 1e4),
    ],
)
def test_each_technique_gains_and_says_how_much(case, method, gain):
    terms = case["request"]["contract"], case["request"]["model"]
    result = price(*terms, paths=65_536, **method)
    assert_close(result, case["expected"], sharp=0.02 * case["expected"], precision=case["precision"])
    assert result["diagnostics"]["variance_reduction_factor"] > gain
    if case is not FAR_OUT:
        measured = (price(*terms, paths=65_536, **PLAIN)["standard_error"] / result["standard_error"]) ** 2
        assert result["diagnostics"]["variance_reduction_factor"] == pytest.approx(measured, rel=0.3)


def test_controls_are_regressed_together_and_never_the_contract_itself():
    def controls(contract):
        found = price(contract, sampling="pseudo", variance_reduction=["control_variate"], paths=4_096)["diagnostics"]
        return {control["name"] for control in found["control_variates"]}

    assert controls(ASIAN_60) == {"underlying", "european", "geometric_asian"}
    assert controls(ASIAN_60 | {"average": "geometric"}) == {"underlying", "european"}
    assert controls(CALL) == controls(option("barrier", knock="in", lower=50, touched=True)) == {"underlying"}


def test_a_controls_mean_is_that_of_the_scheme():
    # One Euler step makes the spot normal, with Bachelier's price.
    result = price(
        CALL, scheme="euler", steps=1, sampling="pseudo", variance_reduction=["control_variate"], paths=400_000
    )
    assert result["standard_error"] < 3e-3
    assert abs(result["estimate"] - 10.2037372) < 4 * result["standard_error"]


@pytest.mark.parametrize(
    ("method", "paths"),
    [(PLAIN, 1_001), ({"sampling": "sobol"}, 1_024), (PLAIN | {"variance_reduction": ["antithetic"]}, 1_002)],
)
def test_paths_are_rounded_up_only_where_needed(method, paths):
    notes = price(CALL, paths=1_001, **method)["diagnostics"]
    assert (notes["paths"], notes["stopped_by"], notes["convergence"][-1]["paths"]) == (paths, "paths", paths)


def test_either_tolerance_stops_a_run():
    assert 1e-3 < half_width(price(CALL, abs_tolerance=1e-9, rel_tolerance=0.01, **PLAIN)) <= 0.106
    assert 1e-3 < half_width(price(CALL, abs_tolerance=0.1, rel_tolerance=1e-9, **PLAIN)) <= 0.1


def test_confidence_sets_the_width():
    narrow, wide = (price(CALL, paths=100_000, confidence=level, **PLAIN) for level in (0.9, 0.999))
    assert half_width(wide) / half_width(narrow) == pytest.approx(3.2905 / 1.6449, rel=0.01)


@pytest.mark.parametrize(
    "method", [{"abs_tolerance": 1e-9, **PLAIN}, {"paths": 10**11}, {"type": "multilevel", "abs_tolerance": 1e-10}]
)
def test_time_runs_out_with_a_result_and_a_warning(method):
    result = price(CALL, max_seconds=0.2, **method)
    assert (result["diagnostics"]["stopped_by"], warning_codes(result)[-1]) == ("max_seconds", "max_seconds")
    assert_close(result, 10.450583572, sharp=1.0)


@pytest.mark.long
@pytest.mark.parametrize("method", [{"paths": 1_000}, {"rel_tolerance": 0.01}, {}])
def test_no_path_paid_is_not_zero_plus_or_minus_zero(method):
    contract = option("european", strike=400)
    result = price(contract, **PLAIN, **method)
    assert (result["estimate"], warning_codes(result)[0]) == (0, "no_variation")
    assert result["standard_error"] > 0
    assert result["confidence_interval"]["upper"] > formula(contract)


def test_a_controls_noise_does_not_hide_that_no_path_paid():
    # One path in 2,000 pays. The value is Black's put, integrated over the spot at half a year.
    events = [{"dates": [0.5], "do": "hit = spot > 156"}, {"dates": [1], "do": "pay(hit * max(110 - spot, 0))"}]
    contract, model = script("", events=events, state={"hit": False}), BLACK_SCHOLES | {"rate": 0, "volatility": 0.3}
    for seed in range(40):
        result = price(contract, model, paths=2_048, variance_reduction=["control_variate"], seed=seed)
        assert abs(result["estimate"] - 0.0041928) < half_width(result) < 0.2


def test_a_control_that_copies_the_sample_is_not_believed():
    contract = option("european", strike=40)
    result = price(contract, sampling="pseudo", variance_reduction=["control_variate"], paths=10_000)
    assert "control_variates" not in result["diagnostics"]
    assert_close(result, formula(contract), sharp=0.5)


@pytest.mark.parametrize("volatility", [1e-4, 2, 5])
@pytest.mark.parametrize("side", ["call", "put"])
def test_extreme_volatilities(volatility, side):
    model, contract = BLACK_SCHOLES | {"volatility": volatility}, option("european", side, 105.13)
    assert_close(price(contract, model), formula(contract, model))


def test_a_bias_above_the_tolerance_is_reported_not_hidden():
    result = price(CALL, scheme="euler", steps=2, abs_tolerance=0.005)
    assert (result["diagnostics"]["stopped_by"], warning_codes(result)) == ("limit", ["bias", "tolerance_not_met"])
    assert result["confidence_interval"]["lower"] < 10.450583572 < result["confidence_interval"]["upper"]


@pytest.mark.parametrize(
    ("contract", "model", "method"),
    [
        (ASIAN_60, BLACK_SCHOLES, {"abs_tolerance": 1e-4}),
        (CALL, CEV, {}),
        (CALL, HESTON, {"type": "multilevel", "abs_tolerance": 0.1}),
        (option("american", "put"), BLACK_SCHOLES, {}),
        (option("american", "put"), CEV | {"rate": 0.05}, {"rel_tolerance": 0.01}),
        (option("american", "put"), BLACK_SCHOLES, {"type": "finite_difference"}),
    ],
)
def test_the_resolved_method_gives_the_same_digits(contract, model, method):
    first = price(contract, model, ["delta"], **method)
    assert digits(price(contract, model, ["delta"], **first["diagnostics"]["method"])) == digits(first)
    assert (
        digits(price(contract, model, ["delta"], seed=1, **method)) != digits(first)
        or method.get("type") == "finite_difference"
    )


CRASH = MERTON | {"volatility": 0.2, "jumps": [{"intensity": 0.05, "log_mean": -0.3, "log_std": 0.1}]}
RARE_REGIME = REGIMES | {"volatilities": [0.1, 0.8], "switch_rates": None, "start": [0.9999, 0.0001]}


@pytest.mark.parametrize(
    ("contract", "model", "plain_width"),
    [
        (option("european", "put", 100, 1 / 365), CRASH, 0.1),
        (option("european", "put", 95, 1 / 365), CRASH, 0.2),
        (option("european", "put", 90, 0.25), RARE_REGIME, 0.1),
        (option("barrier", expiry=10, knock="out", lower=80, rebate=3), BLACK_SCHOLES | {"volatility": 2}, 150),
    ],
)
def test_what_a_small_sample_would_miss(contract, model, plain_width):
    expected = formula(contract, model)
    assert_close(price(contract, model), expected)
    for seed in range(5):
        assert_close(price(contract, model, paths=2_000, seed=seed, **PLAIN), expected, sharp=plain_width)


@pytest.mark.parametrize("changes", [{"xi": 0.1, "rho": -0.9}, {"xi": 0.3, "rho": -0.7}, {"xi": 0, "rho": -1}])
def test_a_bias_that_changes_sign_between_grids(changes):
    contract, model = option("european", expiry=5), HESTON | {"kappa": 2} | changes
    ends = price(contract, model)["confidence_interval"]
    assert ends["lower"] < formula(contract, model) < ends["upper"] < ends["lower"] + 0.06


HEAVY = MERTON | {"volatility": 0.2, "jumps": [{"intensity": 0.5, "log_mean": 1.0, "log_std": 1.0}]}


@pytest.mark.parametrize("contract", [CALL, option("binary", pays="asset")])
def test_a_heavy_right_tail_is_valued_by_parity_for_greeks_too(contract):
    result, exact = price(contract, HEAVY, ["delta"]), price(contract, HEAVY, ["delta"], type="analytic")
    assert_close(result, exact["estimate"])
    delta = result["greeks"]["delta"]
    assert abs(delta["estimate"] - exact["greeks"]["delta"]["estimate"]) < 4 * delta["standard_error"] < 0.04


def test_without_parity_the_interval_takes_in_what_the_sample_lacks_of_the_forward():
    model = HEAVY | {"jumps": [{"intensity": 1, "log_mean": 1.5, "log_std": 1.0}]}
    runs, expected = [price(CALL, model, paths=20_000, seed=seed, **PLAIN) for seed in range(10)], formula(CALL, model)
    assert np.median([run["estimate"] for run in runs]) < 0.5 * expected
    assert min(run["confidence_interval"]["upper"] for run in runs) > 0.95 * expected
    assert np.median([half_width(run) for run in runs]) < expected


def test_a_knock_in_that_no_path_has_come_near_is_not_sure_to_be_worthless():
    contract, model = option("barrier", "put", 80, knock="in", upper=150), BLACK_SCHOLES | {"volatility": 0.25}
    for seed in range(10):
        assert_close(price(contract, model, paths=256, steps=64, seed=seed, **PLAIN), formula(contract, model), sharp=2)


@pytest.mark.long
@pytest.mark.parametrize("case", json.loads((Path(__file__).parents[1] / "fixtures/methods_1.0.json").read_text()))
def test_a_method_that_release_1_0_resolved_is_still_accepted(case):
    result = pricing.price(case["request"])
    assert result["diagnostics"]["stopped_by"] != "max_seconds"
    assert abs(result["estimate"] - case["estimate"]) <= 2 * (half_width(result) + case["half_width"])
    assert half_width(result) <= 0.03 * case["estimate"]


@pytest.mark.parametrize("model", [HESTON, CEV])
def test_a_resolved_method_has_its_steps_and_gives_the_same_digits(model):
    first = price(CALL, model, rel_tolerance=5e-3)
    method = first["diagnostics"]["method"]
    assert method["extrapolate"] and first["diagnostics"]["steps"] > method["steps"] >= 1
    assert digits(price(CALL, model, **method)) == digits(first)
    assert price(CALL, model, **method | {"extrapolate": False})["diagnostics"]["steps"] == method["steps"]
    assert price(option("asian", fixings={"count": 60}), model, **method)["diagnostics"]["method"]["steps"] == 60
