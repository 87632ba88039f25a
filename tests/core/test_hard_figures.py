"""Harsh inputs on which a small error bar can hide a wrong answer, and everyday ones that need every estimator."""

import numpy as np
import pytest

import pricing
from pricing.models import cev
from tests.support.coverage import EVERYDAY, HARSH
from tests.support.long import one_in
from tests.support.requests import (
    BLACK_SCHOLES,
    MERTON,
    assert_close,
    assets,
    formula,
    half_width,
    option,
    price,
    warning_codes,
)
from tests.validation import slopes
from tests.validation.draws import draw
from tests.validation.market_draws import varied
from tests.validation.references import reference
from tests.validation.script_draws import as_script


def assert_holds(case, **method):
    method = case["request"].get("method", {}) | method
    result = pricing.price(case["request"] | {"method": method})
    assert result["diagnostics"]["stopped_by"] in ("tolerance", "paths")
    if "expected" in case:
        sharp = 1.05 * method.get("rel_tolerance", 1e-3) * case["expected"]
        assert_close(result, case["expected"], sharp, case["precision"])
    for name, expected in case.get("greeks", {}).items():
        found, size = result["greeks"][name], abs(expected)
        assert found["standard_error"] < (0.1 if "paths" in method else 0.02) * size, name
        allowed = 4 * found["standard_error"] + case.get("greeks_precision", 1e-3) * size
        assert abs(found["estimate"] - expected) <= allowed, name


@pytest.mark.parametrize("name", one_in(3, HARSH))
def test_a_harsh_case(name):
    assert_holds(HARSH[name])


@pytest.mark.parametrize("name", EVERYDAY)
def test_an_everyday_case(name):
    # A ninth of the work of the default tolerance, which `make bench` times.
    assert_holds(EVERYDAY[name], rel_tolerance=3e-3)


@pytest.mark.parametrize("seed", range(1, 6))
def test_importance_sampling_starves_no_way_into_the_money(seed):
    assert_holds(HARSH["wide-basket-with-two-ways-into-the-money"], seed=seed)


@pytest.mark.long
def test_a_regressions_noise_does_not_hide_that_few_paths_pay():
    # One path in 100,000 pays. The value is from a PDE in two dimensions, on two grids and extrapolated.
    body, expected = draw(4, 130), 5.87e-4
    assert body["contract"]["strike"] == 366.515
    for seed in range(12):
        method = {"paths": 65_536, "seed": seed, "exercise": {"training_paths": 8_192, "upper_bound": "none"}}
        interval = pricing.price(body | {"method": method})["confidence_interval"]
        assert interval["lower"] <= expected <= interval["upper"] < 0.02


@pytest.mark.long
def test_a_policys_rare_mistakes_are_allowed_for():
    # On most samples of the gap the policy never errs, yet it loses 2%. The value is from a PDE in two dimensions.
    body, expected = draw(11, 1229), 0.08826
    assert body["contract"]["strike"] == 134.972
    method = {"abs_tolerance": 0.002, "seed": body["method"]["seed"]}
    interval = pricing.price(body | {"greeks": [], "method": method})["confidence_interval"]
    assert 0.08 < interval["lower"] <= expected <= interval["upper"] < 0.1


@pytest.mark.long
def test_a_nested_options_slopes_do_not_settle_before_its_price():
    # The outer option expires within a day, so the inner paths' noise dwarfs the spot's. The value is from a PDE.
    body, expected = draw(11, 1478), 11.965
    assert body["contract"]["strike"] == 23.0396
    method = {"abs_tolerance": 0.3, "greeks_tolerance": 0.03}
    rho = pricing.price(body | {"greeks": ["rho"], "method": method})["greeks"]["rho"]
    assert abs(rho["estimate"] - expected) < 3 * rho["standard_error"] < 2


@pytest.mark.parametrize("seed", one_in(6, range(1, 7)))
def test_slopes_on_fewer_paths_than_the_price_allow_for_what_only_it_has_met(seed):
    # One path in 4,000 turns wild before the first date, and carries 1% of the value. That is from a PDE.
    body, expected = draw(12, 582), -6.372
    assert body["model"]["switch_rates"] == [[0, 0.01], [0, 0]]
    rho = pricing.price(body | {"greeks": ["rho"], "method": {"rel_tolerance": 0.01, "seed": seed}})["greeks"]["rho"]
    assert abs(rho["estimate"] - expected) < 3 * rho["standard_error"] < 0.2


def test_a_call_allows_for_the_value_above_its_table():
    # With no dividend it is worth the European call. Large jumps put some of that beyond any path.
    model = MERTON | {"jumps": [{"intensity": 0.09, "log_mean": 0.4, "log_std": 0.8}]}
    result = price(option("bermudan", expiry=10, exercise_dates={"count": 2}), model, paths=1 << 19)
    assert abs(result["estimate"] - formula(option("european", expiry=10), model)) < half_width(result) < 0.02


@pytest.mark.parametrize("seed", one_in(3, range(1, 4)))
def test_two_corrections_that_halve_by_chance_are_not_believed(seed):
    # They go 0.48, 0.22, 0.02, as the note's first call is one step away, on a steep smile. The value is from a PDE.
    (body, _), expected = varied(draw(15, 81), 15, 81)[1](), 114.47
    assert body["model"]["surface"]["type"] == "implied"
    result = pricing.price(body | {"greeks": [], "method": {"seed": seed}})
    assert abs(result["estimate"] - expected) < 1.5 * half_width(result) < 0.18


def test_a_slope_in_the_size_of_rare_jumps_allows_for_those_that_no_bump_takes_across_a_barrier():
    # They carry 5% of it, and the drift that makes up for the jumps the rest. The value is from a PDE.
    (body, _, _), expected = slopes.draw(15, 304), -0.2274
    found = pricing.price(body | {"method": {"seed": body["method"]["seed"]}})["sensitivities"][-1]
    assert found["input"] == "/model/jumps/0/log_std"
    assert abs(found["estimate"] - expected) < 2 * found["standard_error"] < 0.04


@pytest.mark.parametrize("seed", one_in(6, range(2, 8)))
def test_an_upper_bound_allows_for_a_policy_that_few_of_its_paths_have_tested(seed):
    # The call is so far out of the money that its regression never exercises it. The value is from a PDE.
    body, expected = draw(15, 544), 8.0e-4
    assert (body["contract"]["type"], body["model"]["type"]) == ("american", "heston")
    method = {"seed": seed, "paths": 32_768, "exercise": {"dates": 16, "inner_paths": 16, "training_paths": 8_192}}
    interval = pricing.price(body | {"method": method})["confidence_interval"]
    assert interval["lower"] < expected < interval["upper"] < 0.02 * body["model"]["spot"]


@pytest.mark.long
def test_a_bumped_quote_moves_the_fits_estimate_of_the_noise_as_a_new_request_would():
    # The quote is far from the strike, so that is most of its effect. The value is from a PDE on new fits.
    (body, _, _), expected = slopes.draw(15, 282), 0.1595
    asked = {"sensitivities": ["/model/surface/values/2/3"], "method": {"paths": 16_384}}
    [found] = pricing.price(body | asked)["sensitivities"]
    assert found["method"] == "bump"
    assert abs(found["estimate"] - expected) < 3 * found["standard_error"] < 0.2


def test_rho_minds_the_calmest_asset_of_a_note():
    # One asset has a volatility under 1%, and is near the call level. The value is from a convolution.
    body, expected = as_script(draw(12, 811)), -240.4
    assert body["model"]["correlation"] == -0.9
    rho = pricing.price(body | {"greeks": ["rho"], "method": {"paths": 65_536}})["greeks"]["rho"]
    assert abs(rho["estimate"] - expected) < 3 * rho["standard_error"] < 40


@pytest.mark.long
def test_an_americans_rho_allows_for_one_date_of_early_exercise():
    # The calm regime exercises at once, so 16 dates put rho a quarter too high. The value is from a PDE.
    model = {"type": "regime_switching", "spot": 100, "rate": 0.0428174, "volatilities": [0.0208239, 0.834825]}
    model |= {"switch_rates": [[0, 0.23413], [0.918229, 0]], "start": [0.75, 0.25]}
    body = {"contract": option("american", "put", 123.092, expiry=0.331163), "model": model, "greeks": ["rho"]}
    rho = pricing.price(body | {"method": {"paths": 2_048, "exercise": {"dates": 16}}})["greeks"]["rho"]
    assert abs(rho["estimate"] + 4.909) < 3 * rho["standard_error"] < 3


@pytest.mark.long
@pytest.mark.parametrize("model", [BLACK_SCHOLES, MERTON], ids=["black_scholes", "merton"])
def test_an_americans_errors_are_far_below_its_bracket(model):
    body = {"contract": option("american", "put", 105), "model": model, "greeks": ["rho"]}
    expected, result = reference(body), pricing.price(body)
    for name, found, most in (("price", result, 0.2 * half_width(result)), ("rho", result["greeks"]["rho"], 0.12)):
        miss = abs(found["estimate"] - expected[name]["value"]) - expected[name]["precision"]
        assert miss < 3 * found["standard_error"] < 3 * most


@pytest.mark.long
def test_rho_allows_for_a_policy_that_exercises_at_the_wrong_time():
    # At a rate near 0 exercising too soon costs next to nothing, and yet moves rho by a tenth. The value is from a PDE.
    model = {"type": "merton", "spot": 100, "rate": 0.00078448, "volatility": 0.126004}
    model["jumps"] = [{"intensity": 0.344535, "log_mean": -0.161992, "log_std": 0.187471}]
    contract = option("bermudan", "put", 106.172, expiry=0.389905, exercise_dates={"count": 12})
    method = {"paths": 65_536, "exercise": {"basis": "laguerre", "regression": "values"}}
    rho = pricing.price({"contract": contract, "model": model, "greeks": ["rho"], "method": method})["greeks"]["rho"]
    assert abs(rho["estimate"] + 28.885) < 3 * rho["standard_error"] < 15


@pytest.mark.long
def test_corrections_that_halve_and_then_stall_do_not_end_a_run():
    case = HARSH["barrier-near-a-kink-of-the-surface"]
    interval = pricing.price(case["request"])["confidence_interval"]
    assert interval["lower"] <= case["expected"] <= interval["upper"] < interval["lower"] + 0.04


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["exact", "qe"])
def test_a_quanto_whose_variance_reaches_zero_has_no_lasting_bias(scheme):
    # The value is from a PDE, to 0.0002. A separate simulation of 1,024 exact steps gives 4.0343 ± 0.0001.
    model = {"type": "heston", "spot": 46.6334, "rate": 0.0244586, "v0": 0.0518685, "kappa": 1.5, "theta": 0.04}
    model |= {"xi": 0.8, "rho": -0.697923, "quanto": {"rate": 0.0231108, "fx_volatility": 0.14351, "correlation": -0.4}}
    assert_close(price(option("european", strike=50, expiry=2), model, scheme=scheme), 4.0344, precision=2e-4)


def test_steps_that_dwarf_a_stay_in_a_regime_do_not_hide_a_barriers_bias():
    # The value is from a PDE, to 0.001. From 5 steps to 40 the corrections are small, and the price is 0.7% high.
    contract = option("barrier", strike=49.6119, expiry=6.78722, knock="in", upper=154.643, rebate=2.18875)
    yields = {"times": [0.0129442, 2.77529, 6.48582, 9.95495], "values": [0.103612, 0.0422761, 0.0516403, 0.0565938]}
    model = {"type": "regime_switching", "spot": 100, "rate": 0.0010821, "dividend_yield": yields, "start": [0, 1]}
    model |= {"volatilities": [0.0302652, 0.88614], "switch_rates": [[0, 0.01], [5.89343, 0]]}
    assert_close(price(contract, model, rel_tolerance=2.5e-3), 10.7847, sharp=0.028, precision=1e-3)


def knock_in_near_zero(beta, barrier, steps):
    surface = {"type": "cev", "sigma": 0.5 * 100 ** (1 - beta), "beta": beta}
    model = {"type": "local_vol", "spot": 100, "rate": 0.03, "surface": surface}
    contract = option("barrier", "put", expiry=2, knock="in", lower=barrier)
    method = {"steps": steps, "paths": 1 << 17, "variance_reduction": []}
    return pricing.price({"contract": contract, "model": model, "method": method})


# The values are from a PDE. Below β = 0 the step has a bias of its own at 8 steps, which the levels do see.
@pytest.mark.parametrize(("beta", "expected"), [(0, 14.8075), (0.3, 8.7099)])
def test_steps_that_dwarf_a_barriers_height_leave_no_bias_for_later_levels(beta, expected):
    result = knock_in_near_zero(beta, barrier=5, steps=8)
    assert abs(result["estimate"] - expected) < 4 * result["standard_error"] < 0.25


def test_a_barrier_close_to_zero_differs_from_zero_by_the_right_amount():
    higher, lower = (knock_in_near_zero(-1, barrier, steps=16)["estimate"] for barrier in (5, 0.2))
    assert higher - lower == pytest.approx(22.6123 - 22.4642, rel=0.25)


@pytest.mark.long
def test_a_cev_step_is_solved_for_every_beta():
    for beta in np.linspace(-5, 0.9, 60):
        table = cev.step_table(float(beta))
        assert np.isfinite(table).all()
        assert table[0, 2] == pytest.approx(1 - beta, rel=1e-3)  # a short step has the variance that it should


def test_vega_does_not_push_a_flat_stretch_of_variance_below_zero():
    curve = {"times": [1.75, 3.11], "values": [0.1387, 0.1041]}
    model = {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": curve}
    body = {"contract": option("bermudan", "put", expiry=3, exercise_dates={"count": 6}), "model": model}
    body["greeks"] = ["vega"]
    vega, expected = pricing.price(body)["greeks"]["vega"], reference(body)["vega"]
    assert abs(vega["estimate"] - expected["value"]) < 4 * vega["standard_error"] + expected["precision"] < 2


def test_vega_minds_a_covariance_over_a_flat_stretch_of_variance():
    # The value is by quadrature. A wide bump gives -5.4.
    body = draw(7, 404) | {"greeks": ["vega"], "method": {"paths": 1 << 20}}
    assert body["contract"]["strike"] == 379.243
    vega = pricing.price(body)["greeks"]["vega"]
    assert abs(vega["estimate"][1] + 9.905) < 4 * vega["standard_error"][1] < 16


@pytest.mark.parametrize("rate", [0, 1e-4])
def test_rho_allows_for_a_policy_that_errs_where_waiting_earns_almost_nothing(rate):
    # A call without dividends is never exercised early at these rates, so it has the European's rho.
    model = {"type": "regime_switching", "spot": 100, "rate": rate, "volatilities": [0.05, 0.45], "start": [1, 0]}
    model |= {"switch_rates": [[0, 2.5], [2.2, 0]]}
    terms = {"option": "call", "strike": 118.5, "expiry": 1 / 12}
    asked = {"model": model, "greeks": ["rho"]}
    exact = pricing.price(asked | {"contract": terms | {"type": "european"}, "method": {"type": "analytic"}})
    bermudan = terms | {"type": "bermudan", "exercise_dates": {"count": 6}}
    found = pricing.price(asked | {"contract": bermudan, "method": {"paths": 4_096}})["greeks"]["rho"]
    expected = exact["greeks"]["rho"]["estimate"]
    assert abs(found["estimate"] - expected) < 4 * found["standard_error"] < 0.25 * expected


@pytest.mark.long
def test_a_reverse_pass_keeps_a_notes_close_levels_apart():
    levels = {"call_level": 209.796, "coupon_barrier": 209.78, "strike": 209.777, "knock_in": 209.725}
    dates = [0.000181378, 0.00186799, 0.00266042, 0.00374098, 0.00449979]
    contract = levels | {"type": "autocallable", "expiry": 0.00511901, "observation_dates": dates, "notional": 100}
    contract |= {"coupon": 0.0276814, "memory": True}
    model = {"type": "black_scholes", "spot": 209.777, "rate": 0.04, "volatility": 0.0066}
    vega = reference({"contract": contract | {"missed_coupons": 0}, "model": model, "greeks": ["vega"]})["vega"]
    body = {"contract": contract, "model": model, "sensitivities": ["/model/volatility"], "method": {"paths": 1 << 21}}
    [found] = pricing.price(body)["sensitivities"]
    assert found["method"] == "adjoint"
    miss = abs(found["estimate"] - vega["value"]) - vega["precision"]
    assert miss < 4 * found["standard_error"] < 0.025 * abs(vega["value"])


def test_a_bias_that_falls_with_the_root_of_the_step_is_warned_of():
    contract = option("lookback", "put", monitoring="continuous", underlying={"type": "max"})
    assert "slow_step_bias" in warning_codes(price(contract, assets(2), rel_tolerance=0.005))
