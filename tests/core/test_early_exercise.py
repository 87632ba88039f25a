import itertools
import math

import numpy as np
import pytest
import QuantLib as ql  # noqa: N813

from pricing.errors import RequestError
from pricing.estimation.run import Run
from pricing.methods.exercise.polynomials import FAMILIES
from pricing.methods.exercise.setup import Setup
from pricing.request import PriceRequest
from pricing.valuation.problem import Problem
from tests.support import oracle
from tests.support.long import one_in
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MAX_CALL,
    MERTON,
    REGIMES,
    THESIS_MARKET,
    THESIS_PUT,
    assert_close,
    assets,
    basket,
    digits,
    formula,
    half_width,
    option,
    price,
    request,
    warning_codes,
)

# By QuantLib's finite differences; test_the_thesis_put derives it.
THESIS_PRICE = 2.72935
AMERICAN_PUT = option("american", "put")


def assert_brackets(result, expected, width, precision=2e-5):
    lower, upper = result["bounds"]["lower"], result["bounds"]["upper"]
    assert lower["estimate"] - 4 * lower["standard_error"] - precision <= expected
    assert upper["estimate"] + 4 * upper["standard_error"] + precision >= expected
    assert 2 * half_width(result) <= width


@pytest.mark.parametrize(
    ("spot", "volatility", "years"), one_in(3, itertools.product(range(36, 45, 2), (0.2, 0.4), (1, 2)))
)
def test_longstaff_and_schwartzs_table(spot, volatility, years):
    contract = option("bermudan", "put", 40, years, exercise_dates={"count": 50 * years})
    model = BLACK_SCHOLES | {"spot": spot, "rate": 0.06, "volatility": volatility}
    check = price(contract, model, type="finite_difference", steps=1_600)
    assert half_width(check) < 5e-4
    assert_brackets(price(contract, model), check["estimate"], 1e-3, precision=half_width(check))


def test_the_thesis_put():
    # Time runs at four fifths, so that the 32 dates fall on whole days.
    slowed = oracle.process(THESIS_MARKET | {"rate": 0.05 / 0.8, "volatility": 0.4 / 0.8**0.5})
    peer = oracle.valued(THESIS_PUT | {"expiry": 0.8}, ql.FdBlackScholesVanillaEngine(slowed, 2_880, 3_000))
    assert peer.NPV() == pytest.approx(THESIS_PRICE, abs=1e-5)
    assert_brackets(price(THESIS_PUT, THESIS_MARKET), THESIS_PRICE, 2e-4)
    assert half_width(price(THESIS_PUT | {"exercise_dates": {"count": 256}}, THESIS_MARKET)) < 1e-4


@pytest.mark.parametrize("method", ["monte_carlo", "finite_difference", "binomial"])
@pytest.mark.parametrize(
    ("side", "market"),
    [
        *(("put", {"spot": spot}) for spot in (78, 81, 82, 84, 100, 130)),  # the boundary is near 80.9
        ("call", {"dividend_yield": 0.1}),
        ("call", {"rate": -0.03}),
        ("put", {"rate": 0.15, "volatility": 0.1}),
    ],
)
def test_american_intervals_hold_continuous_exercise(side, market, method):
    contract, model = option("american", side), BLACK_SCHOLES | market
    result, expected = price(contract, model, type=method, rel_tolerance=3e-3), oracle.american(contract, model)
    assert half_width(result) <= 3.01e-3 * expected
    assert result["confidence_interval"]["lower"] - 1e-6 <= expected <= result["confidence_interval"]["upper"] + 1e-6
    if method == "monte_carlo":
        assert_brackets(result, expected, 0.13)
        assert abs(result["estimate"] - expected) <= 4 * result["standard_error"] + 1e-6


@pytest.mark.parametrize("method", ["monte_carlo", "multilevel", "finite_difference", "binomial"])
def test_an_american_with_a_window(method):
    contract = option("american", "put", 125, exercise_from=0.5)
    window = ql.AmericanExercise(oracle.date(0.5), oracle.date(1))
    peer = ql.VanillaOption(oracle.payoff(contract), window)
    peer.setPricingEngine(ql.FdBlackScholesVanillaEngine(oracle.process(BLACK_SCHOLES), 3_600, 1_000))
    assert peer.NPV() < 23.5  # exercise today would pay 25
    assert_close(price(contract, type=method, rel_tolerance=3e-3), peer.NPV(), sharp=0.07, precision=2e-3)


@pytest.mark.parametrize("method", ["monte_carlo", "finite_difference", "binomial"])
def test_a_window_that_opens_on_a_dividends_date_misses_it(method):
    model = BLACK_SCHOLES | {"dividends": [{"time": 0.5, "amount": 8}]}
    european = price(option("european", strike=90), model, type="finite_difference", rel_tolerance=1e-4)["estimate"]
    after, before = (price(option("american", strike=90, exercise_from=t), model, type=method) for t in (0.5, 0.49))
    assert_close(after, european, precision=2e-3)
    assert before["estimate"] > european + 1


@pytest.mark.parametrize("method", ["monte_carlo", "finite_difference", "binomial"])
def test_a_window_that_opens_tomorrow_is_not_open_today(method):
    result = price(option("american", "put", 110, exercise_from=1 / 365), BLACK_SCHOLES | {"spot": 80}, type=method)
    assert_close(result, 110 * math.exp(-0.05 / 365) - 80, precision=1e-5)


def test_the_ends_of_a_window():
    assert_close(price(AMERICAN_PUT | {"exercise_from": 1}), formula(option("european", "put")))
    assert digits(price(AMERICAN_PUT | {"exercise_from": -0.5})) == digits(price(AMERICAN_PUT))
    with pytest.raises(RequestError, match="/contract/exercise_from: Is after the expiry"):
        price(AMERICAN_PUT | {"exercise_from": 1.5})


def test_a_window_on_given_paths():
    model = {"type": "given_paths", "spot": 50, "rate": 0, "times": [0.5, 1], "values": [[60, 90], [60, 80]]}
    found = [price(AMERICAN_PUT | {"exercise_from": time}, model)["estimate"] for time in (0, 0.25, 0.75)]
    assert found == pytest.approx([50, 40, 15])


@pytest.mark.parametrize("method", ["finite_difference", "binomial"])
@pytest.mark.parametrize(("kind", "expected"), [("european", 11.1062425), ("american", 11.6564)])
def test_lattices_with_a_cash_dividend(method, kind, expected):
    # Healy's figure, and Haug, Haug and Lewis's (2003).
    model = BLACK_SCHOLES | {"rate": 0.06, "volatility": 0.3, "dividends": [{"time": 0.5, "amount": 7}]}
    assert_close(price(option(kind), model, type=method), expected, precision=1e-4)


@pytest.mark.parametrize("basis", FAMILIES)
def test_every_basis_gives_a_valid_and_tight_bracket(basis):
    result = price(THESIS_PUT, THESIS_MARKET, paths=4_096, exercise={"basis": basis, "training_paths": 65_536})
    assert_brackets(result, THESIS_PRICE, 0.15 if basis == "orthonormal_hermite" else 0.01)


@pytest.mark.parametrize("exercise", [{"degree": 0}, {"regression": "values"}, {"training_paths": 4}, {"degree": 20}])
def test_poor_fits_still_bracket(exercise):
    result = price(THESIS_PUT, THESIS_MARKET, paths=4_096, exercise={"basis": "monomial"} | exercise)
    assert_brackets(result, THESIS_PRICE, 1.0)


def test_a_policy_that_cannot_meet_the_tolerance_stops_early_and_says_so():
    result = price(THESIS_PUT, THESIS_MARKET, exercise={"basis": "monomial", "degree": 0})
    assert (result["diagnostics"]["stopped_by"], warning_codes(result)) == (
        "limit",
        ["wide_bracket", "tolerance_not_met"],
    )


def test_skipping_the_gram_matrix_with_few_paths_warns():
    result = price(
        THESIS_PUT, THESIS_MARKET, paths=256, exercise={"basis": "orthonormal_hermite", "training_paths": 1_000}
    )
    assert "few_training_paths" in warning_codes(result)


@pytest.mark.long
def test_no_path_in_the_money():
    result = price(THESIS_PUT | {"strike": 2}, THESIS_MARKET, exercise={"basis": "laguerre"})
    assert result["confidence_interval"]["lower"] <= 1e-9 < result["confidence_interval"]["upper"] < 1e-4


def test_the_nested_bound_tightens_with_inner_paths():
    fit = {"basis": "weighted_laguerre", "upper_bound": "nested"}
    few, many = (
        price(THESIS_PUT, THESIS_MARKET, paths=2_048, exercise=fit | {"inner_paths": count}) for count in (16, 256)
    )
    assert_brackets(many, THESIS_PRICE, 0.35)
    assert few["bounds"]["upper"]["estimate"] > many["bounds"]["upper"]["estimate"] + 0.1


@pytest.mark.long
def test_the_random_tree():
    contract = option("bermudan", "put", exercise_dates={"count": 3})
    expected = oracle.valued(contract, ql.FdBlackScholesVanillaEngine(oracle.process(BLACK_SCHOLES), 600, 1_200)).NPV()
    assert_brackets(price(contract, paths=1_024, exercise={"upper_bound": "random_tree"}), expected, 0.8)


@pytest.mark.long
@pytest.mark.parametrize(
    "exercise", [{}, {"basis": "monomial", "degree": 1, "inner_paths": 64, "training_paths": 4_000}]
)
def test_the_regression_bounds_on_a_problem_with_a_known_price(exercise):
    contract = THESIS_PUT | {"underlying": basket(0.5, 0.5)}
    result = price(contract, assets(2, correlation=1, spot=20, volatility=0.4), paths=16_384, exercise=exercise)
    assert_brackets(result, THESIS_PRICE, 0.2 if exercise else 0.01)


@pytest.mark.long
@pytest.mark.parametrize(("spot", "expected"), [(90, 8.075), (110, 21.345)])
def test_max_calls(spot, expected):
    # Andersen and Broadie (2004), table 2: binomial values.
    result = price(MAX_CALL, assets(2, 0, spot=spot, dividend_yield=0.1), abs_tolerance=0.02)
    assert_close(result, expected, sharp=0.02, precision=3e-3)


@pytest.mark.parametrize("model", [MERTON, REGIMES, REGIMES | {"start": [0.4, 0.6]}])
def test_a_call_without_dividends_is_never_exercised(model):
    result = price(option("american"), model)
    assert_close(result, formula(option("european"), model))
    assert [point["time"] for point in result["diagnostics"]["exercise_boundary"]] == [1]


@pytest.mark.long
def test_local_volatility_against_finite_differences():
    contract, model = option("bermudan", "put", exercise_dates={"count": 8}), CEV | {"rate": 0.06}
    expected = price(contract, model, type="finite_difference", abs_tolerance=1e-4)["estimate"]
    assert_close(price(contract, model), expected, precision=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("dates", [1, 3, 16])
@pytest.mark.parametrize("side", ["call", "put"])
def test_the_bound_between_dates_holds_however_few_they_are(side, dates):
    markets = itertools.product((85, 100, 110), (-0.05, 0.02, 0.4), (0, 0.1, 0.35), (0.03, 0.3))
    for spot, rate, dividend_yield, volatility in markets:
        model = BLACK_SCHOLES | {"spot": spot, "rate": rate, "dividend_yield": dividend_yield, "volatility": volatility}
        contract = option("american", side, expiry=2)
        result, expected = (
            price(contract, model, paths=1_024, exercise={"dates": dates}),
            oracle.american(contract, model),
        )
        # No step's carry is more than this, at a spot of three strikes.
        carry = 100 * (math.expm1(2 * abs(rate) / dates) + 3 * math.expm1(2 * dividend_yield / dates))
        assert_brackets(result, expected, 1.5 * carry + 0.5, precision=1e-4)


@pytest.mark.long
def test_an_american_call_on_the_worst_is_not_taken_to_be_convex():
    # It is exercised where the assets cross, so its dates cost it the root of a step, with no carry at all.
    contract, model = option("american", strike=70, underlying={"type": "min"}), assets(2, 0) | {"rate": 0}
    model["assets"] = [model["assets"][0], model["assets"][0] | {"spot": 110}]
    few, many = (price(contract, model, paths=4_096, exercise={"dates": n, "inner_paths": 16}) for n in (4, 64))
    # Exercising when they first cross pays the mean of the spots there, and so more than today's 30.
    assert few["bounds"]["lower"]["estimate"] == 30 < many["confidence_interval"]["lower"]
    assert many["bounds"]["lower"]["estimate"] < few["bounds"]["upper"]["estimate"] < 40


@pytest.mark.long
def test_a_spot_that_a_dividend_takes_to_0_adds_no_drift_to_the_hedge():
    model = assets(2, 1, dividends=[{"time": 0.1, "amount": 1_000}])
    contract = option("bermudan", "put", exercise_dates=[0.5, 1], underlying=basket(0.5, 0.5))
    assert_close(price(contract, model), 100 * math.exp(-0.025))


@pytest.mark.long
@pytest.mark.parametrize("changes", [{}, {"rho": -1}, {"xi": 0}, {"xi": 1.2, "rho": 0.5}])
def test_hestons_tabulated_hedge(changes):
    contract, model = option("bermudan", exercise_dates={"count": 4}), HESTON | changes
    result = price(contract, model, rel_tolerance=3e-3)
    assert result["diagnostics"]["method"]["exercise"]["upper_bound"] == "martingale"
    assert_close(result, formula(option("european"), model), sharp=0.035)


def test_dates_are_not_added_at_the_cost_of_a_tables_knots():
    sent = PriceRequest.read(request(AMERICAN_PUT, HESTON))
    setup = Setup.of(Problem.of(sent.contract, sent.model, sent.method), sent.method, (), Run())
    assert 150 < setup.with_dates(1_000).dates < 256


def test_a_setup_is_cut_to_the_time_allowed():
    contract = option("bermudan", exercise_dates={"count": 900}, underlying={"type": "max"})
    sent = PriceRequest.read(request(contract, assets(100, dividend_yield=0.1), max_seconds=2))
    setup = Setup.of(Problem.of(sent.contract, sent.model, sent.method), sent.method, (), Run())
    assert setup.design.stages.last < 100
    assert setup.upper_bound == "martingale"


def test_the_exercise_boundary():
    points = price(AMERICAN_PUT)["diagnostics"]["exercise_boundary"]
    spots = np.array([point["spot"] for point in points])
    assert np.all(np.diff(spots) > -0.02)
    assert spots[-1] == 100
    for shift, exercised in ((-1.0, True), (0.5, False)):
        value = oracle.american(AMERICAN_PUT, BLACK_SCHOLES | {"spot": spots[0] + shift})
        assert (value - (100 - spots[0] - shift) < 1e-6) == exercised


@pytest.mark.long
@pytest.mark.parametrize("exercise", [{}, {"basis": "hermite"}])
def test_levels_of_dates_telescope(exercise):
    result = price(THESIS_PUT, THESIS_MARKET, type="multilevel", abs_tolerance=0.01, exercise=exercise)
    assert_brackets(result, THESIS_PRICE, 0.02)
    assert [level["steps"] for level in result["diagnostics"]["levels"]] == [1, 2, 4, 8, 16, 32]
    assert "telescoping" not in warning_codes(result)


def test_levels_for_an_american_with_a_dividend():
    model = BLACK_SCHOLES | {"dividends": [{"time": 0.3, "amount": 3}]}
    expected = price(AMERICAN_PUT, model, type="finite_difference", abs_tolerance=1e-3)["estimate"]
    assert_close(price(AMERICAN_PUT, model, type="multilevel", abs_tolerance=0.04), expected, sharp=0.04)


def test_given_paths_price_european_contracts_too():
    model = {"type": "given_paths", "spot": 100, "rate": 0, "times": [0.5, 1], "values": [[110, 130], [100, 90]]}
    assert price(option("asian", fixings={"count": 2}), model)["estimate"] == pytest.approx(10)
